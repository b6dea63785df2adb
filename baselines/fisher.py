"""The rules that use Fisher information at the posterior mean."""

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.items.exact import fisher_weights
from cat_gym.items.information import add_binary_information


class FisherRule(ScoringAgent):
    """Adds an item's Fisher information at the posterior mean to the posterior precision, and inverts.

    The score is the fall in the target block's log-determinant (`d-optimal`) or trace (`a-optimal`).
    """

    reads_item_features, _ignores_batch = False, True

    def __init__(self, task: Task, name: str) -> None:
        self.made_for, self.name = task, name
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

    reads_item_features, _ignores_batch = False, True

    def __init__(self, task: Task) -> None:
        self.made_for = task
        self._models = models = task.bank.models
        squares = (models.loadings[:, :, list(task.targets)] ** 2).sum(axis=2)
        self._scales, self._columns = (squares / len(squares)).astype(np.float32), None
        if set(task.bank.kinds) == {"binary"}:
            others = np.stack(np.broadcast_arrays(models.intercepts[..., 0], models.lower, models.upper), axis=1)
            self._columns = np.array(np.hstack([models.loadings.transpose(0, 2, 1), others]), np.float32, order="C")

    def scores(self, observation: Observation) -> np.ndarray:
        mean, models = observation["posterior_mean"], self._models
        if self._columns is None:
            draws = enumerate(self._scales)
            return sum(fisher_weights(models, mean.astype(float), draw) * scales for draw, scales in draws)  # type: ignore[return-value]
        total = np.zeros((len(mean), self._scales.shape[1]), np.float32)
        for columns, scales in zip(self._columns, self._scales, strict=True):
            add_binary_information(np.array(mean, np.float32, order="C"), columns, scales, models.logistic, total)
        return total
