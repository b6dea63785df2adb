"""Compiled item criteria. Below, p = Φ(η) is an item's success probability and c its posterior mean."""

import math

import numpy as np

from cat_gym.items.probit import log_success_probability, success_probability
from cat_gym.numerics.jit import compiled, inlined
from cat_gym.numerics.normal import ONE, ZERO, f32
from cat_gym.posterior.cloud import fill_predictor

_EAP, _MAX_POS, _MI, _MAX_VAR, _TARGET_VARIANCE = range(5)
CRITERIA = {"eap": _EAP, "max-pos": _MAX_POS, "mi": _MI, "max-var": _MAX_VAR, "target-variance": _TARGET_VARIANCE}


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
def score_items(
    criterion: int,
    parameters: np.ndarray,
    all_points: np.ndarray,
    all_weights: np.ndarray,
    scales: np.ndarray,
    factor_weights: np.ndarray,
    allowed: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Fill `scores` (people, items) where allowed.

    - `eap`: E KL(p at the posterior mean ‖ p)
    - `max-pos`: E KL(c ‖ p), which equals the expected KL between successive posteriors
    - `mi`: H(c) − E H(p)
    - `max-var`: Var p
    - `target-variance`: Σ factor_weights[k] Cov(θ_k, p)² / (c (1 − c))
    """
    size = all_weights.shape[1]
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
