"""A table of text cells that knows where each came from."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cat_gym.checks import listed, printable
from cat_gym.io.storage import from_cell
from cat_gym.io.tables.decoder import STORED

_MISSING = {"", "na", ".", "nan", "n/a", "#n/a"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def notice(message: str) -> None:
    """Tell the user of a choice that was made for them."""
    warnings.warn(printable(message), stacklevel=3)


class Formatted(str):
    """A workbook's cell that shows 25% and holds 0.25: the one as a key or a choice, the other as a parameter."""

    number: float | None


def clean(cell: str) -> str:
    if STORED in cell:
        shown, _, stored = cell.rpartition(STORED)
        if (number := parse_number(stored)) is not None:
            text = Formatted(clean(shown.replace(STORED, " ")))
            text.number = number
            return text
    return from_cell(unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip())).strip()


@lru_cache(4096)
def name_key(name: str) -> str:
    """What is left of a name when letter case, spaces and underscores are ignored."""
    return re.sub(r"[\s_]+", "", name).casefold()


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_cell_error(text: str) -> bool:
    """Whether it is what a spreadsheet has in place of a value."""
    return bool(
        re.fullmatch(r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|UNCALCULATED!)", text, re.IGNORECASE)
    )


def parse_number(text: str) -> float | None:
    """A decimal comma is read as a point: no number in these files is large enough for a thousands mark."""
    if isinstance(text, Formatted):
        return text.number
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


class Column(NamedTuple):
    """Each distinct text is held once, so a column of answers takes a byte a row."""

    texts: list[str]
    codes: np.ndarray

    def mapped(self, convert: Callable[[str], Any], dtype: Any) -> np.ndarray:
        return np.array([convert(text) for text in self.texts], dtype=dtype)[self.codes]

    def cell(self, row: int) -> str:
        return self.texts[self.codes[row]]

    def cells(self) -> list[str]:
        return self.mapped(str, object).tolist()


@dataclass
class Table:
    source: str
    header: list[str]
    columns: list[Column]
    rows: np.ndarray  # each row's number in the file, from 1, as a spreadsheet shows it
    header_row: int  # 0 if there is none
    inner_blank_rows: list[int]  # rows of separators only that stood between others
    levels: dict[str, list[str]] = field(default_factory=dict)  # of the columns that are factors with an order
    row_names: list[str] | None = None
    labels: dict[str, dict[str, str]] = field(default_factory=dict, kw_only=True)  # of each column's codes, as in SPSS
    row_numbers: list[int] | None = field(default=None, kw_only=True)  # R's own, for the rows from the second on
    is_frame: bool = field(default=False, kw_only=True)  # then `rows` has the labels of its index

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has."""
        for name in names:
            found = [index for index, title in enumerate(self.header) if name_key(title) == name_key(name)]
            if len(found) > 1:
                raise ValueError(f"{self.source} has {len(found)} columns called {name!r}")
            if found:
                return found[0]
        return None

    def fault(self, row: int, column: int, problem: str) -> ValueError:
        cell = self.columns[column].cell(row)
        title = repr(self.header[column]) if self.header[column] else column + 1
        return ValueError(f"{self.source}, row {self.rows[row]}, column {title}: {cell[:60]!r} {problem}")

    def numbers(self, column: int, allow_missing: bool = False) -> np.ndarray:
        values = self.columns[column].mapped(parse_number, float)
        bad = ~np.isfinite(values)
        if allow_missing:
            bad &= ~self.columns[column].mapped(is_missing, bool)
        if bad.any():
            raise self.fault(int(bad.argmax()), column, "is not a number")
        return values

    def select(self, keep: np.ndarray) -> "Table":
        columns = [Column(column.texts, column.codes[keep]) for column in self.columns]
        names = self.row_names and np.array(self.row_names, object)[keep].tolist()
        return replace(self, columns=columns, rows=self.rows[keep], row_names=names)

    def header_as_data(self, header: list[str]) -> "Table":
        """The same table, for a file whose first row turns out to be data."""
        columns = [
            Column([*column.texts, first], np.append(len(column.texts), column.codes))
            for column, first in zip(self.columns, self.header, strict=True)
        ]
        return Table(self.source, header, columns, np.append(self.header_row, self.rows), 0, self.inner_blank_rows)

    def refuse_items(self, names: Iterable[str], reason: str) -> None:
        if culprits := list(names):
            raise ValueError(f"{self.source}: {reason}: {listed(culprits, 20)}")
