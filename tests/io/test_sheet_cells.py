"""Workbook cells that hold no value, or show something other than the value that they hold."""

import datetime
import io
import zipfile
from pathlib import Path

import openpyxl
import pytest
from test_binary_tables import ods, zipped

from cat_gym import load_bank, load_responses
from cat_gym.io.tables import read_rows
from cat_gym.io.tables.sheet_cells import formatted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parents[1] / "data" / "answers"


def rewritten(content, old, new):
    archive = zipfile.ZipFile(io.BytesIO(content))
    return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


def workbook(path, *rows, shown_as="General"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["C"]:
        cell.number_format = shown_as
    book.save(path)
    return path


@pytest.mark.parametrize(("cell", "shown"), [("#DIV/0!", "#DIV/0!"), ("=1-B2", "#UNCALCULATED!")])
def test_a_cell_with_no_value_is_not_a_missing_answer(tmp_path, cell, shown):
    path = workbook(tmp_path / "a.xlsx", ["q1", "q2", "q3"], [1, "#N/A", cell], [0, 1, cell])
    with pytest.raises(ValueError, match=f"row 2, column 'q3': '{shown}' is not an answer"):
        load_responses(path)


@pytest.mark.parametrize(("stored", "shown"), [(b"0", "#UNCALCULATED!"), (b"1", "1")])
def test_formulas_that_all_store_0_were_not_calculated(tmp_path, stored, shown):
    path = workbook(tmp_path / "a.xlsx", ["q1", "q2"], [1, "=A2"])
    content = rewritten(path.read_bytes(), b"<v />", b"<v></v>")
    path.write_bytes(rewritten(content, b"<v></v>", b"<v>" + stored + b"</v>"))
    assert read_rows(path, sheet_advice="")[1][:2] == ["1", shown]


def test_keys_and_choices_are_what_the_sheet_shows():
    bank = load_bank(DATA / "formatted_keys.xlsx")
    assert list(bank.keys) == ["B", "50%", "1/2", "A", "3:30"]
    assert [*bank.choices[0], *bank.choices[3]] == ["25%", "50%", "75%", "$1.50", "$2.50", "$1,000.00"]


def test_parameters_and_scores_are_what_the_sheet_holds(tmp_path):
    bank = workbook(tmp_path / "bank.xlsx", ["a", "b", "c"], [1, 0, 0.204], [1.2, 1, 0.25], shown_as="0%")
    assert load_bank(bank).lower.tolist() == pytest.approx([0.204, 0.25])
    answers = workbook(tmp_path / "a.xlsx", ["q1", "q2", "q3"], [1, 0, 1], [0, 1, 0], shown_as='0" pts"')
    assert load_responses(answers).values[:, 2].tolist() == [1, 0]


def test_older_and_open_workbooks(tmp_path):
    rows = read_rows(DATA / "formats.xls", sheet_advice="")
    assert rows[1:] == [["25%", "50.0%", "1/2", "#REF!"], ["1", "1/3", "3:30", "True"]]
    percent = b'"percentage" office:value="0.25" table:number-columns-repeated="1"><text:p>25 %'
    content = rewritten(ods(), b'"string" table:number-columns-repeated="1"><text:p>0', percent)
    error = b'"string" office:string-value="" xmlns:calcext="c" calcext:value-type="error"><text:p>#REF!'
    (tmp_path / "a.ods").write_bytes(rewritten(content, b'"string" table:number-columns-repeated="1"><text:p>1', error))
    assert read_rows(tmp_path / "a.ods", sheet_advice="")[1:] == [["#REF!", "25 %"], ["25 %", "#REF!"]]


@pytest.mark.parametrize(
    ("value", "code", "shown"),
    [
        (0.125, "0%", "13%"),
        (-1.5, "# ?/?", "-1 1/2"),
        (12.5, '0.0\\ "kg"', "12.5 kg"),
        (datetime.date(2026, 3, 4), "d-mmm", "4-Mar"),
        (datetime.date(2026, 3, 4), "dd.mm.yyyy", "04.03.2026"),
        (datetime.time(15, 5), "h:mm\\ AM/PM", "3:05 PM"),
        (datetime.time(0, 2, 7), "mm:ss", "02:07"),
        (datetime.timedelta(hours=25, minutes=1), "[h]:mm", "25:01"),
        ("text", "0%", None),
    ],
)
def test_formats(value, code, shown):
    assert formatted(value, code) == shown


@pytest.mark.parametrize(
    ("value", "code", "shown"),
    [
        (0.375, "# ?/8", "3/8"),
        (0.5, "#\\ ??/16", "8/16"),
        (1.5, "# ?/2", "1 1/2"),
        (1.5, "?/2", "3/2"),
        (0.3, "# ?/10", "3/10"),
        (2, "# ?/4", "2"),
    ],
)
def test_a_fixed_denominator_is_kept(value, code, shown):
    assert formatted(value, code) == shown
