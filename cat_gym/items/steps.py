"""Answers as products of smooth steps, floor + (1 − floor) F(slopes · θ + offset), for placing integration points.

That is exact for right-or-wrong and logistic graded items, and has the right tails for the others.
"""

import math

import numpy as np

from cat_gym.items.parameters import BINARY, LOGISTIC_SCALE, PARTIAL_CREDIT, ItemModels
from cat_gym.numerics.jit import compiled, inlined
from cat_gym.numerics.normal import inverse_mills64, log_cdf64

_LOGISTIC_AS_PROBIT = LOGISTIC_SCALE * math.sqrt(math.pi / 8)  # matches the two curves' slopes at zero

Steps = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # slopes (steps, factors), offsets, floors, logistic


@inlined
def floor_of(lower: float, upper: float, right: bool) -> float:
    """The least chance of a right or a wrong answer, as a share of the greatest."""
    return lower / upper if right else (1.0 - upper) / (1.0 - lower)


@compiled
def gather_steps(answers: np.ndarray, models: ItemModels, draw: int) -> Steps:
    """The steps of one person's coded answers."""
    loadings, intercepts, lower, upper, kinds, tops, is_logistic = models
    most = 0
    for item in range(len(answers)):
        most += tops[item] * (answers[item] != 0)
    slopes, offsets = np.empty((most, loadings.shape[2])), np.empty(most)
    floors, logistic = np.zeros(most), np.empty(most, np.bool_)
    row = 0
    for item in range(len(answers)):
        if answers[item] == 0:
            continue
        score, partial = max(answers[item], 0), kinds[item] == PARTIAL_CREDIT
        for step in range(tops[item]):
            if partial or score - 1 <= step <= score:
                sign = 1.0 if step < score else -1.0
                for factor in range(loadings.shape[2]):
                    slopes[row, factor] = sign * loadings[draw, item, factor]
                offsets[row], logistic[row] = sign * intercepts[draw, item, step], is_logistic or partial
                if kinds[item] == BINARY:
                    floors[row] = floor_of(lower[draw, item], upper[item], score > 0)
                row += 1
    return slopes[:row], offsets[:row], floors[:row], logistic[:row]


@inlined
def gaussian_update(mean: float, variance: float, floor: float, logistic: bool) -> tuple[float, float]:
    """First and minus second derivative, in `mean`, of the log of a step's mean over x ~ N(mean, variance)."""
    scale = 1.0 / math.sqrt((_LOGISTIC_AS_PROBIT**-2 if logistic else 1.0) + variance)
    # Φ stands in badly for the logistic's long lower tail, but there F(x) = exp(1.702 x) F(−x) turns it round.
    turned = logistic and floor == 0.0 and mean < -0.5 * LOGISTIC_SCALE * variance
    standardised = (-mean - LOGISTIC_SCALE * variance if turned else mean) * scale
    ratio = inverse_mills64(standardised)
    pull, shrink = ratio * scale, min(max(ratio * (ratio + standardised), 0.0), 1.0) * scale * scale
    if floor > 0.0:
        above_floor = (1.0 - floor) * math.exp(log_cdf64(standardised))
        share = above_floor / (floor + above_floor)
        # An answer that may be a guess can widen the posterior. Not letting it keeps every site's precision positive.
        return share * pull, max(share * (shrink - (1.0 - share) * pull * pull), 0.0)
    return LOGISTIC_SCALE - pull if turned else pull, shrink
