"""Deterministic integration of the exact posterior density on a lattice's points."""

import numpy as np

from cat_gym.items.probit import add_log_likelihood, gather_signed
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import HALF, ZERO, exp_negative, f32
from cat_gym.posterior.propagation import cholesky, fit_gaussian

# Relative distance from the threshold within which the finer lattice decides the stop.
_REFINE_WITHIN = 0.015
# Share of a lattice's points that must count, or else the finer lattice is used.
_LEAST_EFFECTIVE_SHARE = 0.12
# Expectation propagation's variances run low, so one that is this far above the threshold rules a stop out.
_CLEARLY_ABOVE = 1.1

Prior = tuple[np.ndarray, np.ndarray, np.ndarray]  # mean, covariance, inverse of the Cholesky factor
Points = tuple[np.ndarray, np.ndarray]  # points (factors, size) and their weights or log-weights
Integral = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # mean, covariance, centred points, weights


@compiled
def weigh(
    slopes: np.ndarray, offsets: np.ndarray, prior: Prior, centre: np.ndarray, root: np.ndarray, lattice: Points
) -> Points:
    """Place a lattice at N(centre, root root′) and weight it by the posterior. Points are relative to `centre`."""
    prior_mean, _, whitener = prior
    standard, log_weights = lattice
    factors, size = standard.shape
    points = np.empty((factors, size), np.float32)
    weights, whitened = np.empty(size, np.float32), np.empty(size, np.float32)
    for i in range(size):
        weights[i] = log_weights[i]
    for a in range(factors):
        scale = f32(root[a, a])
        for i in range(size):
            points[a, i] = scale * standard[a, i]
        level = whitener[a, a] * (centre[a] - prior_mean[a])
        correlated = False
        for b in range(a):
            scale = f32(root[a, b])
            for i in range(size):
                points[a, i] += scale * standard[b, i]
            level += whitener[a, b] * (centre[b] - prior_mean[b])
            correlated |= whitener[a, b] != 0.0
        shift, scale = f32(level), f32(whitener[a, a])
        for i in range(size):
            whitened[i] = scale * points[a, i]
        for b in range(a if correlated else 0):
            scale = f32(whitener[a, b])
            for i in range(size):
                whitened[i] += scale * points[b, i]
        for i in range(size):
            weights[i] -= whitened[i] * (shift + HALF * whitened[i])
    add_log_likelihood(slopes, offsets, centre, points, weights)
    normalise_exponentials(weights)
    return points, weights


@compiled
def normalise_exponentials(values: np.ndarray) -> None:
    lanes = values[:32].copy()  # a running maximum per lane vectorises; a single one does not
    for start in range(0, len(values), 32):
        for lane in range(32):
            value = values[np.uint64(start + lane)]
            lanes[lane] = value if value > lanes[lane] else lanes[lane]
    top = lanes[0]
    for lane in range(32):
        top = max(top, lanes[lane])
    total = ZERO
    for i in range(len(values)):
        values[i] = exp_negative(values[i] - top)
        total += values[i]
    scale = f32(1.0 / total)
    for i in range(len(values)):
        values[i] *= scale


@compiled
def centre_points(points: np.ndarray, weights: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of `centre + points`. The points are left relative to that mean."""
    factors, size = points.shape
    mean, cov = centre.copy(), np.empty((factors, factors))
    for a in range(factors):
        shift = ZERO
        for i in range(size):
            shift += weights[i] * points[a, i]
        for i in range(size):
            points[a, i] -= shift
        mean[a] += shift
        for b in range(a + 1):
            total = ZERO
            for i in range(size):
                total += weights[i] * points[a, i] * points[b, i]
            cov[a, b] = cov[b, a] = total
    return mean, cov


@compiled
def near_stop(cov: np.ndarray, thresholds: np.ndarray) -> bool:
    worst = 0.0
    for factor in range(len(thresholds)):
        worst = max(worst, cov[factor, factor] / thresholds[factor])
    return abs(worst - 1.0) < _REFINE_WITHIN


@compiled
def integrate(
    answers: np.ndarray,
    loadings: np.ndarray,
    intercepts: np.ndarray,
    prior: Prior,
    lattice: Points,
    fine_lattice: Points,
    thresholds: np.ndarray,
) -> Integral:
    """One person's posterior on a probit bank.

    `fine_lattice` takes over, if it is larger, when the stop is in doubt or few points count.
    `thresholds` has each factor's stopping variance, or infinity.
    """
    slopes, offsets = gather_signed(answers, loadings, intercepts)
    centre, spread = fit_gaussian(
        slopes, offsets, np.zeros(len(offsets)), np.zeros(len(offsets), np.bool_), prior[0], prior[1]
    )
    root = cholesky(spread)
    points, weights = weigh(slopes, offsets, prior, centre, root, lattice)
    mean, cov = centre_points(points, weights, centre)
    if len(offsets) == 0:
        return centre, spread, points, weights
    if len(fine_lattice[1]) > len(weights):
        concentration = ZERO
        for i in range(len(weights)):
            concentration += weights[i] * weights[i]
        if near_stop(cov, thresholds) or concentration * len(weights) * _LEAST_EFFECTIVE_SHARE > 1.0:
            points, weights = weigh(slopes, offsets, prior, centre, root, fine_lattice)
            mean, cov = centre_points(points, weights, centre)
    return mean, cov, points, weights


@compiled
def rule_out_stops(
    answers: np.ndarray,
    loadings: np.ndarray,
    intercepts: np.ndarray,
    prior: Prior,
    thresholds: np.ndarray,
    means: np.ndarray,
    covs: np.ndarray,
    rows: np.ndarray,
    is_near: np.ndarray,
) -> None:
    """Give the rows the moments of their Gaussians, and set `is_near` at the places of those that might stop."""
    floors, logistic = np.zeros(len(intercepts)), np.zeros(len(intercepts), np.bool_)
    for place, row in enumerate(rows):
        slopes, offsets = gather_signed(answers[row], loadings, intercepts)
        mean, cov = fit_gaussian(slopes, offsets, floors, logistic, prior[0], prior[1])
        is_near[place] = True
        for a in range(len(mean)):
            means[row, a] = mean[a]
            is_near[place] &= not cov[a, a] > _CLEARLY_ABOVE * thresholds[a]
            for b in range(len(mean)):
                covs[row, a, b] = cov[a, b]
