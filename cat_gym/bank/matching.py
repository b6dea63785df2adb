"""Answer files and data frames, matched to a bank's items by name."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from cat_gym.bank import BankSource, ItemBank, load_bank
from cat_gym.bank.marked_answers import BankMarker
from cat_gym.checks import listed
from cat_gym.io.answer_files import Reading, Responses, read_answers
from cat_gym.io.tables import name_key, notice


def load_responses(
    path: Any,
    bank: BankSource | None = None,
    *,
    id_column: str | None = None,
    ignore: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    items: Sequence[str] = (),
    key: Any = None,
    missing: Sequence[str | float] = (),
    wrong: Sequence[str | float] = (),
    categories: Sequence[str | float] = (),
    lowest_score: int | None = None,
    count_column: str | None = None,
    header: bool | None = None,
    shape: str | None = None,
    item_column: str | None = None,
    answer_column: str | None = None,
    answers_are: str | None = None,
) -> Responses:
    """Read a wide table (a column an item) or a long one (a row an answer). Each assumption gives a warning.

    :param path: a data frame, or a file: text, a workbook, or SPSS, Stata or R data.
    :param bank: match items by name, put them in its order, mark by its choices and keys, and check scores against
        its top scores. Without one, the columns that hold scores are the items.
    :param id_column: the column of people's ids, where it has an unusual name.
    :param ignore: columns or items to leave out: names, ranges such as `q1:q5`, or patterns such as `time_*`.
    :param encoding: the code page of a file that is not Unicode; by default it is detected.
    :param sheet: the sheet of a workbook, or the table in an R file, where there are several.
    :param items: the only items to read, written as for `ignore`.
    :param key: the right options, to score chosen ones: a file, a text such as `"BADC"`, a list, or a dict by item.
    :param missing: codes that mean no answer, such as 9 or -99. Blanks, NA and `.` always do.
    :param wrong: codes that score 0, such as that for an omitted item.
    :param categories: every answer, from the lowest score to the highest, such as `["never", "often", "always"]`.
    :param lowest_score: the number that stands for score 0, usually 0 or 1; by default the answers show it.
    :param count_column: the column with the number of people who gave each row's pattern.
    :param header: whether the file has one; by default its first row shows it. If not, columns are called 1, 2, …
    :param shape: `"wide"` or `"long"`; by default the table shows it.
    :param item_column: a long table's column of item names.
    :param answer_column: a long table's column of answers.
    :param answers_are: `"scores"`, which are never marked; `"choices"`, as they read or were typed; or `"positions"`,
        the choices' letters or numbers. By default a table shows it, or is refused.
    """
    arguments = locals()
    options = {field.name: arguments[field.name] for field in fields(Reading) if field.name in arguments}
    known = None if bank is None else load_bank(bank)
    top_scores = None if known is None else dict(zip(known.item_names, known.top_scores.tolist(), strict=True))
    if known is not None and (known.choices or known.keys) and answers_are != "scores":
        options["marker"] = BankMarker(known, lowest_score)
        options["wording"] = [*(known.keys or ()), *(text for row in known.choices or () for text in row)]
    responses = read_answers(path, Reading(top_scores, **options))
    source = str(path) if isinstance(path, str | os.PathLike) else "the data frame"
    return responses if known is None else _in_bank_order(responses, known, source)


def as_responses(source: Any, bank: ItemBank | None = None, encoding: str | None = None) -> Responses:
    """`Responses` from themselves, a file, or a data frame."""
    if not isinstance(source, Responses):
        return load_responses(source, bank, encoding=encoding)
    return source if bank is None else _in_bank_order(source, bank, "responses")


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
    return Responses(values, bank.item_names, responses.ids, responses.remarks)
