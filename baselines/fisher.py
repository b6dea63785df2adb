"""The rules that use Fisher information at the posterior mean."""

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.items.exact import fisher_weights
from cat_gym.items.information import binary_fisher_weights


class FisherRule(ScoringAgent):
    """Adds an item's Fisher information at the posterior mean to the posterior precision, and inverts.

    The score is the fall in the target block's log-determinant (`d-optimal`) or trace (`a-optimal`).
    """

    reads_item_features = False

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

    reads_item_features = False

    def __init__(self, task: Task) -> None:
        self._models = models = task.bank.models
        self._squares = (models.loadings[:, :, list(task.targets)] ** 2).sum(axis=2).astype(np.float32)
        self._right_or_wrong = set(task.bank.kinds) == {"binary"}

    def scores(self, observation: Observation) -> np.ndarray:
        mean, sets = observation["posterior_mean"], len(self._squares)
        total = self._weights(mean, 0) * (self._squares[0] / sets)
        for draw in range(1, sets):
            total += self._weights(mean, draw) * (self._squares[draw] / sets)
        return total

    def _weights(self, mean: np.ndarray, draw: int) -> np.ndarray:
        models = self._models
        if not self._right_or_wrong:
            return fisher_weights(models, mean.astype(float), draw)
        arrays = (mean, models.loadings[draw].T, models.intercepts[draw, :, 0], models.lower[draw], models.upper)
        mean, loadings, intercepts, lower, upper = (array.astype(np.float32) for array in arrays)
        return binary_fisher_weights(np.dot(mean, loadings) + intercepts, lower, upper, models.logistic)
