"""What `best-rule` adds for the long run: it keeps to a shadow test under a blueprint, and pays tolls in a cohort."""

from typing import NamedTuple

import numpy as np

from cat_gym.baselines.shadow import ShadowTest, relative
from cat_gym.baselines.tolls import fitted_tolls, tolls_due
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task


class Steer(NamedTuple):
    """Each is (people, items). The best item's worth is 1."""

    allowed: np.ndarray
    worths: np.ndarray
    tolls: np.ndarray

    def listing(self) -> np.ndarray:
        """The scores by which candidates are chosen."""
        return np.where(self.allowed, self.worths - self.tolls, -1 - self.tolls.max(axis=1, keepdims=True))

    def charged(self, items: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The candidates' scores less their tolls, with the best at 1 again; and those tolls."""
        is_listed = items >= 0
        worths, tolls = (np.take_along_axis(each, items, axis=1) for each in (self.worths, self.tolls))
        tolls = tolls / worths.max(axis=1, keepdims=True, where=is_listed, initial=1e-3)
        net = scores - tolls
        return (1 + net - net.max(axis=1, keepdims=True, where=is_listed, initial=-1e9)).clip(-1) * is_listed, tolls


class Steering:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._shadow = ShadowTest(task) if task.blueprint else None
        self._tolls = fitted_tolls(task) if task.cohort else None

    def steer(self, observation: Observation, quick_scores: np.ndarray) -> Steer:
        allowed, worths = observation["action_mask"] > 0, quick_scores.clip(0)
        tolls = np.zeros(allowed.shape) if self._tolls is None else tolls_due(self._task, self._tolls, observation)
        if self._shadow is not None:
            allowed, doubts = self._shadow.safest_openers(observation, tolls)
            tolls += doubts
        # Tolls are shares of the best item of the mask; doubts alone, of the best opener.
        return Steer(allowed, relative(worths * allowed if self._tolls is None else worths), tolls)
