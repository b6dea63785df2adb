"""Files that give items their costs or their passages, by item name."""

import os
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import listed

if TYPE_CHECKING:
    from cat_gym.io.tables import Table

MOST_COST = 1e12
_ITEM, _PASSAGE, _COST = ("item", "name", "item_name", "id"), ("passage", "testlet"), ("cost", "seconds", "time")


def read_costs(path: str | os.PathLike, bank: ItemBank) -> dict[int, float]:
    """From the columns `item` and `cost`."""
    table, items, (column,) = _read(path, bank, _COST)
    costs = table.numbers(column)
    if (costs <= 0).any():
        raise table.fault(int((costs <= 0).argmax()), column, "is not above 0")
    return dict(zip(items, costs.tolist(), strict=True))


def read_passages(path: str | os.PathLike, bank: ItemBank) -> dict[str, dict[str, Any]]:
    """From the columns `item`, `passage` and `cost`. A passage's cost is on one of its rows, or the same on several."""
    from cat_gym.io.tables import is_missing

    table, items, (name_column, cost_column) = _read(path, bank, _PASSAGE, ("passage_cost", "entry_cost", *_COST))
    costs = table.numbers(cost_column, allow_missing=True).tolist()
    passages: dict[str, dict[str, Any]] = {}
    for row, (item, name, cost) in enumerate(zip(items, table.columns[name_column].cells(), costs, strict=True)):
        if is_missing(name):
            if cost and not np.isnan(cost):
                raise table.fault(row, cost_column, "is a passage's cost, but the item has no passage")
            continue
        passage = passages.setdefault(name, {"items": []})
        passage["items"].append(item)
        if not np.isnan(cost) and passage.setdefault("cost", cost) != cost:
            raise table.fault(row, cost_column, f"is not the {passage['cost']:g} of this passage's earlier rows")
    table.refuse_items((name for name, passage in passages.items() if "cost" not in passage), "no cost is given for")
    if not passages:
        raise ValueError(f"{table.source} puts no item in a passage")
    return passages


def _read(path: str | os.PathLike, bank: ItemBank, *wanted: tuple[str, ...]) -> tuple["Table", list[int], list[int]]:
    """The table, each row's item, and the wanted columns."""
    from cat_gym.io.tables import name_key, notice, read_table

    def is_header(cells: Any) -> bool:
        return all({*map(name_key, names)} & {*map(name_key, cells)} for names in (_ITEM, *wanted))

    table = read_table(path, is_header, sheet_advice="save the one that is meant as a file of its own")
    columns = []
    for names in (_ITEM, *wanted):
        if (column := table.find(*names)) is None:
            raise ValueError(
                f"{table.source} needs a column called {' or '.join(names)}; it has {listed(table.header)}"
            )
        columns.append(column)
    if unused := [title or f"column {at + 1}" for at, title in enumerate(table.header) if at not in columns]:
        notice(f"{table.source}: these columns are not used: {listed(unused)}")
    cells, numbers = table.columns[columns[0]].cells(), {name: item for item, name in enumerate(bank.item_names)}
    table.refuse_items((repr(name) for name in cells if name not in numbers), f"{bank.name} has no item called")
    table.refuse_items((name for name, count in Counter(cells).items() if count > 1), "these items have several rows")
    return table, [numbers[name] for name in cells], columns[1:]
