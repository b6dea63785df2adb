"""The field's rules for a pool that must last. Both rank items by the variance that they remove."""

import zlib
from typing import Any

import numpy as np

from cat_gym.agent_interface import ScoringAgent, best_allowed
from cat_gym.baselines.demand import demands, kept_by_task, removed_variance, without_quotas
from cat_gym.baselines.shadow import relative
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task

# Tuned on validation examinees of `Cohort`.
QUOTA_POWER = 0.25
RATE_FACTOR = 1.6  # the quotas hold anyway, so the screen may let more through
STRATIFYING = 2.0


def _merits(task: Task, observation: Observation) -> np.ndarray:
    """Steep items are saved for late in a test, when less of them is wasted (Chang and Ying, 1999)."""
    ahead = 1 - np.count_nonzero(observation["responses"], axis=1, keepdims=True) / task.max_items
    steepness = np.linalg.norm(task.bank.loadings, axis=1).clip(0.05)
    return removed_variance(task, observation) * steepness ** (-STRATIFYING * ahead)


class PriorityIndex(ScoringAgent):
    """Cheng and Chang's (2009) maximum priority index: an item's merit, times the share of its quota that is left."""

    reads_rules = True

    def __init__(self, task: Task) -> None:
        self.task = self.made_for = task

    def scores(self, observation: Observation) -> np.ndarray:
        if not self.task.cohort:
            return removed_variance(self.task, observation)
        return _merits(self.task, observation) * (observation["uses_left"] / self.task.cohort.uses) ** QUOTA_POWER


def _screened(task: Task, observation: Observation, is_eligible: np.ndarray) -> np.ndarray:
    """The best eligible item comes first. If none is allowed, the best of the others does."""
    return relative(_merits(task, observation)) + 2 * is_eligible


class _Trial:
    """The same on single tests, whose draws it carries as its state."""

    def __init__(self, task: Task) -> None:
        self._task, self._rng, self.chances = task, np.random.default_rng(0), np.ones(task.bank.n_items)

    def predict(self, observation: Observation, state: Any = None, **_: Any) -> tuple[np.ndarray, np.ndarray]:
        drawn = self._rng.random(observation["action_mask"].shape) < self.chances
        state = drawn if state is None else np.where(observation["responses"].any(axis=1, keepdims=True), state, drawn)
        return best_allowed(_screened(self._task, observation, state), observation["action_mask"]), state


@kept_by_task
def fitted_chances(task: Task) -> np.ndarray:
    """Of being eligible, at which each item is given no more often than its quota allows."""
    assert task.cohort is not None
    trial, rate = _Trial(free := without_quotas(task)), RATE_FACTOR * task.cohort.uses / task.cohort.size
    for done, demand in demands(trial, free):
        trial.chances = np.minimum(trial.chances * (rate / demand.clip(rate / 3)) ** (1 - done) ** 2, 1)
    return trial.chances


class SympsonHetter(ScoringAgent):
    """Sympson and Hetter's (1985) rule: each item is eligible for a person with a chance that simulations have set."""

    reads_rules = True

    def __init__(self, task: Task, seed: int | None = None) -> None:
        self.task = self.made_for = task
        self._seed = int(np.random.default_rng(seed).integers(2**62))
        self.chances = fitted_chances(task) if task.cohort else np.ones(task.bank.n_items)

    def scores(self, observation: Observation) -> np.ndarray:
        if not self.task.cohort:
            return removed_variance(self.task, observation)
        # The pool as a person found it stays the same through their test, so it seeds their draws.
        found = np.hstack([observation["uses_left"] + (observation["responses"] != 0), observation["people_left"]])
        generators = [np.random.default_rng([self._seed, zlib.crc32(pool)]) for pool in found.astype(np.int32)]
        draws = np.array([rng.random(len(self.chances)) for rng in generators])
        return _screened(self.task, observation, draws < self.chances)
