"""The rows of a constraints table, each as bounds on totals over the items or the passages of a test."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cat_gym.checks import listed, printable
from cat_gym.episode.blueprints import conditions
from cat_gym.episode.blueprints.conditions import Columns
from cat_gym.episode.blueprints.sheets import OPTIONAL_RULE_COLUMNS, RULE_COLUMNS, Sheet

MOST_TOTALS, LARGEST_VALUE = 2_000, 1e9
LENGTH, PER_PASSAGE, AVERAGE, ORDER, ALL_OR_NONE = "length", "per passage", "average", "order", "allornone"
_TYPES = {
    **dict.fromkeys(("number", "count"), "number"),
    **dict.fromkeys(("average", "mean"), AVERAGE),
    **dict.fromkeys(("exclude", "not", "notinclude"), "exclude"),
    **dict.fromkeys(("enemy", "xor", "mutuallyexclusive"), "enemy"),
    **dict.fromkeys((ALL_OR_NONE, "iif"), ALL_OR_NONE),
    **{kind: kind for kind in ("sum", "include", ORDER)},
}
_PASSAGE_WORDS = ("stimulus", "passage", "set", "testlet")
_WHOLE_TEST = ("", "test", "pertest")


class Rule(NamedTuple):
    """Each total is a row of `weights` summed over what a test holds. An order has one row, of ranks."""

    name: str
    row: str
    text: str
    kind: str
    on_passages: bool
    weights: np.ndarray  # (totals, items or passages); no rows for the counts in each passage
    low: Any  # a number, or one for each passage
    high: Any
    is_on: bool = True

    def __str__(self) -> str:
        return f"{self.name} ({self.row}: {self.text})"


def _word(cell: str | None) -> str:
    return re.sub(r"\s", "", cell or "").casefold()


def _is_per_passage(condition: str | None) -> bool:
    return _word(condition) in [f"per{word}" for word in _PASSAGE_WORDS]


def speaks_of_passages(sheet: Sheet) -> bool:
    """Whether any row does, even one that is off."""
    is_about = any(_word(cell) in _PASSAGE_WORDS for cell in sheet.columns["WHAT"])
    return is_about or any(map(_is_per_passage, sheet.columns["CONDITION"]))


def note(message: str) -> None:
    warnings.warn(printable(message), stacklevel=4)


def rules_in(sheet: Sheet, items: Columns, passages: Columns) -> list[Rule]:
    """All of them. One that is off is checked too."""
    if unused := sheet.columns.keys() - {*RULE_COLUMNS, *OPTIONAL_RULE_COLUMNS}:
        note(f"{sheet.source}: these columns are not used: {listed(sorted(unused))}")
    rules, totals = [], 0
    for place, row in enumerate(sheet.rows):
        cells = {title: column[place] or "" for title, column in sheet.columns.items()}
        name = cells.get("CONSTRAINT_ID") or f"rule {place + 1}"
        where = f"{sheet.source}, row {row} ({name})"
        try:
            rule = _rule(cells, name, f"row {row}", items, passages)
            if (totals := totals + len(rule.weights)) > MOST_TOTALS:
                raise ValueError(f"with it the blueprint has {totals:,} totals; the limit is {MOST_TOTALS:,}")
        except ValueError as error:
            raise ValueError(printable(f"{where}: {error}")) from None
        if (switch := _word(cells.get("ONOFF"))) not in ("", "on", "off"):
            note(f"{where}: only OFF turns a rule off, so {cells['ONOFF']!r} leaves it on")
        if absent := conditions.absent_texts(cells["CONDITION"], passages if rule.on_passages else items):
            note(f"{where}: no row has {listed(absent)}")
        if rule.kind == ORDER and (texts := _texts_in(cells["CONDITION"], passages if rule.on_passages else items)):
            note(f"{where}: texts go by their characters, so the order is {listed(texts)}; for another, use numbers")
        if not _has_bounds(_TYPES[_word(cells["TYPE"])]) and (cells["LB"] or cells["UB"]):
            note(f"{where}: {cells['TYPE']} has no bounds, so its LB and UB are not used")
        rules.append(rule._replace(is_on=switch != "off"))
    return rules


def _texts_in(title: str, columns: Columns) -> list[str]:
    """Sorted; none if the column has numbers."""
    return sorted(map(str, set(columns[title]))) if np.isnan(conditions.column(title, columns).numbers).all() else []


def _has_bounds(kind: str) -> bool:
    return kind in ("number", "sum", AVERAGE)


def _rule(cells: Mapping[str, str], name: str, row: str, items: Columns, passages: Columns) -> Rule:
    if (kind := _TYPES.get(_word(cells["TYPE"]))) is None:
        known = "Number, Sum, Average, Include, Exclude, Enemy, AllOrNone and Order"
        raise ValueError(f"the TYPE {cells['TYPE'][:40]!r} is not supported; there are {known}")
    if _word(cells["WHAT"]) not in ("item", *_PASSAGE_WORDS):
        raise ValueError(f"WHAT must be Item or Stimulus, not {cells['WHAT'][:40]!r}")
    on_passages, condition = _word(cells["WHAT"]) != "item", cells["CONDITION"]
    columns, low, high = passages if on_passages else items, 0.0, 0.0
    text = " ".join(filter(None, (cells["TYPE"], cells["WHAT"], condition[:80] + "…" * (len(condition) > 80))))
    if _has_bounds(kind):
        low, high = bounds({title: [cells[title] or None] for title in ("LB", "UB")})[:, 0]
        text += f", {low:g}" + (f" to {high:g}" if low != high else "")
    if kind == "number":
        kind, weights = _counts(condition, columns, on_passages)
        if kind == LENGTH and not on_passages and (low != high or low % 1 or low < 1):
            raise ValueError(
                "a test's length needs LB = UB, a whole number from 1. To let tests end sooner, give a stop"
            )
    elif _has_bounds(kind):
        weights = _values(condition, columns)
    elif kind == ORDER:
        weights = _ranks(condition, columns)
    else:
        weights = _matches(condition, columns, 2 if kind in ("enemy", ALL_OR_NONE) else 1)[None]
        low, high = {"include": (weights.sum(),) * 2, "enemy": (0, 1)}.get(kind, (0, 0))
    return Rule(name, row, text, kind, on_passages, weights.astype(float), float(low), float(high))


def bounds(columns: Columns) -> np.ndarray:
    """(2, rows): the columns LB and UB."""
    low, high = found = np.array([conditions.column(title, columns).as_numbers() for title in ("LB", "UB")])
    if np.isnan(found).any():
        raise ValueError("it needs both LB and UB")
    if (bad := (low < 0) | (low > high)).any():
        raise ValueError(f"the bounds must have 0 ≤ LB ≤ UB, but are {low[bad][0]:g} and {high[bad][0]:g}")
    return found


def _matches(condition: str, columns: Columns, fewest: int = 1) -> np.ndarray:
    found = conditions.matching(condition, columns)
    if found.sum() < fewest:
        raise ValueError(f"the condition matches {found.sum()} row(s), but must match at least {fewest}")
    return found


def _counts(condition: str, columns: Columns, on_passages: bool) -> tuple[str, np.ndarray]:
    size = len(next(iter(columns.values())))
    if condition in columns:
        values = conditions.column(condition, columns)
        ranks = _dense_ranks(values)
        if not 0 <= ranks.max() < MOST_TOTALS:
            raise ValueError(f"{condition} has {ranks.max() + 1:,} values, but may have 1 to {MOST_TOTALS:,}")
        return "number", ranks == np.arange(ranks.max() + 1)[:, None]
    if _word(condition) in _WHOLE_TEST:
        return LENGTH, np.ones((1, size))
    if not _is_per_passage(condition):
        return "number", _matches(condition, columns)[None]
    if on_passages:
        raise ValueError(f"{condition} counts the items of each, so its WHAT must be Item")
    return PER_PASSAGE, np.ones((0, size))


def _dense_ranks(values: conditions.Values) -> np.ndarray:
    """From 0, and −1 where it is missing. Numbers go by their size, and texts by their characters."""
    assert values.texts is not None
    known, ranks = ~values.is_missing, np.full(len(values.texts), -1)
    keys = values.texts if np.isnan(values.numbers[known]).any() else values.numbers
    ranks[known] = np.unique(keys[known], return_inverse=True)[1]
    spellings: dict[int, str] = {}
    for rank, text in zip(ranks.tolist(), values.texts, strict=True):
        if spellings.setdefault(rank, text) != text:
            raise ValueError(f"{values.name} has {spellings[rank]!r} and {text!r}: write them alike, or as other codes")
    return ranks


def _ranks(condition: str, columns: Columns) -> np.ndarray:
    values = conditions.column(condition, columns)
    if values.is_missing.any():
        raise ValueError(f"an order needs every value of {condition}, but {values.is_missing.sum()} are missing")
    if not np.isnan(values.numbers).all():  # a slip among numbers would put 10 before 9
        values.as_numbers()
    return _dense_ranks(values)[None]


def _values(condition: str, columns: Columns) -> np.ndarray:
    values, counts = conditions.summed(condition, columns)
    if not counts.any():
        raise ValueError("the condition matches 0 row(s), but must match at least 1")
    if (lacking := counts & values.is_missing).any():
        raise ValueError(f"{values.name} is missing in {lacking.sum()} row(s) that count")
    weights = np.where(counts, values.as_numbers(), 0)
    if np.abs(weights).max() > LARGEST_VALUE:
        raise ValueError(f"{values.name} has a value of size {np.abs(weights).max():g}; the limit is {LARGEST_VALUE:g}")
    return weights[None]
