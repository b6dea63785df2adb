"""A shallow search over items and their answers, on a learned cost to come."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule

from cat_gym.agents.any_bank.arrays import CHANCE, FINISH, PRICE, Described, Tests
from cat_gym.agents.any_bank.network import PlannerNetwork
from cat_gym.agents.any_bank.reading import Reader, check_served
from cat_gym.agents.planner import PlanningPolicy, as_task
from cat_gym.checks import whole_number
from cat_gym.episode.batch import Observation
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.task import Task
from cat_gym.per_bank import PerBank

_WIDTHS_UP_TO_ITEMS = {16: (5, 3, 2), 64: (6, 3)}
_WIDTHS_ON_MORE = (5,)
_NEGLIGIBLE = 1e-3  # an answer that goes on less often than this is not followed
_ITEMS_AT_ONCE = 8_192


class Searched(NamedTuple):
    described: Described  # the states that were searched from
    places: np.ndarray  # (states, candidates): rows of `described.items`, or −1
    costs: np.ndarray  # (states, candidates): the expected cost to come if that item is next, or infinity
    to_come: np.ndarray  # (states, candidates, 2): after a wrong answer and a right one, unless that ends the test


class PlannerPolicy(PlanningPolicy):
    """Lists the items that its network likes best, and gives the one whose price and cost to come are least.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param task: the `Task` to serve, or its values. The weights do not depend on it.
    :param width: of the layers that describe a passage.
    :param widths: how many items a choice searches at each depth; by default fewer levels on a larger bank.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        task: Task | dict[str, Any],
        width: int = 64,
        widths: Sequence[int] | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.width = whole_number(width, "width", 4, 1_024)
        self.widths = widths and [whole_number(each, "each of widths", 1, 64) for each in widths]
        self.network = PlannerNetwork(width)
        self._serve(as_task(task))
        self._make_optimizer(lr_schedule)

    def _serve(self, task: Task) -> None:
        check_served(task)
        self.describer = Reader(task)
        self._per_bank = (
            PerBank(self.for_task, task) if isinstance(task, TaskFamily) and not task.bank.is_probit else None
        )

    def _network_arguments(self) -> dict[str, Any]:
        return {"width": self.width, "widths": self.widths}

    def scores(self, observation: Observation) -> np.ndarray:
        """Minus the expected cost to come for the items that were searched, and −∞ for the others.

        :param observation: the env's dict observation, with a batch axis.
        """
        return super().scores(observation) if self._per_bank is None else self._per_bank.scores(observation)

    def _candidate_scores(self, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
        people, items = observation["action_mask"].shape
        usual = next((widths for most, widths in _WIDTHS_UP_TO_ITEMS.items() if items <= most), _WIDTHS_ON_MORE)
        step, parts = max(_ITEMS_AT_ONCE // items // 8, 1), []
        for start in range(0, people, step):
            tests, unit = self.describer.tests({key: rows[start : start + step] for key, rows in observation.items()})
            found = self.search(self.describer, tests, self.widths or usual)
            parts.append((items_of(found), -found.costs * unit[:, None]))
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    @torch.no_grad()
    def search(self, reader: Reader, tests: Tests, widths: Sequence[int], rng: Any = None) -> Searched:
        """Expectimax from each test.

        :param reader: of the tests' task.
        :param tests: what it has read.
        :param widths: how many items to try at each depth.
        :param rng: a NumPy generator, to draw the first items by their logits, and not take the best.
        """
        roots = np.arange(len(tests.mask))
        return self._search(reader, tests, roots, np.zeros((len(roots), 0), np.int64), widths, rng)

    def _search(
        self, reader: Reader, tests: Tests, roots: np.ndarray, paths: np.ndarray, widths: Sequence[int], rng: Any = None
    ) -> Searched:
        described = reader.describe(tests, roots, paths)
        logits = self.network(described)[1].cpu().numpy()
        places = _best_places(described, logits if rng is None else logits + rng.gumbel(size=len(logits)), widths[0])
        outlook = np.vstack([described.outlook, np.zeros(4, np.float32)])[places]
        going_on = np.stack([1 - outlook[..., CHANCE], outlook[..., CHANCE]], axis=2) * (1 - outlook[..., FINISH:])
        state, candidate, is_right = np.nonzero((going_on > _NEGLIGIBLE) & (places >= 0)[..., None])
        to_come = np.zeros(going_on.shape, np.float32)
        if len(state):
            steps = (described.item_numbers[places[state, candidate]] + 1) * (2 * is_right - 1)
            later = (roots[state], np.column_stack([paths[state], steps]))
            if len(widths) == 1:
                values = self.network(reader.describe(tests, *later), with_logits=False)[0].cpu().numpy()
            else:
                deeper = self._search(reader, tests, *later, widths[1:])
                values = np.minimum(deeper.costs.min(axis=1), deeper.described.bounds[:, 0])
            to_come[state, candidate, is_right] = values
        costs = np.where(places >= 0, outlook[..., PRICE] + (going_on * to_come).sum(axis=2), np.inf)
        return Searched(described, places, costs, to_come)


def items_of(found: Searched) -> np.ndarray:
    """(states, candidates): their numbers in the bank, or −1."""
    return np.append(found.described.item_numbers, -1)[found.places]


def _best_places(described: Described, logits: np.ndarray, count: int) -> np.ndarray:
    ends = np.append(0, described.group_sizes.cumsum())[described.state_sizes.cumsum()]
    sizes = np.diff(ends, prepend=0)
    columns = np.arange(max(sizes.max(), count))
    places = np.where(columns < sizes[:, None], (ends - sizes)[:, None] + columns, -1)
    return np.take_along_axis(places, np.append(-logits, np.inf)[places].argsort(axis=1)[:, :count], axis=1)
