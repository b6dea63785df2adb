"""Compiled item criteria. Below, p is the chance of each score at θ, and c its posterior mean.

- `eap`: E KL(p at the posterior mean ‖ p)
- `max-pos`: E KL(c ‖ p), which equals the expected KL between successive posteriors
- `mi`: H(c) − E H(p)
- `max-var`: the variance of the expected score, as a share of the top score
- `target-variance` and `min-variance`: Σ over factors k and scores of factor_weights[k] Cov(θ_k, p)² / c
"""

import math

import numpy as np

from cat_gym.features.direct import add_removed_variances, fill_expected_share
from cat_gym.items.chances import SPARE_ROWS
from cat_gym.items.probit import log_success_probability, success_probability
from cat_gym.numerics.jit import compiled, inlined
from cat_gym.numerics.normal import ONE, ZERO, f32, log_positive
from cat_gym.posterior.cloud import PointItems, fill_chances, fill_predictor

_EAP, _MAX_POS, _MI, _MAX_VAR, _VARIANCE = range(5)
CRITERIA = {
    "eap": _EAP,
    "max-pos": _MAX_POS,
    "mi": _MI,
    "max-var": _MAX_VAR,
    "target-variance": _VARIANCE,
    "min-variance": _VARIANCE,
}
_LEAST_CHANCE = f32(1e-30)


@inlined
def _entropy(probability: float) -> float:
    probability = min(max(probability, 1e-30), 1 - 1e-12)
    return -probability * math.log(probability) - (1 - probability) * math.log1p(-probability)


@compiled
def _mean_divergence(reference: float, predictor: np.ndarray, weights: np.ndarray) -> float:
    """E KL(Bernoulli(reference) ‖ Bernoulli(p))."""
    log_right, log_wrong = ZERO, ZERO
    for i in range(len(weights)):
        log_right += weights[i] * log_success_probability(predictor[i])
    for i in range(len(weights)):
        log_wrong += weights[i] * log_success_probability(-predictor[i])
    return -_entropy(reference) - reference * float(log_right) - (1 - reference) * float(log_wrong)


@compiled
def _mean_entropy(predictor: np.ndarray, probability: np.ndarray, weights: np.ndarray) -> float:
    total = ZERO
    for i in range(len(weights)):
        total -= weights[i] * probability[i] * log_success_probability(predictor[i])
    for i in range(len(weights)):
        total -= weights[i] * (ONE - probability[i]) * log_success_probability(-predictor[i])
    return float(total)


@compiled
def score_probit_items(
    criterion: int,
    items: PointItems,
    all_points: np.ndarray,
    all_weights: np.ndarray,
    scales: np.ndarray,
    factor_weights: np.ndarray,
    allowed: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Fill `scores` (people, items) where allowed. `scales` multiplies each predictor."""
    size, parameters = all_weights.shape[1], items.parameters
    predictor, probability = np.empty(size, np.float32), np.empty(size, np.float32)
    for person in range(len(scores)):
        points, weights = all_points[person], all_weights[person]
        for item in range(len(parameters)):
            if not allowed[person, item]:
                continue
            fill_predictor(parameters[item], points, predictor)
            centre = ZERO
            for i in range(size):
                centre += weights[i] * predictor[i]
            # Every criterion is symmetric in the answers, and the rarer one keeps its precision in float32.
            scale = -scales[person, item] if centre > ZERO else scales[person, item]
            mean = ZERO
            for i in range(size):
                predictor[i] *= scale
            for i in range(size):
                probability[i] = success_probability(predictor[i])
                mean += weights[i] * probability[i]
            if criterion == _EAP:
                score = _mean_divergence(float(success_probability(f32(scale * centre))), predictor, weights)
            elif criterion == _MAX_POS:
                score = _mean_divergence(float(mean), predictor, weights)
            elif criterion == _MI:
                score = _entropy(float(mean)) - _mean_entropy(predictor, probability, weights)
            elif criterion == _MAX_VAR:
                variance = ZERO
                for i in range(size):
                    variance += weights[i] * (probability[i] - mean) * (probability[i] - mean)
                score = float(variance)
            else:
                score = 0.0
                for factor in range(len(points)):
                    if factor_weights[person, factor] > 0:
                        covariance = ZERO
                        for i in range(size):
                            covariance += weights[i] * (probability[i] - mean) * points[factor, i]
                        score += factor_weights[person, factor] * np.float64(covariance) ** 2
                score /= max(float(mean * (1.0 - mean)), 1e-12)
            scores[person, item] = score


@compiled
def _information(criterion: int, table: np.ndarray, top: int, weights: np.ndarray, at_mean: np.ndarray) -> float:
    """`eap`, `max-pos` or `mi`, from each score's chance at the points and, for `eap`, at the posterior mean."""
    total = 0.0
    for k in range(top + 1):
        chance, mean_log, mean_product = ZERO, ZERO, ZERO
        for i in range(len(weights)):
            term = weights[i] * log_positive(table[k, i] + _LEAST_CHANCE)
            chance += weights[i] * table[k, i]
            mean_log += term
            mean_product += term * table[k, i]
        reference = float(_LEAST_CHANCE + (at_mean[k].mean() if criterion == _EAP else chance))
        own = reference * math.log(reference)
        total += float(mean_product) - own if criterion == _MI else own - reference * float(mean_log)
    return total


@compiled
def score_any_items(
    criterion: int,
    items: PointItems,
    all_points: np.ndarray,
    all_weights: np.ndarray,
    scales: np.ndarray,
    factor_weights: np.ndarray,
    allowed: np.ndarray,
    scores: np.ndarray,
) -> None:
    """`score_probit_items` for any bank."""
    factors, size = all_points.shape[1:]
    rows, sets = items.rises.shape[1] + SPARE_ROWS, items.rises.shape[2]
    table, at_mean = np.empty((rows, size), np.float32), np.empty((rows, sets), np.float32)
    centre, removed = np.empty((factors, sets), np.float32), np.empty(factors, np.float32)
    for person in range(len(scores)):
        points, weights = all_points[person], all_weights[person]
        for factor in range(factors):
            level = ZERO
            for i in range(size):
                level += weights[i] * points[factor, i]
            centre[factor].fill(level)
        for item in range(len(items.tops)):
            if not allowed[person, item]:
                continue
            top, score = items.tops[item], 0.0
            fill_chances(items, item, points, scales[person, item], table)
            if criterion == _MAX_VAR:
                score = float(fill_expected_share(table, top, weights)[1])
            elif criterion == _VARIANCE:
                removed.fill(0)
                add_removed_variances(table, top, points, weights, removed)
                for factor in range(factors):
                    score += factor_weights[person, factor] * removed[factor]
            else:
                if criterion == _EAP:
                    fill_chances(items, item, centre, scales[person, item], at_mean)
                score = _information(criterion, table, top, weights, at_mean)
            scores[person, item] = score
