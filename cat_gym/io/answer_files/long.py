"""Tables with a row for each answer."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import USUAL_TOP, Cells
from cat_gym.io.answer_files.columns import ID_TITLES, in_families, is_covariate
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.answer_files.responses import check_size
from cat_gym.io.tables import Table, name_key, notice
from cat_gym.io.tables.table import Column

_PLAIN_ITEMS, _PLAIN_ANSWERS = ("item", "item_id", "item_name"), ("resp", "response", "answer", "score")
_ITEM_TITLES = (*_PLAIN_ITEMS, "question", "question_id", "qid", "problem", "problem_id", "exercise_id", "variable")
_ANSWER_TITLES = (*_PLAIN_ANSWERS, "correct", "is_correct", "answered_correctly", "rating", "value", "outcome")
_OCCASIONS = {"time", "visit", "session", "occasion", "year", "attempt", "form", "rater", "school", "class"}
_SITTINGS = {"attempt", "session", "sessionid", "test", "testid", "sitting", "occasion", "visit", "wave", "id"}
_MOST_CANDIDATES = 16
_OPTIONS = "--id-column, --item-column and --answer-column"


def has_long_titles(titles: list[str]) -> bool:
    keys = {name_key(title) for title in titles}
    return all(keys & set(map(name_key, names)) for names in (_PLAIN_ITEMS, _PLAIN_ANSWERS))


@dataclass
class Pivoted(Table):
    """A long table made wide. Its faults point to the long table's rows."""

    origin: Any = field(default=None, repr=False)  # the answers, and each row's person and item

    def fault(self, row: int, column: int, problem: str) -> ValueError:
        answers, people, items = self.origin
        same = answers.column.codes == self.columns[column].codes[row]
        first = int(((people == row) & (items == column) & same).argmax())
        return answers.table.fault(first, answers.place, problem)


def as_wide(columns: list[Cells], named: dict[str, Cells], reading: Reading) -> Pivoted | None:
    """The table with a column for each item, or None if it is not long. `named` has the user's choices."""
    table = (columns or list(named.values()))[0].table
    declared = reading.shape == "long" or has_long_titles(table.header)
    if reading.shape == "wide" or (not declared and any(name_key(c.title) in reading.bank_keys for c in columns)):
        return None
    person, item = named.get("id_column"), named.get("item_column")
    item = item or next(iter(_titled(columns, _ITEM_TITLES)), None)
    if declared:
        person = person or next(iter(_titled(columns, ID_TITLES, repeated_first=True)), None)
    if not (declared and person and item):
        pair = _find_pair(columns, person, item, declared)
        if pair is None and declared:
            lacking = "a column of items: name it with --item-column" if person else "ids: name them with --id-column"
            raise ValueError(f"{table.source} is a long table, which needs {lacking}. If it is not, pass --shape wide")
        if pair is None:
            return None
        person, item = pair
    assert person is not None and item is not None
    rest = [cells for cells in columns if cells not in (person, item)]
    answers = named.get("answer_column") or _find_answers(rest, person, item, reading)
    roles = f"people in {person.title!r}, items in {item.title!r} and answers in {answers.title!r}"
    known = _is_titled(person, ID_TITLES) and _is_titled(item, _ITEM_TITLES) and _is_titled(answers, _ANSWER_TITLES)
    if not known and not (declared and "id_column" in named) and len(named) < 3:
        notice(f"{table.source} was read as a long table, with {roles}; {_OPTIONS} change that")
    unused = [cells.title for cells in rest if cells is not answers and cells.title]
    reading.remarks.append(f"a long table with {roles}" + (f" (not read: {listed(unused)})" if unused else ""))
    for cells in rest:
        if name_key(cells.title) in _SITTINGS and not cells.is_unique() and _varies_within(person, cells):
            notice(
                f"{table.source}: each person's answers are taken as one test, though they differ in {cells.title!r}. "
                "If those are separate tests, pass an --id-column that tells them apart"
            )
    return _pivot(person, item, answers)


def _varies_within(group: Cells, cells: Cells) -> bool:
    return _share_distinct(group, cells) * len(group.table.rows) > len(group.seen) + 0.5


def refuse_lone_answers(items: list[Cells], others: list[Cells], person: Cells | None) -> None:
    """A table whose only item is called `correct` or the like is a long one that was not recognised."""
    if len(items) == 1 and others and _is_titled(items[0], _ANSWER_TITLES) and not (person and person.is_unique()):
        raise ValueError(
            f"{items[0].table.source} has only one column of scores, {items[0].title!r}. If each row is an answer, "
            "name the people and the items with --id-column and --item-column; if each is a person, pass --shape wide"
        )


def _is_titled(cells: Cells, titles: tuple[str, ...]) -> bool:
    return name_key(cells.title) in map(name_key, titles)


def _titled(columns: list[Cells], titles: tuple[str, ...], repeated_first: bool = False) -> list[Cells]:
    found = [cells for title in titles for cells in columns if name_key(cells.title) == name_key(title)]
    if found:
        found[0].table.find(found[0].title)  # refuses a title that is there twice
    return sorted(found, key=Cells.is_unique) if repeated_first else found


def _find_pair(
    columns: list[Cells], person: Cells | None, item: Cells | None, declared: bool
) -> tuple[Cells, Cells] | None:
    """Two columns that each repeat, and that together tell the rows apart."""
    if not columns:
        return None
    rows, bank = len(columns[0].table.rows), columns[0].reading.bank_keys
    if item is None and bank:
        item = next((c for c in columns if _names_the_bank(c, bank) and not _is_titled(c, ID_TITLES)), None)
    looks_wide = False
    if item is None and not declared:
        if rows < 12 or any(cells.is_unique() for cells in _titled(columns, ID_TITLES)):
            return None
        looks_wide = _looks_wide(columns)
        if looks_wide and not any(_is_titled(c, _ANSWER_TITLES) and c.values == {0, 1} for c in columns):
            _refuse_grid(columns)
            return None
    sure = declared or item is not None

    def repeats(cells: Cells) -> bool:
        fractions = cells.given & np.isfinite(cells.numbers) & ~cells.whole
        enough = 1 < len(cells.seen) <= (rows - 1 if sure else rows // 2)
        return (
            enough and not fractions.any() and not is_covariate(cells.title) and cells.counts[~cells.given].sum() == 0
        )

    free = [c for c in columns if c is not item and not _is_titled(c, _ANSWER_TITLES) and repeats(c)]
    varied = set(sorted(free, key=lambda cells: -len(cells.seen))[:_MOST_CANDIDATES])
    free = [cells for cells in free if cells in varied]
    pairs = [
        (who, what)
        for who, what in itertools.product([person] if person else free, [item] if item else free)
        if who is not what and not _is_titled(what, ID_TITLES) and len(what.seen) < rows and len(who.seen) < rows
        if sure or (len(what.seen) > 2 and name_key(what.title) not in _OCCASIONS)
        if sure or not all(cells.values and max(cells.values) <= USUAL_TOP for cells in (who, what))
        if 2 * len(who.seen) * len(what.seen) >= rows or who is person or what is item
        if _share_distinct(who, what) >= (0.5 if sure and _is_titled(who, ID_TITLES) else 0.9 if sure else 1)
    ]
    if not pairs or (not declared and len(columns) + (person is not None) < 3):
        if not sure:
            _refuse_grid(columns)
        return None
    # A trial's number tells the rows apart as well as the item's name does.
    who, what = min(
        pairs, key=lambda p: (not _is_titled(p[0], ID_TITLES), len(p[0].seen) * len(p[1].seen), _numbered(p))
    )
    if looks_wide:
        raise _may_be_long(who, what)
    if (what, who) in pairs and not _is_titled(who, ID_TITLES) and len(who.seen) <= len(what.seen):
        raise ValueError(
            f"{who.table.source} looks like a long table, but which of {who.title!r} and {what.title!r} holds the "
            "people? Pass --id-column, or --shape wide if each row is a person"
        )
    return who, what


def _may_be_long(who: Cells, what: Cells) -> ValueError:
    return ValueError(
        f"{who.table.source} may be a long table, since {who.title!r} and {what.title!r} tell its rows apart. Pass "
        "--id-column and --item-column, or --shape wide if each row is a person"
    )


def _refuse_grid(columns: list[Cells]) -> None:
    """Two columns of names that cross like people and items do, whatever stands beside them, even with a repeat."""
    table = columns[0].table
    if not table.header_row or any(in_families([cells.title for cells in columns])):
        return
    names = [c for c in columns if not c.values and len(c.seen) > 2 and max(map(len, c.seen)) > 1][:_MOST_CANDIDATES]
    for who, what in itertools.combinations(names, 2):
        if len(who.seen) * len(what.seen) <= 2 * len(table.rows) and _share_distinct(who, what) >= 0.9:
            raise _may_be_long(who, what)


def _numbered(pair: tuple[Cells, Cells]) -> int:
    return sum(bool(cells.values) for cells in pair)


def _looks_wide(columns: list[Cells]) -> bool:
    table, reading = columns[0].table, columns[0].reading
    if table.header_row and any(in_families([cells.title for cells in columns])):
        return True
    if len(columns) > 12 and (reading.key is not None or not _titled(columns, _ANSWER_TITLES)):
        short = (cells for cells in columns if len(cells.seen) > 1 and all(len(text) == 1 for text in cells.seen))
        if 2 * sum(1 for _ in short) > len(columns) or reading.key is not None:  # chosen options
            return True
    return sum(bool(cells.seen) and cells.mostly_scores() and not is_covariate(cells.title) for cells in columns) > 4


def _names_the_bank(cells: Cells, bank: dict[str, int]) -> bool:
    names = {name_key(text) for text in cells.column.texts}
    return 2 * len(names & bank.keys()) > len(names) and not (cells.values and max(cells.values) <= USUAL_TOP)


def _share_distinct(first: Cells, second: Cells) -> float:
    pairs = first.column.codes.astype(np.int64) * len(second.column.texts) + second.column.codes
    return len(pd.unique(pairs)) / len(pairs)


def _find_answers(rest: list[Cells], person: Cells, item: Cells, reading: Reading) -> Cells:
    titled = _titled(rest, _ANSWER_TITLES)
    if reading.key is not None and titled:
        return titled[0]
    scored = [cells for cells in titled if cells.mostly_scores()]
    if scored and (len(scored) == 1 or scored[0].values <= {0, 1}):
        return scored[0]
    if titled and not scored:
        return titled[0]
    found = scored or [
        cells
        for cells in rest
        if not is_covariate(cells.title) and (reading.key is not None or cells.mostly_scores() or len(rest) == 1)
        if len(rest) == 1 or all(_varies_within(by, cells) for by in (person, item))
    ]
    if len(found) != 1:
        raise ValueError(
            f"{person.table.source} looks like a long table, with people in {person.title!r} and items in "
            f"{item.title!r}. Name the answers with --answer-column (one of {listed(c.title for c in found or rest)}), "
            "or pass --shape wide if each row is a person"
        )
    return found[0]


def _levels(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """A column's distinct texts in order of first appearance, and each row's place among them."""
    if (empty := (cells.counts > 0) & [not text for text in cells.column.texts]).any():
        raise cells.fault(empty, "is empty")
    merged, texts = pd.factorize(np.array(cells.column.texts, object))  # cells may differ only in their spaces
    places, order = pd.factorize(merged.astype(np.int32)[cells.column.codes])
    return texts[order], places


def _pivot(person: Cells, item: Cells, answers: Cells) -> Pivoted:
    table, codes = answers.table, answers.column.codes
    (ids, people), (names, items) = _levels(person), _levels(item)
    check_size(len(ids), len(names), table.source)
    texts = [*answers.column.texts, "#N/A"]  # the last is for items that a person was not given
    grid = np.full((len(names), len(ids)), len(texts) - 1, np.min_scalar_type(len(texts)))
    given = ~np.isnan(answers.numbers)[codes]
    grid[items[given], people[given]] = codes[given]
    meanings = pd.factorize(np.array([*answers.tokens, ""], object))[0].astype(grid.dtype)
    if (clash := given & (meanings[grid[items, people]] != meanings[codes])).any():
        row = int(clash.argmax())
        problem = f"contradicts another answer of {ids[people[row]]!r} to {names[items[row]]!r}: keep one attempt"
        raise table.fault(row, answers.place, problem)
    if len(texts) * len(names) > 1_000_000:
        raise ValueError(f"{table.source}: {answers.title!r} has {len(texts) - 1:,} different values, so not answers")
    levels = dict.fromkeys(names, table.levels[answers.title]) if answers.title in table.levels else {}
    columns = [Column(texts, row) for row in grid]
    labels = dict.fromkeys(names, table.labels[answers.title]) if answers.title in table.labels else {}
    rows, origin = np.arange(len(ids)), (answers, people, items)
    return Pivoted(table.source, list(names), columns, rows, 1, [], levels, list(ids), origin, labels=labels)
