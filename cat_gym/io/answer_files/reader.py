"""From a file or a data frame to `Responses`: find the table, its people and its items, and score them."""

import os
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files import counts, keys
from cat_gym.io.answer_files.cells import Cells, token
from cat_gym.io.answer_files.columns import ID_TITLES, could_be_item, flag_odd_items, option_columns, score_columns
from cat_gym.io.answer_files.exports import from_server, from_survey_tool
from cat_gym.io.answer_files.headless import with_strings_split
from cat_gym.io.answer_files.labels import read_yes_as_1
from cat_gym.io.answer_files.long import as_wide, refuse_lone_answers
from cat_gym.io.answer_files.marks import with_marks_as_items
from cat_gym.io.answer_files.moodle import from_moodle, is_moodle
from cat_gym.io.answer_files.reading import Reading, places_named
from cat_gym.io.answer_files.responses import Responses
from cat_gym.io.answer_files.scores import scores_by_text
from cat_gym.io.answer_files.sources import open_table, without_key_row, without_points_row, without_summary_rows
from cat_gym.io.tables import Table, name_key, notice

_ROLES = ("id_column", "item_column", "answer_column", "count_column")


def read_answers(source: Any, reading: Reading) -> Responses:
    """The items in the source's order: with a bank, those named like its items."""
    reading = replace(reading, remarks=[])
    if both := set(map(token, reading.missing)) & set(map(token, reading.wrong)):
        raise ValueError(f"--missing and --wrong both have {listed(sorted(both))}")
    if len(set(map(token, reading.categories))) < len(reading.categories) or len(reading.categories) == 1:
        raise ValueError("--categories takes two or more different answers, from the lowest score to the highest")
    if reading.key is not None:
        reading.key = keys.read_key(reading.key, reading.encoding)
    table = without_points_row(without_summary_rows(open_table(source, reading), reading), reading)
    table = from_server(with_marks_as_items(from_survey_tool(table, reading), reading), reading)
    if is_moodle(table.header):
        table, reading.shape = from_moodle(table, reading), reading.shape or "wide"
    ignored = {place for entry in reading.ignore for place in places_named(entry, table.header)}
    if reading.shape != "wide" and (wide := as_wide(*_columns(table, reading, ignored, False), reading)) is not None:
        if reading.count_column:
            raise ValueError(f"{table.source} is a long table, which has no use for --count-column")
        reading.ignore = [entry for entry in reading.ignore if not places_named(entry, table.header)]
        reading.id_column = reading.item_column = reading.answer_column = None
        return _read_wide(wide, reading, all_items=True)
    if isinstance(source, str | os.PathLike) or len(table.header) <= 3:
        table = with_strings_split(table, reading)
    return _read_wide(without_key_row(table, reading), reading, all_items=False)


def _columns(table: Table, reading: Reading, ignored: set[int], strict: bool) -> tuple[list[Cells], dict[str, Cells]]:
    """The columns that are free to be items, and those that the user gave another role."""
    named = {}
    for role in _ROLES:
        if name := getattr(reading, role):
            if (place := table.find(str(name))) is not None:
                named[role] = Cells(table, place, reading)
            elif strict or role != "count_column":
                raise ValueError(f"{table.source} has no column {name!r}; it has {listed(table.header)}")
    taken = {cells.place for cells in named.values()}
    if len(taken) < len(named):
        raise ValueError("one column is named for two purposes")
    free = [Cells(table, place, reading) for place in range(len(table.header)) if place not in taken | ignored]
    if not free and "answer_column" not in named:
        raise ValueError(f"{table.source} has no column left for the answers")
    return free, named


def _places(entries: Any, table: Table, what: str) -> list[int]:
    places = []
    for entry in entries:
        if not (found := places_named(entry, table.header)):
            raise ValueError(f"{table.source} has no {what} {entry!r}; it has {listed(table.header)}")
        places += found
    return list(dict.fromkeys(places))


def _read_wide(table: Table, reading: Reading, all_items: bool) -> Responses:
    what = "item" if all_items else "column"
    columns, named = _columns(table, reading, set(_places(reading.ignore, table, what)), True)
    wanted = _places(reading.items, table, what)
    person, counted = named.get("id_column"), named.get("count_column")
    if not all_items:
        spare = [cells for cells in columns if cells.place not in wanted]
        person = person or _titled_ids(spare, reading)
        if counted is None:
            counted = counts.titled_counts([cells for cells in columns if cells is not person], wanted, person)
        columns = [cells for cells in columns if cells is not person and cells is not counted]
    for cells in columns if table.labels else ():
        read_yes_as_1(cells)
    items = _choose_items(columns, wanted, reading, all_items)
    chosen = set(items)
    others = [cells for cells in columns if cells not in chosen]
    if counted is None and not all_items and (person is None or not table.header_row):
        counts.refuse_untitled_counts(items, others)
    if person is None and not table.row_names and others and others[0].place == 0 and others[0].is_unique():
        person = others.pop(0)
    if not all_items and not wanted and reading.shape is None and reading.top_scores is None:
        refuse_lone_answers(items, others, person)
    _name_the_rest(others, reading, all_items, bool(wanted))
    if person is None and table.inner_blank_rows:
        notice(f"{table.source}: empty rows are not counted as people: {listed(table.inner_blank_rows)}")
    if not table.header_row:
        _name_by_position(items, reading)
    names = tuple(cells.title for cells in items)
    table.refuse_items([name for name, times in Counter(names).items() if times > 1], "these items have two columns")
    values = _scored(items, reading)
    if reading.top_scores is None and not wanted:
        flag_odd_items(items, by_values=reading.key is None)
    responses = Responses(values, names, _ids(table, person), tuple(reading.remarks))
    return responses if counted is None else counts.expanded(responses, counted)


def _titled_ids(columns: list[Cells], reading: Reading) -> Cells | None:
    if not columns:
        return None
    table, places = columns[0].table, {cells.place: cells for cells in columns}
    if not table.header_row and 0 in places and (places[0].counts_up() or not places[0].mostly_scores()):
        letters = reading.key is not None and all(len(text) == 1 for text in places[0].seen)
        if places[0].is_unique() and not letters and len(table.header) != len(reading.top_scores or ()):
            return places[0]
    place = table.find(*(name for name in ID_TITLES if name_key(name) not in reading.bank_keys))
    return None if place is None else places.get(place)


def _choose_items(columns: list[Cells], wanted: list[int], reading: Reading, all_items: bool) -> list[Cells]:
    if not columns:
        raise ValueError("the table has no column left for the answers")
    table, key, by_place = columns[0].table, reading.key, {cells.place: cells for cells in columns}
    if wanted:
        columns = [by_place[place] for place in wanted if place in by_place]
    keyed = {name_key(name) for name in key.names or ()} if key is not None and table.header_row else set()
    if reading.top_scores is not None and table.header_row:
        _refuse_numbering_from_zero(columns, reading)
        items = [cells for cells in columns if name_key(cells.title) in reading.bank_keys]
        lacking = f"is named like an item of the bank ({listed(reading.top_scores, 4)})"
    elif wanted or (not table.header_row and len(columns) == len(reading.top_scores or ())):
        items, lacking = columns, "is left"
    elif key is not None:
        items = [cells for cells in columns if name_key(cells.title) in keyed]
        items, lacking = items or (columns if all_items else option_columns(columns)), "holds chosen options"
    else:
        items = columns if all_items else score_columns(columns)
        lacking = "holds scores. Chosen options need --key, words --categories, and high scores --items"
    if not items:
        kind = "item" if all_items else "column"
        raise ValueError(f"{table.source}: no {kind} {lacking}; the {kind}s are {listed(table.header)}")
    return items


def _refuse_numbering_from_zero(columns: list[Cells], reading: Reading) -> None:
    """A bank that names no items has item1, item2, …, which would each take the answers to the next item."""
    numbered = [f"item{number}" for number in range(len(reading.bank_keys) + 1)]
    titles = {name_key(cells.title): cells.title for cells in columns}
    if list(reading.bank_keys) == numbered[1:] and numbered[0] in titles and numbered[-1] not in titles:
        raise ValueError(
            f"{columns[0].table.source} numbers its items from 0, and the bank from 1. Give both the same names; or "
            f"if {titles['item0']} is no item of the bank, pass it to --ignore"
        )


def _name_the_rest(others: list[Cells], reading: Reading, all_items: bool, were_chosen: bool) -> None:
    """Each column is used or named: in a note if it might have been wanted, and else in the summary."""
    if not others:
        return
    table = others[0].table
    if reading.top_scores is not None and table.header_row:
        top = max(reading.top_scores.values())
        suspects = [cells for cells in others if all_items or could_be_item(cells, top + (top > 1))]
        reason = "items are not in the bank" if all_items else "columns look like items but are not in the bank"
    else:
        suspects = others
        reason = f"{'items' if all_items else 'columns'} are not read as items"
    if suspects and not were_chosen:
        notice(f"{table.source}: these {reason}: {listed(cells.title or cells.place + 1 for cells in suspects)}")
    reading.remarks.append(f"not read: {listed(cells.title or cells.place + 1 for cells in others)}")


def _name_by_position(items: list[Cells], reading: Reading) -> None:
    source, names, whose = items[0].table.source, [f"item{number + 1}" for number in range(len(items))], None
    if reading.top_scores is not None:
        names, whose = list(reading.top_scores), "bank"
    elif reading.key is not None and reading.key.names and not keys.is_numbered(reading.key):
        names, whose = reading.key.names, "key"
    if len(names) != len(items):
        raise ValueError(
            f"{source} has no header, and {len(items)} columns of answers where the {whose} has {len(names)} items: "
            f"add a header, or choose columns by number, as in --items 2:{len(names) + 1}"
        )
    order = f"the {whose}'s items, in its order" if whose else f"{names[0]} to {names[-1]}"
    reading.remarks.append(f"no header: the columns are {order}")
    if reading.header is None:
        notice(f"{source} has no header that names the items, so its columns were taken as {order}")
    for cells, name in zip(items, names, strict=True):
        cells.title = name


def _scored(items: list[Cells], reading: Reading) -> np.ndarray:
    by_text = keys.marked(items, reading)
    rest = [cells for cells in items if cells not in by_text]
    by_text |= dict(zip(rest, scores_by_text(rest, reading), strict=True))
    for option, codes in (("missing", reading.missing), ("wrong", reading.wrong)):
        if codes:
            reading.remarks.append(f"{option}: {listed(codes)}")
    # Transposed as bytes, which is several times faster than as floats.
    small = np.array(
        [np.nan_to_num(by_text[cells], nan=-1).astype(np.int8).take(cells.column.codes) for cells in items]
    )
    small = np.ascontiguousarray(small.T)
    return np.where(small < 0, np.float32(np.nan), small)


def _ids(table: Table, person: Cells | None) -> tuple[str, ...]:
    if person is None and table.row_numbers:
        return tuple(str(table.row_numbers[row - 2]) for row in table.rows)
    if person is None:
        return tuple(table.row_names or map(str, table.rows if table.is_frame else range(1, len(table.rows) + 1)))
    ids = person.column.cells()
    if len(set(ids)) < len(ids):
        repeated = listed(repr(name) for name, times in Counter(ids).items() if times > 1)
        notice(f"{table.source}: each row counts as a person, though these ids have several: {repeated}")
    return tuple(ids)
