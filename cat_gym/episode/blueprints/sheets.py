"""A blueprint's three tables as plain values: read from files or data frames, or from a stored task."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from cat_gym.checks import listed

RULE_COLUMNS = ("TYPE", "WHAT", "CONDITION", "LB", "UB")
OPTIONAL_RULE_COLUMNS = ("CONSTRAINT_ID", "ONOFF")
MOST_ROWS = 5_000


class Sheet(NamedTuple):
    source: str
    columns: dict[str, list[str | None]]  # by upper-cased title; None is a missing cell
    rows: list[Any]  # as a spreadsheet numbers them, or a data frame's labels


def read_sheet(source: Any, role: str, needed: tuple[str, ...]) -> Sheet:
    """From a file, a data frame, or a dict of columns as a stored task has it."""
    sheet = _from_columns(source, role) if isinstance(source, Mapping) else _from_table(source, role, needed)
    if missing := [title for title in needed if title not in sheet.columns]:
        raise ValueError(f"{sheet.source} needs the column {listed(missing)}; it has {listed(sheet.columns, 12)}")
    if len(sheet.rows) > MOST_ROWS:
        raise ValueError(f"{sheet.source} has {len(sheet.rows):,} rows; a blueprint's limit is {MOST_ROWS:,}")
    return sheet


def _from_columns(columns: Mapping[str, Any], role: str) -> Sheet:
    is_plain = all(
        isinstance(title, str) and isinstance(cells, list) and all(isinstance(cell, str | None) for cell in cells)
        for title, cells in columns.items()
    )
    if not is_plain or len(lengths := set(map(len, columns.values()))) != 1 or 0 in lengths:
        raise ValueError(f"the {role} must be a file, a data frame, or equally long lists of texts by their titles")
    cells = {title: [cell or None for cell in each] for title, each in columns.items()}
    return Sheet(f"the {role}", cells, list(range(2, lengths.pop() + 2)))


def _from_table(source: Any, role: str, needed: tuple[str, ...]) -> Sheet:
    from cat_gym.io.tables import is_missing, read_table
    from cat_gym.io.tables.frames import frame_table

    def is_header(cells: list[str]) -> bool:
        return set(needed) <= {cell.upper() for cell in cells}

    if isinstance(source, str | os.PathLike):
        table = read_table(source, is_header, sheet_advice="save the one that is meant as a file of its own")
    elif hasattr(source, "columns"):
        is_indexed = str(getattr(getattr(source, "index", None), "name", "")).upper() in (*needed, "CONSTRAINT_ID")
        frame = source.reset_index() if is_indexed else source
        narrow = [title for title, kind in getattr(getattr(frame, "dtypes", ()), "items", tuple)() if kind == "float32"]
        # As a float64, a float32 of 0.1 would be above the 0.1 of a condition.
        frame = frame.astype(dict.fromkeys(narrow, str)) if narrow else frame
        table = frame_table(frame, f"the {role}' data frame")
    else:
        raise ValueError(f"the {role} must be a file or a data frame, not a {type(source).__name__}")
    titles = [title.upper() for title in table.header]
    table.refuse_items((title for title, count in Counter(titles).items() if title and count > 1), "two columns are")
    columns = {
        title: [None if is_missing(cell) else cell for cell in column.cells()]
        for title, column in zip(titles, table.columns, strict=True)
        if title  # R's row names have none
    }
    dotted = {re.sub(r"[^\w.]", ".", title): cells for title, cells in columns.items()}  # as R names them
    return Sheet(table.source, columns if needed == RULE_COLUMNS else dotted | columns, table.rows.tolist())


def keys_of(sheet: Sheet, title: str) -> list[str]:
    """A column that names each row once."""
    cells = sheet.columns[title]
    if None in cells:
        raise ValueError(f"{sheet.source}, row {sheet.rows[cells.index(None)]}: its {title} is missing")
    if repeated := [cell for cell, count in Counter(cells).items() if count > 1]:
        raise ValueError(f"{sheet.source} has several rows for the {title} {listed(repeated)}")
    return list(map(str, cells))
