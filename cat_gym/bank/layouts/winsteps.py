"""Winsteps's item file (IFILE=), which its file of thresholds (SFILE=) may follow."""

import csv
import io
import re

import numpy as np

from cat_gym.bank.layouts.columns import Columns
from cat_gym.checks import listed
from cat_gym.io.storage import explained
from cat_gym.io.tables import name_key, notice, parse_number
from cat_gym.io.tables.reader import Text
from cat_gym.io.tables.text import HEAD_ROWS

_SPACED_HEADER = re.compile(r"[ ;]*ENTRY +MEASURE\b")
_THRESHOLDS_HEADING = re.compile(r'[\s";,]*(STRUCTURE|(ITEM\W+)?CATEGORY)\b', re.IGNORECASE)
_UNMEASURED = (-2, -3, *range(-16, -6))  # statuses: no answers, deleted, deselected
_EXTREME = (0, -1, -4, -5)
_LARGEST_ERROR = 5  # in logits an item's standard error is one to two times the least that its counts allow

Thresholds = dict[int | None, dict[int, str]]  # by category, for an item's entry number or else for all items


def is_header(cells: list[str]) -> bool:
    return {"entry", "measure"} <= set(map(name_key, cells))


def as_table_text(text: Text) -> Text | None:
    """A plain table with each row in its place, and the thresholds as tau1…; None for another program's file."""
    lines = text.data.decode().replace("\xa0", " ").split("\n")
    if not (found := _find_header(lines)):
        return None
    start, separator = found
    if any(re.match(r'[\s";,]*PERSON\b', line) for line in lines[:start]):
        raise ValueError(f"{text.source} is Winsteps's file of persons; a bank is its file of items (IFILE=)")
    end = next((n for n in range(start, len(lines)) if _THRESHOLDS_HEADING.match(lines[n])), len(lines))
    header, *rows = _rows(lines[start:end], separator)
    header = [title.lstrip("; ") for title in header]
    _drop_unmeasured(header, rows, text.source)
    if end < len(lines):
        _add_thresholds(header, rows, _thresholds(lines, end, separator, text.source), text.source)
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([*[[]] * start, header, *rows])
    return text._replace(data=out.getvalue().encode(), separator=",")


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """Its place and separator. A title or the thresholds may mislead the search for a whole file's separator."""
    for place, line in enumerate(lines[:HEAD_ROWS]):
        if _SPACED_HEADER.match(line):
            return place, " "
        for separator in "\t,;":
            if is_header([cell.strip('"; ') for cell in line.split(separator)]):
                return place, separator
    return None


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    """A semicolon opens the header and the rows of deleted items. The last cell is a name, which may hold spaces."""
    if separator == " ":
        width = len(lines[0].lstrip("; ").split())
        rows = [line.lstrip("; ").strip().split(None, width - 1) for line in lines]
        return [[*row, ""] if row and len(row) == width - 1 else row for row in rows]
    with explained("Winsteps's file cannot be read as a table; is a quotation mark left open?", csv.Error):
        rows = list(csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True))
    return [[cell.strip() if place else cell.strip("; ") for place, cell in enumerate(row)] for row in rows]


def _column(header: list[str], rows: list[list[str]], *titles: str) -> list[str]:
    place = next((place for place, title in enumerate(header) if name_key(title) in titles), len(header))
    return [row[place] if place < min(len(row), len(header)) else "" for row in rows]


def _drop_unmeasured(header: list[str], rows: list[list[str]], source: str) -> None:
    statuses = [parse_number(cell) for cell in _column(header, rows, "st", "status")]
    names = [name or entry for name, entry in zip(*(_column(header, rows, t) for t in ("name", "entry")), strict=True)]
    for codes, remark in (
        (_UNMEASURED, "Winsteps did not measure these items, so they were left out"),
        (_EXTREME, "these items have extreme scores, so their measures are only Winsteps's stand-ins"),
    ):
        if found := [name for name, status in zip(names, statuses, strict=True) if status in codes]:
            notice(f"{source}: {remark}: {listed(found, 10)}")
    rows[:] = [[] if status in _UNMEASURED else row for row, status in zip(rows, statuses, strict=True)]


def _thresholds(lines: list[str], start: int, separator: str, source: str) -> Thresholds:
    """Each row has a category and its threshold, after an entry number unless all items share one scale."""
    found: Thresholds = {}
    for number, line in enumerate(lines[start:], start + 1):
        plain = line if separator == ";" else line.partition(";")[0]
        cells = [
            cell for cell in (_rows([plain], separator)[0] if separator in plain else plain.split()) if cell.strip('"')
        ]
        if not cells or _THRESHOLDS_HEADING.match(line):
            continue
        if len(cells) not in (2, 3) or not all(cell.isdecimal() for cell in cells[:-1]):
            raise ValueError(f"{source}, row {number}: a row of thresholds is [entry number,] category, threshold")
        scale = found.setdefault(int(cells[0]) if len(cells) == 3 else None, {})
        if scale and int(cells[-2]) != max(scale) + 1:
            raise ValueError(f"{source}, row {number}: the categories must count up by one, so rescore them")
        if not scale and parse_number(cells[-1]) != 0:
            raise ValueError(f"{source}, row {number}: thresholds start at the lowest category, whose own is 0")
        scale[int(cells[-2])] = cells[-1]
    return found


def _add_thresholds(header: list[str], rows: list[list[str]], thresholds: Thresholds, source: str) -> None:
    """The items of a group G share the thresholds that are listed for one of them. In group 0 each has its own."""
    entries = [parse_number(cell) for cell in _column(header, rows, "entry")]
    own = [thresholds.get(None if entry is None else int(entry)) for entry in entries]
    groups = _column(header, rows, "g", "grouping")
    shared = {group: scale for group, scale in zip(groups, own, strict=True) if scale and group not in ("", "0")}
    width = max(map(len, thresholds.values()), default=1) - 1
    for row, scale, group in zip(rows, own, groups, strict=True):
        if any(row):
            if not (scale := scale or shared.get(group) or thresholds.get(None)):
                raise ValueError(f"{source}: its thresholds have no rows for the item {' '.join(row[:1])}")
            row += [*list(scale.values())[1:], *[""] * width][:width]
    header += [f"tau{number + 1}" for number in range(width)]


def check_items(columns: Columns, names: list[str]) -> None:
    """The item file says neither which items are polytomous nor what its unit is, but its statistics show both."""

    def statistic(*titles: str) -> np.ndarray:
        return columns.peek(next((place for title in titles if (place := columns.table.find(title)) is not None), None))

    counts, scores, errors = statistic("count"), statistic("score"), statistic("modlse", "error", "realse")
    is_estimated = np.nan_to_num(statistic("st", "status"), nan=1) == 1
    with np.errstate(all="ignore"):  # no right-or-wrong item has a smaller standard error
        least = np.where(
            is_estimated & (scores > 0) & (scores < counts), (scores * (1 - scores / counts)) ** -0.5, np.nan
        )
    columns.refuse(
        names,
        ((scores > counts) | (errors + 0.005 < 0.95 * least)) & np.isnan(columns.peek(columns.find("tau", 1))),
        "an item file lacks the thresholds of items with more than two categories. Paste Winsteps's SFILE= below it, "
        "heading and all, or add the Andrich thresholds as columns tau1, tau2, …, for these items",
    )
    ratios = (errors / least)[np.isfinite(errors / least)]
    if len(ratios) and np.median(ratios) > _LARGEST_ERROR:
        raise ValueError(
            f"{columns.table.source}: its standard errors show that the measures are not in logits; "
            "write the file again with USCALE=1 and UIMEAN=0"
        )
