"""Tables of people's answers, wide or long."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cat_gym.bank import BankSource, ItemBank, load_bank
from cat_gym.checks import listed
from cat_gym.storage import PathLike
from cat_gym.tables import Table, is_missing, name_key, notice, parse_number, read_table

MAX_ANSWERS = 100_000_000
_INVALID = -1.0
_TRUTH = {"true": 1.0, "false": 0.0}
_IDS = (
    "id",
    *(f"{who}{end}" for who in ("person", "student", "subject", "examinee", "participant") for end in ("_id", "")),
)
_ITEM_TITLES, _ANSWER_TITLES = ("item", "item_id", "item_name"), ("resp", "response", "answer", "score")
_COVARIATES = {"sex", "gender", "female", "male", "age", "group", "treat", "treatment", "wave", "weight", "total"}


@dataclass(frozen=True, eq=False)
class Responses:
    """`values` is (people, items) float32: 1 right, 0 wrong, NaN missing."""

    values: np.ndarray
    item_names: tuple[str, ...]
    ids: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, people: slice) -> "Responses":
        return Responses(self.values[people], self.item_names, self.ids[people])


def load_responses(
    path: PathLike,
    bank: BankSource | None = None,
    *,
    id_column: str | None = None,
    ignore: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Responses:
    """Read a wide table (a column an item) or a long one (`id, item, resp`) from CSV, TSV or xlsx.

    :param bank: match items by name and put them in its order. Without one, columns of 0 and 1 are the items.
    :param id_column: the column of people's ids, where it has an unusual name.
    :param ignore: columns that are not items.
    """
    known = None if bank is None else load_bank(bank)
    keys = set() if known is None else {name_key(name) for name in known.item_names} - {"0", "1"}

    def is_header(cells: list[str]) -> bool:
        return _is_long(cells) or sum(name_key(cell) in keys for cell in cells) > min(1, len(keys) - 1) >= 0

    advice = "choose with --responses-sheet, or load_responses(sheet=)"
    table = read_table(path, is_header, encoding=encoding, sheet=sheet, sheet_advice=advice)
    if all(_code(title) != _INVALID for title in table.header[1:] or table.header):
        raise ValueError(f"{table.source} has no header: its first row must name the items")
    for name in [*ignore, *([id_column] if id_column else [])]:
        if table.find(name) is None:
            raise ValueError(f"{table.source} has no column {name!r}; it has {listed(table.header)}")
    person = table.find(id_column) if id_column else table.find(*(name for name in _IDS if name_key(name) not in keys))
    if _is_long(table.header):
        responses = _read_long(table, person)
    else:
        responses = _read_wide(table, person, {name_key(name) for name in ignore}, keys if known else None)
    return responses if known is None else _in_bank_order(responses, known, table.source)


def as_responses(source: Any, bank: ItemBank | None = None, encoding: str | None = None) -> Responses:
    """`Responses` from themselves, a file, or a data frame whose columns are the items."""
    if isinstance(source, str | os.PathLike):
        return load_responses(source, bank, encoding=encoding)
    if not isinstance(source, Responses):
        frame = source.rename(columns=str)
        if bank is not None:
            keys = {name_key(name) for name in bank.item_names}
            frame = frame.loc[:, [name_key(title) in keys for title in frame.columns]]
        source = Responses(
            frame.to_numpy(np.float32, na_value=np.nan), tuple(frame.columns), tuple(map(str, frame.index))
        )
    return source if bank is None else _in_bank_order(source, bank, "responses")


def _is_long(titles: list[str]) -> bool:
    keys = {name_key(title) for title in titles}
    return all(keys & set(map(name_key, names)) for names in (_ITEM_TITLES, _ANSWER_TITLES))


def _code(text: str) -> float:
    if is_missing(text):
        return np.nan
    number = _TRUTH.get(text.casefold(), parse_number(text))
    return number if number in (0.0, 1.0) else _INVALID


def _answers(table: Table, column: int, advice: str = "") -> np.ndarray:
    values = table.columns[column].mapped(_code, np.float32)
    if (invalid := values == _INVALID).any():
        problem = f"is not an answer: use 0 or 1, TRUE or FALSE, and a blank, NA or . for missing{advice}"
        raise table.fault(int(invalid.argmax()), column, problem)
    return values


def _looks_like_item(table: Table, column: int) -> bool:
    """Mostly answers, or single digits that include some: a faulty item must raise an error, not vanish."""
    title, cells = table.header[column], table.columns[column]
    if not title or name_key(title) in _COVARIATES or title.casefold().startswith(("cov_", "unnamed:", "...")):
        return False
    values = cells.mapped(_code, np.float32)
    answers, others = (values >= 0).sum(), (values == _INVALID).sum()
    digits = all(len(text) == 1 and text.isdigit() for text in cells.texts if not is_missing(text))
    return bool(answers >= others or (answers and digits))


def _read_wide(table: Table, person: int | None, ignored: set[str], bank_keys: set[str] | None) -> Responses:
    rest = [column for column, title in enumerate(table.header) if column != person and name_key(title) not in ignored]
    if bank_keys is None:
        items = [column for column in rest if _looks_like_item(table, column)]
    else:
        items = [column for column in rest if name_key(table.header[column]) in bank_keys]
    if not items:
        wanted = "holds answers coded 0 and 1" if bank_keys is None else "is named like an item of the bank"
        raise ValueError(f"{table.source}: no column {wanted}; the columns are {listed(table.header)}")
    others = sorted(set(rest) - set(items))
    if person is None and others[:1] == [0] and len(set(table.columns[0].cells())) == len(table.rows):
        person = others.pop(0)
    if bank_keys is not None:
        others = [column for column in others if _looks_like_item(table, column)]
    if others:
        reason = "are not read as items" if bank_keys is None else "look like items but are not in the bank"
        notice(
            f"{table.source}: these columns {reason}: {listed(table.header[column] or column + 1 for column in others)}"
        )
    if person is None and table.inner_blank_rows:
        notice(f"{table.source}: empty rows are not counted as people: {listed(table.inner_blank_rows)}")
    names = tuple(table.header[column] for column in items)
    table.refuse_items([name for name, times in Counter(names).items() if times > 1], "these items have two columns")
    advice = "; if this column is not an item, pass --ignore" if bank_keys is None else ""
    values = np.ascontiguousarray(np.array([_answers(table, column, advice) for column in items]).T)
    ids = table.columns[person].cells() if person is not None else map(str, range(1, len(values) + 1))
    return Responses(values, names, tuple(ids))


def _levels(table: Table, column: int) -> tuple[tuple[str, ...], np.ndarray]:
    """A column's distinct texts in order of first appearance, and each row's place among them."""

    cells = table.columns[column]
    if (empty := ~cells.mapped(bool, bool)).any():
        raise table.fault(int(empty.argmax()), column, "is empty")
    merged, texts = pd.factorize(np.array(cells.texts, object))  # cells may differ only in their spaces
    places, order = pd.factorize(merged.astype(np.int32)[cells.codes])
    return tuple(texts[order]), places


def _read_long(table: Table, person: int | None) -> Responses:
    item, answer = table.find(*_ITEM_TITLES), table.find(*_ANSWER_TITLES)
    if person is None or item is None or answer is None:
        raise ValueError(f"{table.source} is a long table, which needs a column of ids: name it with --id-column")
    (ids, people), (names, items) = _levels(table, person), _levels(table, item)
    if len(ids) * len(names) > MAX_ANSWERS:
        raise ValueError(f"{table.source} has {len(ids):,} people × {len(names):,} items; the limit is {MAX_ANSWERS:,}")
    answers = _answers(table, answer)
    given = ~np.isnan(answers)
    values = np.full((len(ids), len(names)), np.nan, np.float32)
    values[people[given], items[given]] = answers[given]
    if (clash := given & (values[people, items] != answers)).any():
        row = int(clash.argmax())
        raise table.fault(row, answer, f"contradicts another answer of {ids[people[row]]!r} to {names[items[row]]!r}")
    return Responses(values, names, ids)


def match_names(wanted: Sequence[str], found: Sequence[str], source: str) -> dict[int, int]:
    """Places in `found` for places in `wanted`: by exact name, or else ignoring case, spaces and underscores."""
    exact = set(wanted) & set(found)
    places: dict[str, list[int]] = {}
    for place, name in enumerate(found):
        places.setdefault(name_key(name), []).append(place)
    rivals = Counter(name_key(name) for name in wanted)
    matches = {}
    for index, name in enumerate(wanted):
        similar = places.get(name_key(name), [])
        if rivals[name_key(name)] > 1:  # names that differ only in case or spaces must be spelled exactly
            similar = [place for place in similar if found[place] == name or found[place] not in exact]
        if len(similar) > 1 or (similar and rivals[name_key(name)] > 1 and found[similar[0]] != name):
            raise ValueError(
                f"{source}: {listed(repr(found[place]) for place in similar)} cannot be matched to one item"
            )
        if similar:
            matches[index] = similar[0]
    return matches


def _in_bank_order(responses: Responses, bank: ItemBank, source: str) -> Responses:
    if responses.item_names == bank.item_names:
        return responses
    matches = match_names(bank.item_names, responses.item_names, source)
    if not matches:
        raise ValueError(
            f"{source}: none of its items ({listed(responses.item_names, 4)}) is in the bank "
            f"({listed(bank.item_names, 4)})"
        )
    if absent := [name for index, name in enumerate(bank.item_names) if index not in matches]:
        notice(f"{source} lacks these items of the bank, which count as missing: {listed(absent)}")
    if extra := sorted(set(range(len(responses.item_names))) - set(matches.values())):
        notice(f"{source}: these items are not in the bank: {listed(responses.item_names[place] for place in extra)}")
    values = np.full((len(responses), bank.n_items), np.nan, np.float32)
    values[:, list(matches)] = responses.values[:, list(matches.values())]
    return Responses(values, bank.item_names, responses.ids)
