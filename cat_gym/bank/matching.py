"""Answer files and data frames, matched to a bank's items by name."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from cat_gym.bank import BankSource, ItemBank, load_bank
from cat_gym.checks import listed
from cat_gym.io.answer_files import Responses, read_answers
from cat_gym.io.storage import PathLike
from cat_gym.io.tables import name_key, notice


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
    responses = read_answers(path, None if known is None else known.item_names, id_column, ignore, encoding, sheet)
    return responses if known is None else _in_bank_order(responses, known, str(path))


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
