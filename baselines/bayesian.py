"""The rules that integrate over the posterior: the paper's four, and `target-variance`."""

import numpy as np

from cat_gym.baselines.criteria import CRITERIA, score_items
from cat_gym.choice import ScoringAgent
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.items.coding import distinct_rows
from cat_gym.numerics.threads import for_spans
from cat_gym.posterior.cloud import Cloud

NUISANCE = ("drop", "marginalize", "keep")
VARIANCE_POWER = 5


class BayesianRule(ScoringAgent):
    """Rebuilds the posterior from the observation's `responses`, and sums a criterion over its points."""

    def __init__(self, task: Task, name: str, nuisance: str = "drop") -> None:
        self.task, self.name = task, name
        self._targets = list(task.targets)
        self._others = [factor for factor in range(task.bank.n_factors) if factor not in task.targets]
        self.nuisance = nuisance if self._others and name != "target-variance" else "keep"

    def scores(self, observation: Observation) -> np.ndarray:
        """The rule's criterion for each allowed item; masked items score 0."""
        responses = observation.get("responses")
        if responses is None or responses.shape[1] != self.task.bank.n_items:
            raise ValueError(f"{self.name} needs the observation's 'responses' for its {self.task.bank.n_items} items")
        first, back = distinct_rows(np.where(responses != 0, responses, 2 * (observation["action_mask"] > 0)))
        allowed = observation["action_mask"][first] > 0
        scores = np.zeros(allowed.shape)
        for part, cloud in self.task.model.clouds(responses[first]):
            self._score(cloud, allowed[part], scores[part])
        return scores[back]

    def _score(self, cloud: Cloud, allowed: np.ndarray, scores: np.ndarray) -> None:
        factor_weights = np.zeros(cloud.mean.shape)
        factor_weights[:, self._targets] = self.task.target_variances(cloud.cov) ** VARIANCE_POWER
        scales = self._remove_nuisance(cloud)
        arrays = (cloud.points, cloud.weights, scales, factor_weights, allowed, scores)
        criterion, parameters = CRITERIA[self.name], self.task.model.parameters
        for_spans(
            lambda start, stop: score_items(criterion, parameters, *(array[start:stop] for array in arrays)),
            len(scores),
            grain=1,
        )

    def _remove_nuisance(self, cloud: Cloud) -> np.ndarray:
        """Rewrite the points' non-target coordinates, and return the factor by which to scale each predictor."""
        targets, others = self._targets, self._others
        scales = np.ones((len(cloud.mean), self.task.bank.n_items), np.float32)
        if self.nuisance == "drop":
            cloud.points[:, others] = 0
        elif self.nuisance == "marginalize":
            # Given the targets, the other factors are taken as Gaussian; a probit then integrates in closed form.
            cross = cloud.cov[:, others][:, :, targets]
            regression = cross @ np.linalg.inv(cloud.cov[:, targets][:, :, targets])
            deviations = cloud.points[:, targets] - cloud.mean[:, targets, None]
            cloud.points[:, others] = cloud.mean[:, others, None] + regression @ deviations
            residual = cloud.cov[:, others][:, :, others] - regression @ cross.transpose(0, 2, 1)
            loadings = self.task.bank.loadings[:, others]
            scales[:] = (1 + ((loadings @ residual) * loadings).sum(axis=2)) ** -0.5
        return scales
