"""What an observation shows beside the answers: the posterior, the steps left, and the bank's own numbers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from cat_gym.episode.item_tables import MOST_COST
from cat_gym.episode.parts import Part
from cat_gym.episode.state import State

if TYPE_CHECKING:
    from cat_gym.episode.task import Task

OBSERVATIONS = ("posterior", "answers", "bank")
HIDDEN_WITH_ANSWERS = ("gain", "history", "pass_chance", "posterior_cov", "posterior_mean", "psi")
BOUND = 1e6  # beyond any value that a bank within its limits can give


class StepsLeft(Part):
    needs = ()

    def __init__(self, max_items: int) -> None:
        self.max_items = max_items

    def spaces(self, task: "Task") -> dict[str, Space]:
        return {"steps_left": spaces.Box(0, self.max_items, (1,), np.float32)}

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        return {"steps_left": self.max_items - state.steps[:, None]}

    def _recall(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        left = observation.get("steps_left")
        return {} if left is None else {"steps": self.max_items - left[:, 0].astype(int)}


def listed_passages(passage: np.ndarray, passage_costs: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """One bank's rows of `BankNumbers`, as `Task` takes them: each passage's items and the cost of its text."""
    members = (np.flatnonzero(passage == number) for number in range(int(passage.max()) + 1))
    return [(items, passage_costs[items[0]]) for items in members]


class BankNumbers(NamedTuple):
    """What differs between the banks of a family, with a row for each bank. These are keys of the observation."""

    loadings: np.ndarray  # (banks, items, factors)
    intercepts: np.ndarray  # (banks, items), with one more axis if items have several
    threshold: np.ndarray  # (banks, 1)
    item_costs: np.ndarray  # (banks, items)
    passage: np.ndarray  # (banks, items): the number of each item's passage, or −1
    passage_costs: np.ndarray  # (banks, items): of each item's text, or 0
    lower: Any = None  # (banks, items), unless every item is two-parameter
    upper: Any = None

    @classmethod
    def of(cls, task: "Task") -> "BankNumbers":
        bank, passages = task.bank, task.passages
        prices = (task.referee.prices.items, passages.of_item, passages.costs[passages.of_item])
        asymptotes = () if bank.is_two_parameter else (bank.lower, bank.upper)
        return cls(
            *(np.array([each]) for each in (bank.loadings, bank.intercepts, [task.threshold], *prices, *asymptotes))
        )

    def as_keys(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in self._asdict().items() if values is not None}

    def arguments(self, task: "Task") -> dict[str, Any]:
        """What turns a task of the same kind into that of the first bank."""
        loadings, intercepts, threshold, costs, passage, entry, *asymptotes = (
            values[0] for values in self.as_keys().values()
        )
        numbers = {
            "loadings": loadings,
            "intercepts": intercepts,
            **dict(zip(("lower", "upper"), asymptotes, strict=False)),
        }
        return {
            "bank": task.bank.replace(**numbers, threshold=float(threshold[0])),
            "costs": None if task.costs is None else costs,
            "passages": listed_passages(passage, entry) or None,
            **({"threshold": float(threshold[0])} if task.referee.precision or task.fixed_length else {}),
        }


class ShownBank(Part):
    needs = ()

    def for_task(self, task: "Task") -> "ShownBank":
        if np.isnan(task.bank.intercepts).any() or task.bank.n_draws:
            raise ValueError(
                "observation='bank' has one place for each parameter, so it takes neither parameter draws nor items "
                "with different numbers of scores"
            )
        return self

    def spaces(self, task: "Task") -> dict[str, Space]:
        ranges = {"loadings": (-BOUND, BOUND), "intercepts": (-BOUND, BOUND), "passage": (-1, task.bank.n_items)}
        return {
            name: spaces.Box(*ranges.get(name, (0, MOST_COST)), values.shape[1:], np.float32)
            for name, values in task.numbers.as_keys().items()
        }

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        rows = np.zeros(len(state.steps), int) if state.bank is None else state.bank
        return {name: values.take(rows, axis=0) for name, values in task.numbers.as_keys().items()}
