"""Which column names the items."""

import re

from cat_gym.bank.layouts.columns import Columns
from cat_gym.bank.layouts.titles import PARAMETERS, words
from cat_gym.io.tables import is_missing, name_key, notice, parse_number

_NAME_TITLES = ("item", "item_name", "item_id", "name", "id")
_ROW_TITLES = ("", "unnamed: 0", "...1", "x")  # what R and pandas put over row names
_NAME_WORDS = {"id", "qid", "name", "label", "code", "item", "itemid", "identifier", "variable", "var"}
_OTHER_WORDS = {
    *("key", "answer", "correct", "option", "options", "choices", "type", "format", "model", "kind", "link", "url"),
    *("domain", "topic", "category", "scale", "form", "status", "note", "notes", "comment", "comments", "source"),
}


def item_names(columns: Columns, layout: str) -> list[str]:
    """Call this once the groups and texts are taken."""
    table, place = columns.table, _name_column(columns, layout)
    if place is None:
        notice(
            f"{table.source} names no items, so they are item1, item2, … in the order of its rows. Answers under those "
            "titles must be numbered in that order. If a column has the names, pass --columns TITLE=name"
        )
        return [f"item{number + 1}" for number in range(len(table.rows))]
    columns.unused -= {place, *(other for other in columns.titled(*_ROW_TITLES) if _is_whole(columns, other))}
    names = columns.cells(place)
    advice = f"name another column with --columns TITLE=name, or pass --columns {columns.key(place)}=ignore"
    if "" in names:
        raise table.fault(names.index(""), place, f"is empty, but every item needs a name: {advice}")
    first_rows = {name: row for row, name in reversed(list(enumerate(names)))}
    repeated = dict.fromkeys(name for row, name in enumerate(names) if first_rows[name] != row)
    table.refuse_items(repeated, f"every item needs a name of its own ({advice}), but these are repeated")
    if name_key(names[-1]) in ("total", "sum", "mean", "average") and not columns.places("version"):
        raise table.fault(len(names) - 1, place, "looks like a summary row; delete it, or rename the item")
    return names


def _name_column(columns: Columns, layout: str) -> int | None:
    if (mapped := columns.find("name")) is not None:
        return mapped
    if layout == "timss":  # "Item" spans a flag, the place in the booklet, and last the id that answer files use
        start = min(columns.places("slope", "difficulty"), default=0)
        untitled = [place for place in columns.titled("") if place < start and _could_name(columns, place)]
        if untitled:
            columns.unused -= {place for place in range(start) if name_key(columns.table.header[place]) == "item"}
            return untitled[-1]
    titled = columns.titled(*(["label"] if layout == "flexmirt" else []), *_NAME_TITLES)
    if layout == "winsteps":
        titled += columns.titled("entry")
        columns.unused -= set(columns.titled("entry"))
    if filled := [place for place in titled if any(columns.cells(place))]:
        return filled[0]
    row_names = columns.titled(*_ROW_TITLES)
    for place in row_names:
        if any(parse_number(text) is None and not is_missing(text) for text in columns.cells(place)):
            return place
    found = _likely_names(columns, [place for place in sorted(columns.unused) if place not in row_names])
    if found is None:
        found = next((place for place in range(len(columns.roles)) if _holds_codes(columns, place)), None)
    return found if found is not None else next((place for place in row_names if _is_whole(columns, place)), None)


def _likely_names(columns: Columns, places: list[int]) -> int | None:
    candidates = [place for place in places if _could_name(columns, place)]
    if candidates[:1] == [0] and not _is_whole(columns, 0):
        return 0
    candidates = [place for place in candidates if not _is_whole(columns, place)] or candidates
    candidates = [place for place in candidates if _NAME_WORDS & set(words(columns.key(place)))] or candidates
    if len(candidates) > 1:
        raise ValueError(
            f"{columns.table.source}: any of these columns could name the items: {columns.labels(candidates)}; "
            f"choose one, as in --columns {columns.key(candidates[0])}=name"
        )
    if candidates:
        notice(f"{columns.table.source}: the items are named by column {columns.key(candidates[0])!r}")
    return next(iter(candidates), None)


def _could_name(columns: Columns, place: int) -> bool:
    """A few blanks or repeats do not rule a column out: they are faults to report."""
    role, title = columns.roles[place], set(words(columns.table.header[place]))
    if columns.is_mapped(place) or (role and role.meaning in (*PARAMETERS, "model")):
        return False
    cells = columns.cells(place)
    distinct = {text for text in cells if not is_missing(text)}
    is_text = any(parse_number(text) is None for text in distinct)
    if title & _NAME_WORDS and not title & _OTHER_WORDS:
        return len(distinct) > len(cells) / 2 and (is_text or _is_whole(columns, place))
    return is_text and len(distinct) >= 0.9 * len(cells) and (place == 0 or not title & _OTHER_WORDS)


def _holds_codes(columns: Columns, place: int) -> bool:
    """Whether a column, even one titled `question` or `key`, has a code such as Item_3 for each item."""
    cells, is_group = columns.cells(place), name_key(columns.table.header[place]) in ("group", "content")
    if columns.roles[place] or is_group or len(set(cells)) < len(cells):
        return False
    return all(re.fullmatch(r"[^\W\d_]+[\s_.-]?\d+", text) for text in cells)


def _is_whole(columns: Columns, place: int) -> bool:
    return all(text.isdecimal() for text in columns.cells(place))
