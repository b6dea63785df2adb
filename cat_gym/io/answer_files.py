"""Tables of people's answers, wide or long."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cat_gym.checks import listed
from cat_gym.io.storage import PathLike
from cat_gym.io.tables import Table, is_missing, name_key, notice, parse_number, read_table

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


def read_answers(
    path: PathLike,
    item_names: Sequence[str] | None,
    id_column: str | None,
    ignore: Sequence[str],
    encoding: str | None,
    sheet: str | None,
) -> Responses:
    """The columns named like `item_names`, in the file's order; without names, those that hold answers."""
    keys = {name_key(name) for name in item_names or ()} - {"0", "1"}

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
        return _read_long(table, person)
    return _read_wide(table, person, {name_key(name) for name in ignore}, keys if item_names else None)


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
