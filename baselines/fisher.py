"""The rules that use Fisher information at the posterior mean."""

import numpy as np

from cat_gym.choice import ScoringAgent
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.items.exact import fisher_weights


class FisherRule(ScoringAgent):
    """Adds an item's Fisher information at the posterior mean to the posterior precision, and inverts.

    The score is the fall in the target block's log-determinant (`d-optimal`) or trace (`a-optimal`).
    """

    def __init__(self, task: Task, name: str) -> None:
        self.name = name
        self._targets = list(task.targets)
        self._models = task.bank.models

    def scores(self, observation: Observation) -> np.ndarray:
        mean, cov = observation["posterior_mean"].astype(float), observation["posterior_cov"].astype(float)
        target_precision = np.linalg.inv(cov[:, self._targets][:, :, self._targets])
        total = np.zeros(observation["action_mask"].shape)
        for draw, loadings in enumerate(self._models.loadings):
            information = fisher_weights(self._models, mean, draw)
            cross = loadings @ cov
            shrink = information / (1 + information * (cross * loadings).sum(axis=2))
            on_targets = cross[:, :, self._targets]
            if self.name == "a-optimal":
                total += shrink * (on_targets**2).sum(axis=2)
            else:
                share = shrink * ((on_targets @ target_precision) * on_targets).sum(axis=2)
                total -= np.log1p(-np.minimum(share, 1 - 1e-12))
        return total / len(self._models.loadings)


class MaxInformationRule(ScoringAgent):
    """An item's Fisher information at the posterior mean, summed over the targets."""

    def __init__(self, task: Task) -> None:
        self._models = task.bank.models
        self._squares = (self._models.loadings[:, :, list(task.targets)] ** 2).sum(axis=2)

    def scores(self, observation: Observation) -> np.ndarray:
        mean = observation["posterior_mean"].astype(float)
        total = np.zeros(observation["action_mask"].shape)
        for draw, squares in enumerate(self._squares):
            total += fisher_weights(self._models, mean, draw) * squares
        return total / len(self._squares)
