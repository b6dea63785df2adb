"""What each step of a test costs."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import ArrayLike

from cat_gym.bank import ItemBank
from cat_gym.checks import finite_array, listed
from cat_gym.episode.constraints.passages import Passages
from cat_gym.episode.item_tables import MOST_COST, read_costs
from cat_gym.episode.parts import Part
from cat_gym.episode.state import State, Trail
from cat_gym.frozen import Frozen

if TYPE_CHECKING:
    from cat_gym.episode.task import Task

CostSource = ArrayLike | Mapping[Any, float] | str | os.PathLike


class Tariff(NamedTuple):
    """The prices of n tests: each has a row for every test, or one for all."""

    items: np.ndarray
    texts: np.ndarray  # of the passages, and last 0 for none
    wasted_step: Any
    most: Any  # that a test can cost


class Prices(Frozen, Part):
    """The costs of items and of entering passages. Without `costs`, an item costs 1."""

    needs = ()

    def __init__(self, bank: ItemBank, costs: CostSource | None, passages: Passages) -> None:
        self.items = np.ones(bank.n_items) if costs is None else _item_costs(bank, costs)
        self.passages = passages
        self.wasted_step = float(self.items.mean())
        self._freeze()

    def of(self, items: np.ndarray, open_passage: Any = None) -> np.ndarray:
        """What each test pays for its one of `items`."""
        return self.items[items] + (self.passages.entry_costs(items, open_passage) if self.passages else 0.0)

    def of_all(self, open_passage: np.ndarray) -> np.ndarray:
        """(tests, items): what each item would cost next. Without passages it is one row, which broadcasts."""
        return self.of(np.arange(len(self.items))[None], open_passage[:, None] if self.passages else None)

    def of_tests(self, given: np.ndarray) -> np.ndarray:
        """What tests that gave these items have spent. The order does not matter: no passage is entered twice."""
        return given @ self.items + self.passages.entered(given) @ self.passages.costs[:-1]

    def ceiling(self, steps: int) -> float:
        return float(self.ceilings(self.items[None], self.passages.costs[None], steps)[0])

    @staticmethod
    def ceilings(items: np.ndarray, texts: np.ndarray, steps: int) -> np.ndarray:
        """No test of so many steps costs more: the dearest items, or wasted steps, and the dearest passages."""
        dearest = np.sort(np.hstack([items, items.mean(axis=1, keepdims=True).repeat(steps, axis=1)]))[:, -steps:]
        return dearest.sum(axis=1) + np.sort(texts)[:, -steps:].sum(axis=1)

    def _tariff(self, task: "Task", state: State) -> Tariff:
        return Tariff(self.items[None], self.passages.costs[None], self.wasted_step, task.referee.most_cost)

    def spaces(self, task: "Task") -> dict[str, Space]:
        shapes = {"cost_share": self.items.shape, "spent_share": (1,)}
        return {key: spaces.Box(0, 1, shape, np.float32) for key, shape in shapes.items()}

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        items, texts, _, most = self._tariff(task, state)
        if self.passages:
            items = items + texts[:, self.passages.of_item] * (self.passages.of_item != state.open_passage[:, None])
        amounts = {"cost_share": np.broadcast_to(items, state.given.shape), "spent_share": state.spent[:, None]}
        return {key: np.minimum(each / np.reshape(most, (-1, 1)), 1) for key, each in amounts.items()}

    def _keep(self, task: "Task", state: State, trail: Trail) -> State:
        items, texts, wasted_step, most = self._tariff(task, state)
        # Not a matrix product, whose rounding would depend on the other tests of the batch.
        spent = (state.given * items).sum(axis=1)
        spent += (state.entered * texts[:, :-1]).sum(axis=1) if self.passages else 0
        wasted = np.minimum((state.steps - state.items_given) * wasted_step, most - spent)
        return state._replace(spent=spent + np.maximum(wasted, 0))

    def _outcome(self, state: State, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"spent": state.spent[rows]}


def _item_costs(bank: ItemBank, costs: Any) -> np.ndarray:
    if isinstance(costs, str | os.PathLike):
        costs = read_costs(costs, bank)
    if hasattr(costs, "items"):  # a dict, or a pandas series
        by_item = {bank.item_index(item): cost for item, cost in costs.items()}
        if len(by_item) < len(costs):
            raise ValueError("costs gives an item twice")
        if missing := [name for item, name in enumerate(bank.item_names) if item not in by_item]:
            raise ValueError(f"costs needs every item of the bank, but lacks {listed(missing)}")
        costs = [by_item[item] for item in range(bank.n_items)]
    values = finite_array(costs, "costs", (bank.n_items,), limit=MOST_COST)
    if (values <= 0).any():
        raise ValueError(f"costs must be above 0, but not so for {listed(np.array(bank.item_names)[values <= 0])}")
    return values
