"""What runs at the bottom of a copied env: a test of the person whom we choose, or of one who is half-way."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from cat_gym.agent_interface import with_history_rows
from cat_gym.episode.batch import EpisodeBatch, Observation, StepResult
from cat_gym.episode.cohort_batch import CohortBatch
from cat_gym.episode.task import Task
from cat_gym.evaluation.sample import Sample
from cat_gym.wrapping.copies import LimitedBatch


class NextItem(Exception):
    """Carries the next item of a live test out through the wrappers, since its answer is not known yet."""


class StandIn(LimitedBatch):
    def __init__(self, task: Task, history_rows: int) -> None:
        super().__init__(task, history_rows)
        self.person: tuple[Any, ...] = (np.ones(task.bank.n_items, np.int8), 0)  # the last arguments of `begin`
        self.masked_by_wrappers: Callable[[], np.ndarray] = lambda: self.verdict.mask[0]
        self.own_reward, self.over, self.had_options = 0.0, False, False
        self.forget_test()

    def forget_test(self) -> None:
        self.items: list[int] = []
        self.own_item: Callable[[], int] | None = None  # for an agent that chooses items, not the wrappers' actions
        self.on_arrival: Callable[[Any], np.ndarray] | None = None  # from the agent's action, the mask that binds it

    def expect(self, sample: Sample, who: int) -> None:
        """The next test is this person's. Its last `info` says who that was, as the env's does."""
        self.person, ids = sample.tests_of(who), self.task.population.ids if sample.traits is None else []
        self._identities[0] = {"examinee": ids.index(sample.ids[who])} if ids else {}
        self._identities[0] |= {} if sample.traits is None else {"theta": sample.traits[who].copy()}

    def begin_next(self, rows: np.ndarray, options: Any = None) -> None:
        if self.items:
            raise ValueError("a wrapper resets the env in the middle of a test, so the test cannot be scored")
        self.begin(rows, self.person[0][None], *self.person[1:])
        self.own_reward, self.over, self.had_options = 0.0, False, bool(options and options[0])

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        return self._give(self._item(actions))

    def _item(self, action: Any) -> int:
        """An item that a wrapper masks wastes the step, as one that the env masks does, unless a wrapper gave it."""
        if self.on_arrival is not None:
            self.verdict.mask[0], self.on_arrival = self.on_arrival(action), None
        return np.asarray(action if self.own_item is None else self.own_item()).item()

    def _give(self, item: int) -> StepResult:
        self.items.append(item if self.verdict.mask[0, self.checked_items(item, 1)[0]] else -1)
        result = super().step(self.all_rows, item)
        self.own_reward += result.reward[0]
        self.over = bool(result.terminated[0] or result.truncated[0])
        return result

    def observe(self, rows: np.ndarray | int) -> Observation:
        return with_history_rows(self.plain_observation(), self.history_rows)

    def plain_observation(self) -> Observation:
        return EpisodeBatch.observe(self, 0)


class CohortStandIn(StandIn, CohortBatch):
    """Wrappers meet a whole cohort as one episode, as they do in training."""

    on_test_end: Callable[[], bool]  # says whether anyone is left

    def begin_next(self, rows: np.ndarray, options: Any = None) -> None:
        self._forget_cohorts(rows)
        super().begin_next(rows, options)

    def _call_next(self, rows: np.ndarray) -> None:
        if len(rows):
            self.over = True
            if self.on_test_end():
                self.items = []
                self.begin(rows, self.person[0][None], *self.person[1:])
            else:  # only a part of the cohort was asked for
                self.state.tests[rows], self.verdict.mask[rows] = self.task.people_an_episode, False


class ScriptedStandIn(StandIn):
    """Goes through the answers of a test in progress, whatever is chosen, and then tells what is chosen next."""

    def follow(self, observation: Observation) -> None:
        if "history" not in observation:
            raise ValueError(
                "observation='answers' does not tell the order of a test under way, which wrappers and a recurrent "
                "agent need"
            )
        if self.task.cohort:
            raise ValueError(
                "wrappers and a recurrent agent need a whole episode, and a cohort's cannot be gone through again"
            )
        self.last, answers = observation, observation["responses"]
        self.person = (np.where(answers == 0, 1, answers), 0)
        left, self.script = np.flatnonzero(answers).tolist(), []
        for row in observation["history"][: len(left)]:  # only the history knows the order
            distance = np.abs(self._tuples[np.maximum(answers[left], 0), left] - row).sum(axis=1)
            self.script.append(left.pop(int(distance.argmin())))

    @property
    def _is_through(self) -> bool:
        return self.state.steps[0] == len(self.script)

    def _judge(self, rows: np.ndarray) -> None:
        super()._judge(rows)
        if self._is_through:
            self.verdict.mask[0] = self.last["action_mask"] > 0  # an observation does not say when items were skipped
        else:
            self.verdict.mask[0, self.script[self.state.steps[0]]] = True

    def ended(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whoever asks for another item has decided that the test goes on."""
        return np.zeros(1, bool), np.zeros(1, bool)

    def plain_observation(self) -> Observation:
        return copy.deepcopy(self.last) if self._is_through else super().plain_observation()

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        if not self._is_through:
            if self.on_arrival is not None:
                self.on_arrival(actions)  # which learns whether actions are items
            self.on_arrival = None
            return self._give(self.script[self.state.steps[0]])
        if not self.verdict.mask[0, item := self._item(actions)]:
            raise ValueError(f"the agent chose item {item}, which the env or a wrapper masks")
        raise NextItem(item)
