import csv
import io
import re
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cat_gym
from cat_gym import ItemBank, load_bank, load_responses

NAN = np.nan
BANK = [["item", "loading_1", "intercept"], ["Zoë", 1.5, -0.25], ["q 2", 0.75, 1.0], ["q3", 1.25, 0.5]]
WIDE = [["id", "Zoë", "q 2", "q3"], ["007", 1, 0, ""], ["b", 0, 1, 1], ["c", 1, "", 0]]
LONG = [["id", "item", "resp"]] + [
    [row[0], item, value] for row in WIDE[1:] for item, value in zip(WIDE[0][1:], row[1:], strict=True)
]
ANSWERS = [[1, 0, NAN], [0, 1, 1], [1, NAN, 0]]
ITEMS = ItemBank(np.ones((3, 1)), np.zeros(3), item_names=WIDE[0][1:])


def text(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet(f"page{len(book.sheetnames)}")
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SAVED_AS = {
    "clean": lambda rows: text(rows).encode(),
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16 tabs": lambda rows: text(rows, delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": lambda rows: text(rows).encode("utf-16-be"),
    "code page": lambda rows: text(rows).encode("cp1252"),
    "decimal commas": lambda rows: text(rows, delimiter=";").replace(".", ",").encode(),
    "declared separator": lambda rows: ("sep=;\n" + text(rows, delimiter=";")).encode(),
    "old mac": lambda rows: text(rows, lineterminator="\r").encode(),
    "quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL).encode(),
    "header case": lambda rows: text([[f" {title.upper()} " for title in rows[0]], *rows[1:]]).encode(),
    "title": lambda rows: text([["Spring exam, 2024"], ["Exported", "today"], [], *rows]).encode(),
    "empty rows": lambda rows: text([[], *rows[:2], [], [""] * len(rows[0]), *rows[2:], []]).encode(),
    "empty columns": lambda rows: text([["", *row, ""] for row in rows]).encode(),
    "xlsx": lambda rows: workbook([["Spring exam"], [], *rows]),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table"

    return save


@pytest.mark.parametrize("form", SAVED_AS)
def test_what_people_save_reads_like_a_clean_file(saved, form):
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        bank = load_bank(saved(SAVED_AS[form](BANK)))
        tables = [load_responses(saved(SAVED_AS[form](rows)), ITEMS) for rows in (WIDE, LONG)]
    assert [[name, *b, d] for name, b, d in zip(bank.item_names, bank.loadings, bank.intercepts, strict=True)] == BANK[
        1:
    ]
    for responses in tables:
        np.testing.assert_array_equal(responses.values, ANSWERS)
        assert responses.ids == ("007", "b", "c")
    assert len(notices) == (3 if form == "code page" else 0)


def test_codes_order_and_other_columns(saved):
    path = saved("school,q3,Q_2,age,zoë\nA,NA,false,13,TRUE\nA,1.0,1,14,0\nB,0,.,13,1\n")
    np.testing.assert_array_equal(load_responses(path, ITEMS).values, ANSWERS)
    with pytest.warns(UserWarning, match="not read as items: school, age"):
        assert load_responses(path).item_names == ("q3", "Q_2", "zoë")
    frame = pd.DataFrame(ANSWERS, columns=ITEMS.item_names).iloc[:, ::-1]
    assert cat_gym.score(ITEMS, frame).mean.tolist() == cat_gym.score(ITEMS, ANSWERS).mean.tolist()


def test_unmatched_items_are_never_silent(saved):
    with pytest.warns(UserWarning) as notices:
        responses = load_responses(saved("Zoë,q3,q4\n1,0,1\n,,\n0,0,1\n"), ITEMS)
    np.testing.assert_array_equal(responses.values, [[1, NAN, 0], [0, NAN, 0]])
    assert [str(notice.message).rsplit(": ", 1)[1] for notice in notices] == ["q4", "3", "q 2"]


@pytest.mark.parametrize(
    ("content", "bank", "cause"),
    [
        ("title\n\nid,Zoë,q3\na,1,0\n\nb,1,2\n", ITEMS, "row 6, column 'q3': '2' is not an answer"),
        ("id,x,y\na,1,0\nb,A,1\nc,0,1\n", None, "row 3, column 'x': 'A'"),
        ("x,y\n1,2\n0,2\n1,1\n", None, "row 2, column 'y'.*--ignore"),
        ("id,item,resp\na,x,1\na,y,-9\n", None, "row 3, column 'resp': '-9'"),
        ("id,item,resp\na,x,1\na,x,0\n", None, "contradicts another answer of 'a' to 'x'"),
        ("who,item,resp\na,x,1\n", None, "--id-column"),
        ("x,y,z\n1,0,1\n1,0,1\n1,0", None, "row 4: it has 2 cells"),
        ("1,0\n0,0\n", ITEMS, "no header, and 2 columns of answers where the bank has 3"),
        ("x,x,y\n1,0,1\n", None, "two columns: x"),
        ("q3,Q3,Zoë\n1,0,1\n", ITEMS, "cannot be matched to one item"),
        ("x,y\n1,0\n", ITEMS, "no column is named like an item"),
        ('x,y\n1,"0\n1,1\n', None, "quotation mark"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\0", None, "not a text table"),
        ("id,x\nZoë Défi,1\n".encode() + b"Ren\xe9,0\n", None, "row 3: a byte is not UTF-8"),
        (b"PK\x03\x04 broken", None, "damaged"),
        (workbook(WIDE, LONG), None, "several sheets.*--responses-sheet"),
        (",".join(f"q{i}" for i in range(25_001)) + "\n" + "1," * 25_000 + "1\n", None, "limits are 25,000 columns"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_faults_are_named(saved, content, bank, cause):
    with pytest.raises(ValueError, match=cause):
        load_responses(saved(content), bank)


def test_options_for_sheets_and_code_pages(saved):
    assert load_responses(saved(workbook(BANK, WIDE)), sheet="page2").ids == ("007", "b", "c")
    assert load_responses(saved("Łódź,x\n1,0\n".encode("cp1250")), encoding="cp1250").item_names == ("Łódź", "x")


def test_the_option_that_a_message_names_settles_it(cli):
    Path("both.xlsx").write_bytes(workbook(BANK, WIDE))
    line = "score both.xlsx --bank both.xlsx --out scores.csv"
    for sheet in ("page1", "page2"):
        line += f" {re.search('--[a-z-]+', cli(line, 1))[0]} {sheet}"
    cli(line)
    assert pd.read_csv("scores.csv")["answered"].tolist() == [2, 3, 2]


@pytest.mark.parametrize(("option", "title", "cell"), [("groups", "group", "żółw"), ("pattern", "żółw", 1)])
def test_a_code_page_applies_to_the_structure_too(cli, option, title, cell):
    items = [f"Łódź{number}" for number in range(6)]
    Path("answers.csv").write_bytes(text([items, *np.random.default_rng(0).integers(2, size=(40, 6))]).encode("cp1250"))
    Path("table.csv").write_bytes(text([["item", title], *([item, cell] for item in items)]).encode("cp1250"))
    cli(f"calibrate answers.csv --{option} table.csv --encoding cp1250 --warmup 5 --samples 8 --out bank.csv")
    assert load_bank("bank.csv").factor_names[-1] == "żółw"


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2 << 30)
    for load in (load_bank, load_responses):
        with pytest.raises(ValueError, match="the limit"):
            load(tmp_path / "huge.csv")


def test_score_gives_every_row_its_posterior(cli, saved):
    cat_gym.save_bank(ITEMS, "bank.csv")
    path = saved("id,Zoë,q 2,q3\n=1+1,1,NA,NA\nnobody,,,\n")
    assert "1 row(s) have no answers" in cli(f"score {path} --bank bank.csv --out scores.csv")
    rows = pd.read_csv("scores.csv").drop(columns=["fit", "misfit"]).values.tolist()
    # One right answer to Φ(θ) gives a skew normal with mean 1/√π and variance 1 − 1/π.
    assert rows[0] == [
        "'=1+1",
        1,
        pytest.approx(np.pi**-0.5, abs=1e-3),
        pytest.approx((1 - 1 / np.pi) ** 0.5, abs=1e-3),
    ]
    assert rows[1] == ["nobody", 0, 0, 1]
    assert "also an input" in cli(f"score {path} --bank bank.csv --out {path} --overwrite", 1)
