"""The charge on variance at the stop, tuned so that shorter tests cost no accuracy."""

import numpy as np
import torch

from cat_gym.agents.lookahead.tasks import play_rule
from cat_gym.episode.task import Task

USUAL_PENALTY = 0.55
_LARGEST_PENALTY = 1.5
_STEP = 1e-4  # for each test that ends, and each unit of relative excess
_RULE_TESTS_AT_A_TIME, _RULE_TESTS = 128, 16_384


class ErrorBalance:
    """Dual ascent on one constraint: the policy's mean target variance at the stop is the fixed rule's.

    `penalty` lives in the policy's weights, so that a resumed run keeps it.
    """

    def __init__(self, task: Task, penalty: torch.Tensor, rng: np.random.Generator) -> None:
        self.task, self.penalty, self._rng = task, penalty, rng
        self._rule_means: list[float] = []

    def update(self, stop_variances: list[float]) -> None:
        if len(self._rule_means) * _RULE_TESTS_AT_A_TIME < _RULE_TESTS:
            seed = int(self._rng.integers(2**31, 2**62))
            self._rule_means.append(float(play_rule(self.task, _RULE_TESTS_AT_A_TIME, seed).variance.mean()))
        excess = np.sum(np.array(stop_variances) / np.mean(self._rule_means) - 1)
        self.penalty.add_(_STEP * float(excess)).clamp_(0, _LARGEST_PENALTY)
