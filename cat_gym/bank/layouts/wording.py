"""The columns that a live test shows and marks by: choices, keys and the texts of passages."""

import re

from cat_gym.bank.item_bank import ItemBank
from cat_gym.bank.layouts.columns import Columns
from cat_gym.io.tables import name_key

_CHOICE = re.compile(r"(?:choice|option|alternative)[.-]?(?:(\d{1,3})|([a-z]))")
_KEY_TITLES = ("key", "answer_key", "correct_answer", "correct_option", "correct_response", "right_answer")
_KEY_TITLES_BESIDE_CHOICES = ("answer", "correct", "solution")  # alone, `correct` is the share of right answers


def read_choices(columns: Columns) -> list[list[str]] | None:
    """From a column for each choice, or from one with bars between them."""
    if places := columns.places("choice") or ([] if columns.places("choices") else _choice_columns(columns)):
        rows = [list(row) for row in zip(*(_filled(columns, columns.cells(place)) for place in places), strict=True)]
    else:
        lists = (place for place in columns.titled("choices", "options") if "|" in "".join(columns.cells(place)))
        if not (places := (columns.places("choices") or list(lists))[:1]):
            return None
        rows = [[part.strip() for part in cell.split("|")] for cell in _filled(columns, columns.cells(places[0]))]
    columns.unused -= set(places)
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return rows


def read_keys(columns: Columns, has_choices: bool) -> list[str] | None:
    """Call this once the names are taken: a column `key` may hold them."""
    keys = columns.texts("key", *_KEY_TITLES, *_KEY_TITLES_BESIDE_CHOICES * has_choices) or []
    # NA may be the answer, unless it is all that the column has, or the file writes its other blanks so.
    is_blank = sum("NA" in column.texts for column in columns.table.columns) > 1 or keys == ["NA"] * max(len(keys), 2)
    return (_filled(columns, keys) if is_blank else keys) or None


def read_passage_texts(columns: Columns) -> list[str] | None:
    return _filled(columns, columns.texts("passage-text", "passage_text", "stimulus_text") or []) or None


def wording_columns(bank: ItemBank) -> dict[str, list[str]]:
    cells = {} if bank.passage_texts is None else {"passage_text": list(bank.passage_texts)}
    for place in range(max(map(len, bank.choices)) if bank.choices else 0):
        cells[f"choice_{place + 1}"] = [row[place] if place < len(row) else "" for row in bank.choices or ()]
    return cells | ({} if bank.keys is None else {"key": list(bank.keys)})


def _choice_columns(columns: Columns) -> list[int]:
    """Those such as `choice_1` or `Option B`, in the order of their numbers or letters."""
    free = (place for place in sorted(columns.unused) if not columns.is_mapped(place))
    found = {place: match for place in free if (match := _CHOICE.fullmatch(name_key(columns.table.header[place])))}
    ranks = {place: int(match[1] or ord(match[2]) - ord("a") + 1) for place, match in found.items()}
    first = min([1, *ranks.values()])
    is_series = len(ranks) > 1 and sorted(ranks.values()) == list(range(first, first + len(ranks)))
    return sorted(ranks, key=ranks.__getitem__) if is_series else []  # with a gap, the key's letters would shift


def _filled(columns: Columns, cells: list[str]) -> list[str]:
    """R writes NA for a blank. Other such words may be meant: N/A is a common choice."""
    return cells if columns.places("version") else ["" if cell == "NA" else cell for cell in cells]
