"""The optimal agent of a small bank, by dynamic programming over all sets of answers."""

from functools import cached_property

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.envs.tasks import stored_optima
from cat_gym.episode.batch import Observation
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.state import State, rows_of
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.per_bank import PerBank
from cat_gym.planning.exact import exact_cost
from cat_gym.planning.population import obstacle
from cat_gym.planning.states import Numbering, StateTable, state_count
from cat_gym.wrapping import plain_task

MOST_STATES = 5_000_000  # 14 right-or-wrong items have 4.8 million
_CHUNK = 1 << 15


class OptimalAgent(ScoringAgent):
    """What `solve` returns. `expected_cost` is the mean `cost` of its tests, which no agent can beat.

    :param task: the one that was solved.
    :param numbering: gives each set of answers its place in the next two arrays.
    :param chance: of each set of answers.
    :param weighted_costs: the least expected cost from each state, times its chance.
    """

    reads_item_features, reads_rules = False, True
    expected_cost: float

    def __init__(self, task: Task, numbering: Numbering, chance: np.ndarray, weighted_costs: np.ndarray) -> None:
        self.task, self._numbering, self._chance, self._weighted_costs = task, numbering, chance, weighted_costs
        self.made_for = task

    def scores(self, observation: Observation) -> np.ndarray:
        """Minus the expected `cost` of the whole test, if each item came next and the best ones after it.

        :param observation: the env's dict observation, with a batch axis.
        """
        responses = observation.get("responses")
        if responses is None or responses.shape[1] != self.task.bank.n_items:
            raise ValueError(f"the optimal agent needs the 'responses' of its {self.task.bank.n_items} items")
        states = self._numbering.states(responses)
        totals = _after_each_item(self.task, self._numbering, self._weighted_costs, states, responses == 0)
        return -totals / self._chance[states, None]


def _refusal(task: Task) -> str | None:
    if state_count(task) > MOST_STATES:
        return (
            f"its {task.bank.n_items:,} items have over {MOST_STATES:,} sets of answers; the limit allows 14 "
            "right-or-wrong items, or 8 with five categories"
        )
    return obstacle(task)


def is_solvable(env: EnvOrTask) -> bool:
    """Whether `solve` takes the task.

    :param env: an env or a `Task`.
    """
    try:
        return _refusal(plain_task(env, "solve")) is None
    except ValueError:
        return False


def solve(env: EnvOrTask) -> OptimalAgent:
    """The agent whose tests have the least expected `cost`, under any stop, costs, constraints and people.

    :param env: an env or a `Task` with at most 14 right-or-wrong items, or as many sets of answers, and 6 factors.
        On a family, each bank is solved when it is met, and `expected_cost` is as for `exact_cost`.
    """
    task = plain_task(env, "solve")
    if refusal := _refusal(task):
        raise ValueError(f"{task.bank.name} cannot be solved: {refusal}")
    if isinstance(task, TaskFamily):
        return _OptimalOnEachBank(task)  # type: ignore[return-value]
    agent = _solution(task)
    agent.expected_cost = exact_cost(agent, task)  # in the env itself, like any rival's
    return agent


class _OptimalOnEachBank(PerBank):
    reads_item_features, reads_rules = False, True

    def __init__(self, family: TaskFamily) -> None:
        super().__init__(_solution, family)
        self.task = family

    @cached_property
    def expected_cost(self) -> float:
        optima = stored_optima(self.task)
        return float(np.mean(optima)) if optima else exact_cost(self, self.task)


def _solution(task: Task) -> OptimalAgent:
    table = StateTable(task)
    # A test's expected cost times its state's chance, for each open passage; the last row is for none.
    weighted_costs = np.zeros((len(task.passages) + 1, len(table.chance)))
    lengths = table.numbering.lengths()
    for length in range(min(task.max_items, task.bank.n_items), -1, -1):
        layer = np.flatnonzero(lengths == length)
        for start in range(0, len(layer), _CHUNK):
            _settle(table, weighted_costs, layer[start : start + _CHUNK])
    return OptimalAgent(task, table.numbering, table.chance, weighted_costs)


def _after_each_item(
    task: Task, numbering: Numbering, weighted_costs: np.ndarray, states: np.ndarray, available: np.ndarray
) -> np.ndarray:
    totals = np.full(available.shape[::-1], np.inf)
    for item, passage in enumerate(task.passages.of_item):
        rows = np.flatnonzero(available[:, item])
        totals[item, rows] = weighted_costs[passage].take(numbering.children(states[rows], item)).sum(axis=0)
    return totals.T


def _settle(table: StateTable, weighted_costs: np.ndarray, states: np.ndarray) -> None:
    """Fill in states whose successors are known."""
    task, state = table.task, table.describe(states)
    totals = _after_each_item(task, table.numbering, weighted_costs, states, state.available)
    weighted_costs[:, states] = _best(task, state, table.chance[states], totals)
    for passage in range(len(task.passages)):
        inside = state.given[:, task.passages.of_item == passage]
        rows = np.flatnonzero(inside.any(axis=1) & ~inside.all(axis=1))  # elsewhere, open is the same as closed
        opened = rows_of(state, rows)._replace(open_passage=np.full(len(rows), passage))
        weighted_costs[passage, states[rows]] = _best(task, opened, table.chance[states[rows]], totals[rows])


def _best(task: Task, state: State, chance: np.ndarray, totals: np.ndarray) -> np.ndarray:
    referee = task.referee
    verdict = referee.judge(state)
    at_end = chance * referee.cost(state.variance, state.spent, verdict.success)
    return np.where(referee.is_over(state, verdict), at_end, np.where(verdict.mask, totals, np.inf).min(axis=1))
