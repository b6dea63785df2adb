"""What `best-rule` pays in a cohort for the use of an item that later people will want."""

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.baselines.demand import demands, kept_by_task, removed_variance, without_quotas
from cat_gym.baselines.shadow import ShadowTest, relative
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task

# Tuned on validation examinees of `Cohort`. At a power of 2, an item is worth its information.
POWER = 2.0
PACE = 0.3
_FIRST_STEP, _LAST_STEP = 0.5, 0.06  # of the ascent, in mean worths of a best item


def worths(task: Task, observation: Observation) -> np.ndarray:
    """(people, items): on one scale for all steps, so that the first ones, which gain most, spend no more."""
    variance = task.target_variances(observation["posterior_cov"]).mean(axis=1, keepdims=True)
    return removed_variance(task, observation) / variance.clip(1e-12) ** POWER


class _Buyer(ScoringAgent):
    def __init__(self, task: Task) -> None:
        self._task, self._shadow = task, task.blueprint and ShadowTest(task)
        self.tolls, self.best_worths = np.zeros(task.bank.n_items), list[float]()

    def scores(self, observation: Observation) -> np.ndarray:
        found = worths(self._task, observation)
        best = found.max(axis=1, keepdims=True).clip(1e-30)
        self.best_worths += best[:, 0].tolist()
        if self._shadow:
            return self._shadow.ranked(observation, self.tolls / best)
        return relative(found / self._task.referee.prices.items) - self.tolls / best


@kept_by_task
def fitted_tolls(task: Task) -> np.ndarray:
    """Dual ascent: an item's toll rises while people ask for it more often than its quota allows."""
    assert task.cohort is not None
    free, supply, unit = without_quotas(task), task.cohort.uses / task.cohort.size, 0.0
    buyer = _Buyer(free)
    for done, demand in demands(buyer, free) if supply < 1 else ():
        unit, buyer.best_worths = unit or float(np.mean(buyer.best_worths)), []
        step = unit * _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** done
        buyer.tolls = np.maximum(buyer.tolls + step * (demand - supply), 0)
    return buyer.tolls


def tolls_due(task: Task, tolls: np.ndarray, observation: Observation) -> np.ndarray:
    """(people, items), as a share of the best allowed item's worth. One that is going too fast costs more."""
    assert task.cohort is not None
    left, people = observation["uses_left"], observation["people_left"] + 1
    ahead = left.clip(1e-3) / (task.cohort.uses * people / task.cohort.size)
    due = tolls * ahead**-PACE * (left < people) * (observation["action_mask"] > 0)
    return due / worths(task, observation).max(axis=1, keepdims=True).clip(1e-30)
