"""What each step of a test costs."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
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
        """No test of so many steps costs more: the dearest items, or wasted steps, and the dearest passages."""
        dearest = np.sort(np.append(self.items, np.full(steps, self.wasted_step)))[-steps:]
        return float(dearest.sum() + np.sort(self.passages.costs)[-steps:].sum())

    def spaces(self, task: "Task") -> dict[str, spaces.Space]:
        shapes = {"cost_share": self.items.shape, "spent_share": (1,)}
        return {key: spaces.Box(0, 1, shape, np.float32) for key, shape in shapes.items()}

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        prices = np.broadcast_to(self.of_all(state.open_passage), state.given.shape)
        amounts = {"cost_share": prices, "spent_share": state.spent[:, None]}
        return {key: np.minimum(each / task.referee.most_cost, 1).astype(np.float32) for key, each in amounts.items()}

    def _keep(self, task: "Task", state: State, trail: Trail) -> State:
        # Not a matrix product, whose rounding would depend on the other tests of the batch.
        spent = (state.given * self.items).sum(axis=1)
        spent += (state.entered * self.passages.costs[:-1]).sum(axis=1) if self.passages else 0
        wasted = np.minimum((state.steps - state.items_given) * self.wasted_step, task.referee.most_cost - spent)
        return state._replace(spent=spent + wasted.clip(0))

    def _outcome(self, state: State, row: int) -> dict[str, Any]:
        return {"spent": float(state.spent[row])}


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
