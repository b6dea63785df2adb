"""The Fisher information of right-or-wrong items in float32, a whole bank at a time. `exact` has every kind."""

import numpy as np

from cat_gym.items.parameters import LOGISTIC_SCALE
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, density, exp_negative, f32, mills

_SCALE = f32(LOGISTIC_SCALE)


@compiled
def add_binary_information(
    traits: np.ndarray, columns: np.ndarray, scales: np.ndarray, logistic: bool, total: np.ndarray
) -> None:
    """Add `scales` × P′² / (P (1 − P)) at `traits` (people, factors) to `total` (people, items).

    `columns` has a row for each factor's loadings, and then the intercepts and the two asymptotes.
    """
    factors, items = traits.shape[1], np.uint64(len(scales))
    intercepts, lower, upper = columns[factors], columns[factors + 1], columns[factors + 2]
    predictor, tail, slope = np.empty(items, np.float32), np.empty(items, np.float32), np.empty(items, np.float32)
    is_two_parameter = not (lower.any() or (upper != ONE).any())
    for person in range(len(traits)):
        for j in range(items):
            predictor[j] = intercepts[j]
        for a in range(factors):
            trait = traits[person, a]
            for j in range(items):
                predictor[j] += trait * columns[a, j]
        if logistic and is_two_parameter:  # the information is then a multiple of the slope
            for j in range(items):
                odds = exp_negative(-_SCALE * abs(predictor[j]))
                total[person, j] += scales[j] * _SCALE * _SCALE * odds / ((ONE + odds) * (ONE + odds))
            continue
        if logistic:
            for j in range(items):
                odds = exp_negative(-_SCALE * abs(predictor[j]))
                tail[j] = odds / (ONE + odds)
                slope[j] = _SCALE * tail[j] * (ONE - tail[j])
        else:
            for j in range(items):
                slope[j] = density(predictor[j])
                tail[j] = slope[j] * mills(abs(predictor[j]))
        for j in range(items):
            span = upper[j] - lower[j]
            rarer = (lower[j] if predictor[j] < ZERO else ONE - upper[j]) + span * tail[j]
            total[person, j] += scales[j] * span * span * slope[j] * slope[j] / (rarer * (ONE - rarer))
