import pytest

from cat_gym.io.tables import read_rows, read_table


@pytest.mark.parametrize("keys", ["ACD", "CAD", "CDA", "AAA", "A"])
@pytest.mark.parametrize("title", ["", "Spring exam\n\n"])
def test_a_data_row_is_not_the_header(tmp_path, keys, title):
    body = "".join(f"m{row},{key},1.{row},-0.4\n" for row, key in enumerate(keys))
    (tmp_path / "bank.csv").write_text(f"{title}item,key,slope,location\n{body}")
    table = read_table(tmp_path / "bank.csv", lambda cells: "A" in cells, sheet_advice="")
    assert table.header == ["item", "key", "slope", "location"]
    assert table.columns[1].cells() == list(keys)


def test_a_header_of_numbers_is_found_below_a_full_row(tmp_path):
    (tmp_path / "answers.csv").write_text("section,maths,maths\nid,11,12\nann,1,0\n")
    assert read_table(tmp_path / "answers.csv", lambda cells: "11" in cells, sheet_advice="").header_row == 2


def test_rows_keep_their_places_and_lengths(tmp_path):
    (tmp_path / "ragged.txt").write_text("1\t q1 \t0.5\n\n0\tgroup\t1\t2\n")
    assert read_rows(tmp_path / "ragged.txt", sheet_advice="") == [["1", "q1", "0.5"], [], ["0", "group", "1", "2"]]
