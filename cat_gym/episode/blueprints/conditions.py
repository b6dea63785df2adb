"""The part of R in which a blueprint's conditions are written. It is parsed, and never run.

A truth is 1, 0, or ½ for missing, so that `&`, `|` and `!` are the minimum, the maximum and the complement, as in R.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cat_gym.checks import listed

MOST_CHARACTERS, MOST_DEPTH, LONGEST_RANGE = 100_000, 40, 10_000
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>{_NUMBER})L?(?![\w.])|(?P<name>[^\W\d][\w.]*|`[^`]+`)
    |(?P<text>"(?:[^"\\]|\\["'\\])*"|'(?:[^'\\]|\\["'\\])*')|(?P<sign>%in%|[=!<>]=|[-<>!&|(),:\[\]]))""",
    re.VERBOSE,
)
_CELL_NUMBER = re.compile(rf"[+-]?{_NUMBER}")
_TRUTHS = {"TRUE": 1.0, "FALSE": 0.0}
_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_MISSING = 0.5

Columns = Mapping[str, Sequence[str | None]]  # None is a missing cell


class Values(NamedTuple):
    """A column, a constant or a truth. Each array has one entry for each row, or one for all."""

    name: str
    texts: np.ndarray | None  # None for a number or a truth that has no cells
    numbers: np.ndarray  # NaN where it is missing, or no number
    is_missing: np.ndarray
    is_quoted: bool = False

    def as_numbers(self) -> np.ndarray:
        if self.texts is not None and (bad := np.isnan(self.numbers) & ~self.is_missing).any():
            raise ValueError(f"{self.name} must hold numbers, but has {self.texts[bad][0][:40]!r}")
        return self.numbers


def _number_in(cell: str | None) -> float:
    """A decimal comma counts as a point, as in every table that we read."""
    text = (cell or "").replace(",", ".").replace("\u2212", "-")
    number = float(text) if _CELL_NUMBER.fullmatch(text) else _TRUTHS.get(text.upper(), math.nan)
    return number if math.isfinite(number) else math.nan


def column(name: str, columns: Columns) -> Values:
    if name not in columns:
        hint = f"titles are upper-cased, so write {name.upper()}" if name.upper() in columns else None
        raise ValueError(f"there is no column {name[:60]!r}; {hint or f'there are {listed(columns, 20)}'}")
    cells = columns[name]
    numbers = {cell: _number_in(cell) for cell in set(cells)}
    texts = np.array([cell or "" for cell in cells], object)
    return Values(name, texts, np.array([numbers[cell] for cell in cells]), texts == "")


def _constant(number: float) -> Values:
    return Values(f"{number:g}", None, np.array([number]), np.array([False]))


def _quoted(token: str) -> Values:
    cell = re.sub(r"\\(.)", r"\1", token[1:-1])
    return Values(token[:40], np.array([cell], object), np.array([_number_in(cell)]), np.array([False]), True)


def _equal(one: Values, other: Values) -> np.ndarray:
    """Text is compared as it is written, so the code "1.10" is not "1.1". Text that no cell has may be a number."""
    as_numbers = one.numbers == other.numbers
    if one.texts is None or other.texts is None:
        return as_numbers
    as_texts = (one.texts == other.texts) & ~one.is_missing
    return as_texts if (one.is_quoted or other.is_quoted) and as_texts.any() else as_texts | as_numbers


def _truth(values: Values) -> np.ndarray:
    if values.is_quoted or not np.isin(values.numbers[~values.is_missing], (0, 1)).all():
        raise ValueError(f"{values.name} is neither true nor false; compare it with something")
    return np.where(values.is_missing, _MISSING, values.numbers)


def _of_truth(truth: np.ndarray) -> Values:
    return Values("a condition", None, np.where(truth == _MISSING, np.nan, truth), truth == _MISSING)


class _Parser:
    """Recursive descent, from the operator that binds most loosely."""

    def __init__(self, text: str, columns: Columns) -> None:
        if len(text) > MOST_CHARACTERS:
            raise ValueError(f"the condition has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}")
        self._columns, self._depth, self._read = columns, 0, dict[str, Values]()
        self._tokens: list[tuple[str | None, str]] = []
        place, text = 0, text.strip()
        while place < len(text):
            if not (found := _TOKEN.match(text, place)):
                hint = "; to compare, write ==" if text[place:].lstrip()[0] == "=" else ""
                raise ValueError(f"the condition cannot be read from {text[place:].lstrip()[:20]!r}{hint}")
            self._tokens.append((found.lastgroup, found[str(found.lastgroup)]))
            place = found.end()
        self._tokens.reverse()

    def absent_texts(self) -> list[str]:
        named = [
            column(name, self._columns) for name in {text.strip("`") for _, text in self._tokens} & self._columns.keys()
        ]
        quoted = [_quoted(text) for kind, text in self._tokens[::-1] if kind == "text"]
        return [each.name for each in quoted if not any(_equal(own, each).any() for own in named)]

    def takes(self, *signs: str) -> str | None:
        is_next = self._tokens and self._tokens[-1][0] == "sign" and self._tokens[-1][1] in signs
        return self._tokens.pop()[1] if is_next else None

    def _takes_call(self, name: str) -> bool:
        if is_next := self._tokens[-2:] == [("sign", "("), ("name", name)]:
            del self._tokens[-2:]
        return is_next

    def _fault(self, wanted: str) -> ValueError:
        found = repr(self._tokens[-1][1][:20]) if self._tokens else "its end"
        hint = "; write & and | singly" if found in ("'&'", "'|'") else ""
        return ValueError(f"the condition needs {wanted}, but has {found}{hint}")

    def expect(self, sign: str) -> None:
        if not self.takes(sign):
            raise self._fault(repr(sign))

    def finish(self) -> None:
        if self._tokens:
            raise self._fault("&, | or its end")

    def matches(self) -> np.ndarray:
        return np.broadcast_to(_truth(self._either()) == 1, len(next(iter(self._columns.values()))))

    def _either(self) -> Values:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise ValueError(f"the condition has brackets more than {MOST_DEPTH} deep")
        found = self._both()
        while self.takes("|"):
            found = _of_truth(np.maximum(_truth(found), _truth(self._both())))
        self._depth -= 1
        return found

    def _both(self) -> Values:
        found = self._negation()
        while self.takes("&"):
            found = _of_truth(np.minimum(_truth(found), _truth(self._negation())))
        return found

    def _negation(self) -> Values:
        count = 0
        while self.takes("!"):
            count += 1
        found = self._comparison()
        return _of_truth(np.abs(count % 2 - _truth(found))) if count else found

    def _comparison(self) -> Values:
        left = self._membership()
        if (sign := self.takes("==", "!=", *_ORDERINGS)) is None:
            return left
        right = self._membership()
        if sign in _ORDERINGS:
            holds = _ORDERINGS[sign](left.as_numbers(), right.as_numbers())
        else:
            holds = _equal(left, right) == (sign == "==")
        return _of_truth(np.where(left.is_missing | right.is_missing, _MISSING, holds))

    def _membership(self) -> Values:
        found = self._operand()
        if not self.takes("%in%"):
            return found
        is_list = self._takes_call("c")
        holds = self._is_among(found)
        while is_list and self.takes(","):
            holds = holds | self._is_among(found)
        if is_list:
            self.expect(")")
        return _of_truth(holds.astype(float))

    def _is_among(self, values: Values) -> np.ndarray:
        """One constant, or a range such as 1:3."""
        first = self._literal()
        if not self.takes(":"):
            return _equal(values, first)
        low, high = sorted(end.as_numbers()[0] for end in (first, self._literal()))
        if low % 1 or high % 1 or high - low > LONGEST_RANGE:
            raise ValueError(f"a range takes whole numbers at most {LONGEST_RANGE:,} apart, not {low:g}:{high:g}")
        return np.isin(values.numbers, np.arange(low, high + 1))

    def _operand(self) -> Values:
        if (asks_missing := self._takes_call("is.na")) or self.takes("("):
            inner = self._either()
            self.expect(")")
            return _of_truth(inner.is_missing.astype(float)) if asks_missing else inner
        is_column = self._tokens and self._tokens[-1][0] == "name" and self._tokens[-1][1] not in _TRUTHS
        return self.column() if is_column else self._literal()

    def column(self) -> Values:
        if not self._tokens or self._tokens[-1][0] != "name":
            raise self._fault("a column's name")
        name = self._tokens.pop()[1].strip("`")
        if self.takes("("):
            raise ValueError(f"{name[:40]}() is not supported; the functions are is.na(), and c() after %in%")
        if name not in self._read:
            self._read[name] = column(name, self._columns)
        return self._read[name]

    def _literal(self) -> Values:
        is_negative = self.takes("-")
        kind, text = self._tokens[-1] if self._tokens else (None, "")
        if kind != "number" and (is_negative or not (kind == "text" or text in _TRUTHS)):
            raise self._fault("a number or a quoted text")
        self._tokens.pop()
        if kind == "text":
            return _quoted(text)
        if math.isnan(number := _number_in(text)):
            raise ValueError(f"{text[:40]} is too large a number")
        return _constant(-number if is_negative else number)


def matching(condition: str, columns: Columns) -> np.ndarray:
    """Whether the condition is true of each row. A missing result does not match."""
    parser = _Parser(condition, columns)
    found = parser.matches()
    parser.finish()
    return found


def absent_texts(condition: str, columns: Columns) -> list[str]:
    """The quoted texts that none of the condition's columns has. They may be misspelt."""
    return _Parser(condition, columns).absent_texts() if condition not in columns else []


def summed(condition: str, columns: Columns) -> tuple[Values, np.ndarray]:
    """The column of `COL`, `COL, condition` or `COL[condition]`, and the rows that count."""
    parser = _Parser(condition, columns)
    values, opening = parser.column(), parser.takes(",", "[")
    counts = parser.matches() if opening else np.ones(len(values.numbers), bool)
    if opening == "[":
        parser.expect("]")
    parser.finish()
    return values, counts
