"""Items that share a text, which is paid for on entry and closed once it is left."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from cat_gym.bank import ItemBank
from cat_gym.checks import real_number
from cat_gym.episode.item_tables import MOST_COST, read_passages
from cat_gym.episode.parts import Constraint
from cat_gym.episode.state import State, Trail
from cat_gym.frozen import Frozen

if TYPE_CHECKING:
    from cat_gym.episode.task import Task


class Passage(NamedTuple):
    """Items under one text.

    :param items: by number or name.
    :param cost: of reading the text, in the unit of the task's `costs`.
    """

    items: Iterable[int | str]
    cost: float = 0.0


PassageSource = Mapping[str, Any] | Iterable[Any] | str | os.PathLike


class Passages(Frozen, Constraint):
    """Passages are numbered in the order given; −1 stands for none."""

    needs = ()

    def __init__(self, bank: ItemBank, source: PassageSource | None) -> None:
        if isinstance(source, str | os.PathLike):
            source = read_passages(source, bank)
        if source is not None and not isinstance(source, Iterable):
            raise ValueError(f"passages takes a list or a dict of (items, cost), or a file, not {source!r}")
        entries = list(source.items() if isinstance(source, Mapping) else enumerate(() if source is None else source))
        self.names: list[str] = []
        self.of_item = np.full(bank.n_items, -1)
        self.costs = np.zeros(len(entries) + 1)  # the last is for items without a passage
        for number, (key, entry) in enumerate(entries):
            name, items, self.costs[number] = _checked(bank, key, entry)
            if (taken := self.of_item[items] >= 0).any():
                item = items[taken.argmax()]
                other = self.names[self.of_item[item]]
                raise ValueError(f"item {bank.item_names[item]} is in two passages, {other!r} and {name!r}")
            self.of_item[items] = number
            self.names.append(name)
        self._order = np.argsort(self.of_item, kind="stable")
        self._starts = np.searchsorted(self.of_item[self._order], np.arange(len(entries)))
        self._freeze()

    def __len__(self) -> int:
        return len(self.names)

    def entered(self, given: np.ndarray) -> np.ndarray:
        """(tests, passages): those of which an item was given."""
        if not self:
            return np.zeros((len(given), 0), bool)
        return np.logical_or.reduceat(given[:, self._order], self._starts, axis=1)

    def allowed(self, state: State) -> np.ndarray:
        """All but the items of the passages that were left."""
        entered = self.entered(state.given) if state.entered is None else state.entered
        return ~entered[:, self.of_item] | (self.of_item < 0) | (self.of_item == state.open_passage[:, None])

    def spaces(self, task: "Task") -> dict[str, Space]:
        return {"open_passage": spaces.MultiBinary(len(self.of_item))}

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        return {"open_passage": ((self.of_item == state.open_passage[:, None]) & (self.of_item >= 0)).view(np.int8)}

    def _keep(self, task: "Task", state: State, trail: Trail) -> State:
        """A skipped item's text was read, so it is entered and paid for."""
        open_passage = np.where(trail.last_item >= 0, self.of_item[trail.last_item], -1)
        return state._replace(entered=self.entered(trail.shown), open_passage=open_passage)

    def _recall(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        is_open = observation["open_passage"] > 0  # any of its items stands for the last
        return {"last_item": np.where(is_open.any(axis=1), is_open.argmax(axis=1), -1)}

    def entry_costs(self, items: Any, open_passage: np.ndarray) -> np.ndarray:
        """What each of `items` adds for its text. The arguments broadcast."""
        passage = self.of_item[items]
        return self.costs[passage] * (passage != open_passage)

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "items": np.flatnonzero(self.of_item == number).tolist(), "cost": float(self.costs[number])}
            for number, name in enumerate(self.names)
        ]


def _checked(bank: ItemBank, key: Any, entry: Any) -> tuple[str, list[int], float]:
    name, items, cost = str(key), entry, 0.0
    if isinstance(entry, Mapping):
        if "items" not in entry or not set(entry) <= {"name", "items", "cost"}:
            raise ValueError(f"passage {name!r} takes 'items', 'cost' and 'name', not {list(entry)}")
        name, items, cost = str(entry.get("name", key)), entry["items"], entry.get("cost", 0.0)
    elif isinstance(entry, tuple | list) and len(entry) == 2 and _is_list(entry[0]):
        items, cost = entry
    indices = sorted({bank.item_index(item) for item in items}) if _is_list(items) else []
    if not indices:
        raise ValueError(f"passage {name!r} must be (items, cost) with at least one item, not {entry!r}")
    return name, indices, real_number(cost, f"the cost of passage {name!r}", allow_zero=True, high=MOST_COST)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
