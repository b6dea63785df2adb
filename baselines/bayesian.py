"""The rules that integrate over the posterior: the paper's four, `target-variance` and `min-variance`."""

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.baselines.criteria import CRITERIA, score_any_items, score_probit_items
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.features.priority import GAIN_POWER
from cat_gym.items.coding import distinct_rows
from cat_gym.numerics.threads import spread_rows
from cat_gym.posterior.cloud import Cloud

NUISANCE = ("drop", "marginalize", "keep")
# An item's removed variance counts in proportion to this power of the target's variance.
_VARIANCE_POWERS = {"target-variance": GAIN_POWER - 1, "min-variance": 0}
_OPEN = -2  # no answer has this code


class BayesianRule(ScoringAgent):
    """Rebuilds the posterior from the observation's `responses`, and sums a criterion over its points."""

    reads_item_features = False

    def __init__(self, task: Task, name: str, nuisance: str = "drop") -> None:
        self.task, self.made_for, self.name = task, task, name
        self._targets = list(task.targets)
        self._others = [factor for factor in range(task.bank.n_factors) if factor not in task.targets]
        self.nuisance = nuisance if self._others and name not in _VARIANCE_POWERS else "keep"

    def scores(self, observation: Observation) -> np.ndarray:
        """The rule's criterion for each allowed item; masked items score 0."""
        responses = observation.get("responses")
        if responses is None or responses.shape[1] != self.task.bank.n_items:
            raise ValueError(f"{self.name} needs the observation's 'responses' for its {self.task.bank.n_items} items")
        first, back = distinct_rows(np.where(responses != 0, responses, _OPEN * (observation["action_mask"] > 0)))
        allowed = observation["action_mask"][first] > 0
        scores = np.zeros(allowed.shape)
        for part, cloud in self.task.model.clouds(responses[first]):
            self._score(cloud, allowed[part], scores[part])
        return scores[back]

    def _score(self, cloud: Cloud, allowed: np.ndarray, scores: np.ndarray) -> None:
        factor_weights = np.zeros(cloud.mean.shape)
        factor_weights[:, self._targets] = self.task.target_variances(cloud.cov) ** _VARIANCE_POWERS.get(self.name, 0)
        scales = self._remove_nuisance(cloud)
        arrays = (cloud.points, cloud.weights, scales, factor_weights, allowed, scores)
        score_items = score_probit_items if self.task.bank.is_probit else score_any_items
        spread_rows(score_items, (CRITERIA[self.name], self.task.model.items), arrays, grain=1)

    def _remove_nuisance(self, cloud: Cloud) -> np.ndarray:
        """Rewrite the points' non-target coordinates, and return the factor by which to scale each predictor."""
        targets, others = self._targets, self._others
        scales = np.ones((len(cloud.mean), self.task.bank.n_items), np.float32)
        if self.nuisance == "drop":
            cloud.points[:, others] = 0
        elif self.nuisance == "marginalize":
            # Given the targets, the other factors are taken as Gaussian; a probit then integrates in closed form,
            # and the other curves are near enough to it.
            cross = cloud.cov[:, others][:, :, targets]
            regression = cross @ np.linalg.inv(cloud.cov[:, targets][:, :, targets])
            deviations = cloud.points[:, targets] - cloud.mean[:, targets, None]
            cloud.points[:, others] = cloud.mean[:, others, None] + regression @ deviations
            residual = cloud.cov[:, others][:, :, others] - regression @ cross.transpose(0, 2, 1)
            loadings = self.task.bank.loadings[:, others]
            scales[:] = (1 + ((loadings @ residual) * loadings).sum(axis=2)) ** -0.5
        return scales
