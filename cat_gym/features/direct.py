"""Ψ and the gain of an item, summed over the posterior's points. Right for any shape of posterior, but slower."""

import numpy as np

from cat_gym.items.chances import SPARE_ROWS
from cat_gym.items.probit import success_probability
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, clip, f32
from cat_gym.posterior.cloud import PointItems, fill_chances, fill_predictor, weighted_quantiles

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
    """Fill one probit item's rows of Ψ and gain from its predictor at each point. Overwrites `predictor`."""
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
    items: PointItems,
    covs: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    psi: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fill `psi[rows]` and `gain[rows]` of a probit bank from a cloud's arrays."""
    predictor = np.empty(weights.shape[1], f32)
    for person, row in enumerate(rows):
        variances = np.diag(covs[person])
        for item in range(len(items.tops)):
            fill_predictor(items.parameters[item], points[person], predictor)
            fill_item(predictor, points[person], weights[person], variances, psi[row, item], gain[row, item])


@compiled
def add_removed_variances(
    table: np.ndarray, top: int, points: np.ndarray, weights: np.ndarray, removed: np.ndarray
) -> None:
    """Add each factor's Σ over scores of Cov(θ, p)² / E p, from `fill_chances`' table. Overwrites its spare row."""
    for k in range(top + 1):
        chance = ZERO
        for i in range(len(weights)):
            chance += weights[i] * table[k, i]
        for i in range(len(weights)):
            table[top + 1, i] = weights[i] * (table[k, i] - chance)
        for factor in range(len(points)):
            covariance = ZERO
            for i in range(len(weights)):
                covariance += table[top + 1, i] * points[factor, i]
            removed[factor] += np.float64(covariance) ** 2 / max(float(chance), 1e-12)


@compiled
def fill_expected_share(table: np.ndarray, top: int, weights: np.ndarray) -> tuple[np.float32, np.float32]:
    """Put the expected score over the top score in the table's spare row, and return its mean and variance."""
    share, mean, variance = table[top + 1], ZERO, ZERO
    share.fill(0)
    for k in range(1, top + 1):
        for i in range(len(weights)):
            share[i] += f32(k / top) * table[k, i]
    for i in range(len(weights)):
        mean += weights[i] * share[i]
    for i in range(len(weights)):
        variance += weights[i] * (share[i] - mean) * (share[i] - mean)
    return mean, variance


@compiled
def fill_any_item(
    items: PointItems,
    item: int,
    points: np.ndarray,
    weights: np.ndarray,
    cov: np.ndarray,
    table: np.ndarray,
    psi: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fill the rows of Ψ and gain of any kind of item. `table` is scratch space for `fill_chances`."""
    top = items.tops[item]
    fill_chances(items, item, points, ONE, table)
    gain.fill(0)
    add_removed_variances(table, top, points, weights, gain)
    for factor in range(len(gain)):
        gain[factor] = min(gain[factor] / cov[factor, factor], 1.0)
    psi[0], psi[1] = fill_expected_share(table, top, weights)
    weighted_quantiles(table[top + 1], weights, DECILES.copy(), psi[2:])
    for column in range(PSI_COLUMNS):
        psi[column] = clip(psi[column], ZERO, ONE)


@compiled
def fill_any_items(
    items: PointItems,
    covs: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    psi: np.ndarray,
    gain: np.ndarray,
) -> None:
    """`fill_all_items` for any bank."""
    table = np.empty((items.rises.shape[1] + SPARE_ROWS, weights.shape[1]), f32)
    for person, row in enumerate(rows):
        for item in range(len(items.tops)):
            fill_any_item(
                items, item, points[person], weights[person], covs[person], table, psi[row, item], gain[row, item]
            )
