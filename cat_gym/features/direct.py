"""Ψ and the gain of an item, summed over the posterior's points. Right for any shape of posterior, but slower."""

import numpy as np

from cat_gym.items.probit import success_probability
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, f32
from cat_gym.posterior.cloud import fill_predictor, weighted_quantiles

PSI_COLUMNS = 11
DECILES = np.arange(1, 10) / 10


@compiled
def fill_item(
    predictor: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    psi: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fill one item's rows of Ψ and gain from its predictor at each point. Overwrites `predictor`."""
    size = len(weights)
    weighted_quantiles(predictor, weights, DECILES.copy(), psi[2:])
    # Work with the rarer answer, whose probability keeps its relative precision in float32.
    sign = -ONE if psi[6] > ZERO else ONE
    for column in range(2, PSI_COLUMNS):
        psi[column] = success_probability(psi[column])
    rare, spread = ZERO, ZERO
    for i in range(size):
        predictor[i] = success_probability(sign * predictor[i])
        rare += weights[i] * predictor[i]
    for i in range(size):
        deviation = predictor[i] - rare
        predictor[i] = weights[i] * deviation
        spread += predictor[i] * deviation
    psi[0], psi[1] = rare if sign > ZERO else ONE - rare, spread
    for factor in range(len(variances)):
        covariance = ZERO
        for i in range(size):
            covariance += predictor[i] * points[factor, i]
        gain[factor] = min(covariance**2 / (max(rare * (1.0 - rare), 1e-12) * variances[factor]), 1.0)


@compiled
def fill_all_items(
    parameters: np.ndarray,
    covs: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    psi: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fill `psi[rows]` and `gain[rows]` from a cloud's arrays."""
    predictor = np.empty(weights.shape[1], f32)
    for person, row in enumerate(rows):
        variances = np.diag(covs[person])
        for item in range(len(parameters)):
            fill_predictor(parameters[item], points[person], predictor)
            fill_item(predictor, points[person], weights[person], variances, psi[row, item], gain[row, item])
