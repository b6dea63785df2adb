"""The Fisher information of right-or-wrong items in float32, a whole bank at a time. `exact` has every kind."""

import numpy as np

from cat_gym.items.parameters import LOGISTIC_SCALE
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, density, exp_negative, f32, mills

_SCALE = f32(LOGISTIC_SCALE)


@compiled
def binary_fisher_weights(predictors: np.ndarray, lower: np.ndarray, upper: np.ndarray, logistic: bool) -> np.ndarray:
    """P′² / (P (1 − P)) at `predictors` (people, items), which include the intercepts."""
    people, items = predictors.shape
    weights, tail, slope = np.empty_like(predictors), np.empty(items, np.float32), np.empty(items, np.float32)
    for person in range(people):
        if logistic:
            for j in range(items):
                odds = exp_negative(-_SCALE * abs(predictors[person, j]))
                tail[j] = odds / (ONE + odds)
                slope[j] = _SCALE * tail[j] * (ONE - tail[j])
        else:
            for j in range(items):
                slope[j] = density(predictors[person, j])
                tail[j] = slope[j] * mills(abs(predictors[person, j]))
        for j in range(items):
            span, is_below = upper[j] - lower[j], predictors[person, j] < ZERO
            rarer = (lower[j] if is_below else ONE - upper[j]) + span * tail[j]
            weights[person, j] = span * span * slope[j] * slope[j] / (rarer * (ONE - rarer))
    return weights
