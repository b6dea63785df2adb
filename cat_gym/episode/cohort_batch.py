"""A batch whose episodes are whole cohorts: when one person's test ends, the same step calls the next."""

from typing import Any, Self

import numpy as np

from cat_gym.episode.batch import OutcomeParts, StepResult
from cat_gym.episode.env_batch import EnvBatch, Options
from cat_gym.episode.examinees import ExamineeStream
from cat_gym.episode.rewards import cost_reward
from cat_gym.episode.task import Task


def env_batch(task: Task, slots: int, screens: bool = False) -> EnvBatch:
    """For a task with one bank."""
    return (CohortBatch if task.cohort else EnvBatch)(task, slots, screens)


class CohortBatch(EnvBatch):
    """A reward is the test's over the cohort's size, so that they add up to minus the mean cost."""

    def __init__(self, task: Task, slots: int, screens: bool = False) -> None:
        super().__init__(task, slots, screens)
        self._costs = np.zeros((slots, task.people_an_episode))
        self._steps, self._all_succeeded = np.zeros(slots, int), np.ones(slots, bool)
        self._latest = {
            "answer": np.zeros(slots, int),
            "test_ended": np.zeros(slots, bool),
            "test_cost": np.zeros(slots),
        }

    def begin_next(self, rows: np.ndarray, options: Options = None) -> None:
        """Start a new cohort, with every quota whole."""
        if any(options or ()):
            raise ValueError("a cohort takes no options at a reset; choose its people with people= or responses=")
        self._forget_cohorts(rows)
        super().begin_next(rows)

    def _forget_cohorts(self, rows: np.ndarray) -> None:
        self.state.uses[rows] = self.state.tests[rows] = self._costs[rows] = self._steps[rows] = 0
        self._all_succeeded[rows] = True

    def _call_next(self, rows: np.ndarray) -> None:
        super().begin_next(rows)

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        reward, is_over, _, masked = super().step(rows, actions)
        size, places = self._costs.shape[1], np.flatnonzero(is_over)
        self._steps[rows] += 1
        self._latest["answer"][rows] = self.state.responses[rows, np.ravel(actions)] * ~masked
        self._latest["test_ended"][rows], self._latest["test_cost"][rows] = is_over, self.cost(rows) * is_over
        while len(places):
            ended = rows[places]
            self._costs[ended, self.state.tests[ended] - 1] = self.cost(ended)
            self._all_succeeded[ended] &= self.verdict.success[ended]
            places = places[self.state.tests[ended] < size]
            self._call_next(rows[places])
            # Someone for whom no item is left costs as much as a test that has ended there.
            is_over[places] = ~self.verdict.mask[rows[places]].any(axis=1)
            places = places[is_over[places]]
            reward[places] -= self.cost(rows[places]) * (self.task.reward is cost_reward)
        return StepResult(reward / size, is_over, np.zeros_like(is_over), masked)

    def outcome_parts(self, rows: np.ndarray) -> OutcomeParts:
        columns = {"reason": np.full(len(rows), "cohort", object), "length": self._steps[rows]}
        columns |= {"is_success": self._all_succeeded[rows], "cost": self._costs[rows].mean(axis=1)}
        return columns, [{"test_costs": costs} for costs in self._costs[rows]]

    def step_infos(self) -> dict[str, np.ndarray]:
        return super().step_infos() | self._latest

    def steps(self) -> np.ndarray:
        return self._steps

    def taken(self, rows: np.ndarray) -> Self:
        """Those who come later are drawn anew, and never from the original's stream."""
        twin = super().taken(rows)
        vars(twin).update({name: vars(self)[name][rows] for name in ("_costs", "_steps", "_all_succeeded")})
        twin._latest = {key: values[rows] for key, values in self._latest.items()}
        twin.generators, twin._identities = [np.random.default_rng(0)] * len(rows), [{}] * len(rows)
        twin._streams = [ExamineeStream(self.task.population)] * len(rows)
        return twin
