"""Which loadings are free: all of them, a bifactor layout, a factor for each group, or a user's pattern."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cat_gym.bank.item_bank import check_size
from cat_gym.bank.matching import match_names
from cat_gym.checks import finite_array, listed, whole_number
from cat_gym.io.storage import PathLike
from cat_gym.io.tables import Table, is_missing, name_key, notice, parse_number, read_table

_MAX_BYTES = 16 << 20
_SIGNS = {"": 1.0, "+": 1.0, "-": -1.0}
_NO_GROUP = {"general", "none"}


class Structure(NamedTuple):
    kind: str
    free: np.ndarray  # (items, factors) booleans
    factor_names: list[str] | None = None
    groups: list[str] | None = None
    signs: np.ndarray | None = None  # (items, factors): -1 where the user says that an item is reversed


def make_structure(
    items: Sequence[str],
    factors: int | None,
    groups: Any,
    pattern: Any,
    encoding: str | None,
    correlated: bool,
    sparse: bool,
) -> Structure:
    if factors is not None:
        check_size(len(items), whole_number(factors, "factors", 1))
    if groups is not None and pattern is not None:
        raise ValueError("give groups or a pattern, not both")
    if sparse and (factors is None or groups is not None or pattern is not None):
        raise ValueError("a sparse fit finds its own pattern: give it the most factors (--factors), and no structure")
    if groups is not None:
        structure = _from_groups(items, groups, encoding, correlated)
    elif pattern is not None:
        structure = _from_pattern(items, pattern, encoding)
    else:
        structure = Structure("sparse" if sparse else "exploratory", np.ones((len(items), factors or 1), bool))
    count = structure.free.shape[1]
    check_size(len(items), count)
    names = structure.factor_names or [str(factor + 1) for factor in range(count)]
    if factors not in (None, count):
        hint = (
            "; an item whose group is blank loads on the general factor alone" if structure.kind == "bifactor" else ""
        )
        raise ValueError(f"factors is {factors}, but the structure has {count} ({listed(names)}){hint}")
    if len(items) < 2 * count + 1:
        raise ValueError(f"{len(items)} items cannot identify {count} factor(s): at least {2 * count + 1} are needed")
    if thin := [name for name, size in zip(names, structure.free.sum(axis=0), strict=True) if size < 2]:
        raise ValueError(f"a factor needs at least two items, and these have fewer: {listed(thin)}")
    if correlated:
        _check_correlated(structure, names)
    return structure


def _check_correlated(structure: Structure, names: list[str]) -> None:
    if len(names) == 1 or structure.kind == "exploratory":
        raise ValueError(
            "correlated needs two or more factors with zeros to tell them apart: groups, a pattern or sparse"
        )
    if structure.kind != "sparse" and (nested := nested_factors(structure.free)).any():
        inner, outer = np.argwhere(nested)[0]
        raise ValueError(
            f"every item of factor {names[inner]} also loads on {names[outer]}, so their correlation cannot be told "
            "from the loadings: leave out correlated, or fix more loadings at zero"
        )


def nested_factors(free: np.ndarray) -> np.ndarray:
    """(factors, factors): whether every item of factor a also loads on another factor b."""
    return ~(free.T @ ~free) & ~np.eye(free.shape[1], dtype=bool)


def _item_table(path: PathLike, items: Sequence[str], encoding: str | None) -> tuple[Table, int, dict[int, int]]:
    """The table, its column of item names, and the row of each item that it lists."""
    table = read_table(
        path,
        lambda cells: "item" in map(name_key, cells),
        encoding=encoding,
        sheet_advice="save this table in a file of its own",
        max_bytes=_MAX_BYTES,
    )
    column = table.find("item") or 0
    names = table.columns[column].cells()
    table.refuse_items(
        [name for name, count in Counter(names).items() if name and count > 1],
        "these items have several rows. Keep one each; an item on several factors needs a --pattern",
    )
    return table, column, _matched(items, names, table.source)


def _matched(items: Sequence[str], names: Sequence[str], source: str) -> dict[int, int]:
    rows = match_names(items, names, source)
    if unknown := sorted(set(range(len(names))) - set(rows.values())):
        raise ValueError(f"{source} names items that the answers lack: {listed(names[row] for row in unknown)}")
    return rows


def _from_groups(items: Sequence[str], groups: Any, encoding: str | None, correlated: bool) -> Structure:
    signs = np.ones((len(items), 1))
    if isinstance(groups, str | os.PathLike):
        table, item_column, rows = _item_table(groups, items, encoding)
        if (column := table.find("group", "scale")) is None:
            raise ValueError(f"{table.source} needs the columns 'item' and 'group'; it has {listed(table.header)}")
        labels, sign_column = table.columns[column].cells(), table.find("sign")
        if sign_column is not None:
            signs[list(rows), 0] = _signs(table, sign_column)[list(rows.values())]
        read = (item_column, column, sign_column)
        if unused := [title for place, title in enumerate(table.header) if title and place not in read]:
            notice(f"{table.source}: these columns were not used: {listed(unused)}")
    elif isinstance(groups, Mapping):
        rows, labels = _matched(items, list(map(str, groups)), "groups"), list(groups.values())
    elif len(groups) == len(items):
        rows, labels = {item: item for item in range(len(items))}, list(groups)
    else:
        raise ValueError(f"groups must have one entry for each of the {len(items)} items, not {len(groups)}")
    if not correlated and (unlisted := [name for item, name in enumerate(items) if item not in rows]):
        notice(f"these items have no group, and load on the general factor alone: {listed(unlisted)}")
    texts = [
        "" if item not in rows or labels[rows[item]] is None else str(labels[rows[item]]) for item in range(len(items))
    ]
    spellings: dict[str, str] = {}
    of_item = [
        "" if is_missing(text) or name_key(text) in _NO_GROUP else spellings.setdefault(name_key(text), text)
        for text in texts
    ]
    if correlated and (loose := [name for name, group in zip(items, of_item, strict=True) if not group]):
        raise ValueError(f"with correlated there is no general factor, so these items need a group: {listed(loose)}")
    if not (names := list(spellings.values())):
        raise ValueError("no item has a group, so there is no bifactor model to fit")
    free = np.array([[True, *(group == name for name in names)] for group in of_item])
    if correlated:
        return Structure("groups", free[:, 1:], names, of_item, free[:, 1:] * signs)
    return Structure("bifactor", free, ["general", *names], of_item, free * signs)


def _signs(table: Table, column: int) -> np.ndarray:
    signs = table.columns[column].mapped(lambda text: _SIGNS.get(text, parse_number(text)), float)
    if (wrong := np.abs(signs) != 1).any():
        raise table.fault(int(wrong.argmax()), column, "must be 1, or -1 for a reversed item")
    return signs


def _from_pattern(items: Sequence[str], pattern: Any, encoding: str | None) -> Structure:
    names = None
    if isinstance(pattern, str | os.PathLike):
        table, item_column, rows = _item_table(pattern, items, encoding)
        table.refuse_items([name for item, name in enumerate(items) if item not in rows], "these items have no row")
        places = [place for place, title in enumerate(table.header) if place != item_column and title]
        labels = [
            place
            for place in places
            if all(not text or np.isnan(_pattern_entry(text)) for text in table.columns[place].texts)
        ]
        if labels:
            notice(
                f"{table.source}: these columns hold no 0 or 1, and were not used: "
                f"{listed(table.header[place] for place in labels)}"
            )
        places = [place for place in places if place not in labels]
        columns = [table.columns[place].mapped(_pattern_entry, float) for place in places]
        for place, values in zip(places, columns, strict=True):
            if np.isnan(values).any():
                raise table.fault(int(np.isnan(values).argmax()), place, "must be 1 (free), -1 (reversed) or 0 (fixed)")
        pattern = np.array(columns).reshape(len(places), len(table.rows)).T[[rows[item] for item in range(len(items))]]
        names = [table.header[place].removeprefix("loading_") for place in places]
    pattern = finite_array(pattern, "pattern", (len(items), None))
    if not np.isin(pattern, (-1, 0, 1)).all():
        raise ValueError(
            "pattern must hold 1 for a free loading, -1 for a reversed item's, and 0 for one fixed at zero"
        )
    free = pattern != 0
    if not free.all() and len(np.unique(free, axis=1).T) < free.shape[1]:
        raise ValueError("two factors of the pattern have the same items, so they cannot be told apart")
    return Structure("exploratory" if free.all() else "pattern", free, names, signs=pattern)


def _pattern_entry(text: str) -> float:
    value = {"": 0.0, "false": 0.0, "true": 1.0}.get(text.casefold(), parse_number(text))
    return value if value in (-1.0, 0.0, 1.0) else np.nan
