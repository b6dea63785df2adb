"""Deterministic integration of the exact posterior density on a lattice's points."""

from typing import NamedTuple

import numpy as np

from cat_gym.items.probit import add_log_likelihood, gather_signed
from cat_gym.numerics.jit import compiled, inlined, lean, spliced
from cat_gym.numerics.normal import HALF, ZERO, exp_negative, f32
from cat_gym.posterior.propagation import fill_cholesky, fill_gaussian

# Relative distance from the threshold within which the finer lattice decides the stop.
_REFINE_WITHIN = 0.015
# Share of a lattice's points that must count, or else the finer lattice is used.
_LEAST_EFFECTIVE_SHARE = 0.12

Prior = tuple[np.ndarray, np.ndarray, np.ndarray]  # mean, covariance, inverse of the Cholesky factor
Points = tuple[np.ndarray, np.ndarray]  # points (factors, size) and their weights or log-weights
Integral = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # mean, covariance, centred points, weights


class Workspace(NamedTuple):
    """What `integrate` writes to. One serves many people: with few items, new arrays would take much of the time."""

    mean: np.ndarray
    cov: np.ndarray
    coarse: Points  # centred, with their weights
    fine: Points
    centre: np.ndarray  # of the Gaussian that places the points
    spread: np.ndarray
    root: np.ndarray
    signed: tuple[np.ndarray, np.ndarray, np.ndarray]  # for `gather_signed`
    sites: tuple[np.ndarray, np.ndarray, np.ndarray]  # for `fill_gaussian`
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray]  # for `add_log_likelihood`


@compiled
def make_workspace(items: int, factors: int, size: int | np.int64, fine_size: int | np.int64) -> Workspace:
    """Give a constant size as `np.int64`, or else Numba compiles this again for its value."""
    return Workspace(
        np.empty(factors),
        np.empty((factors, factors)),
        (np.empty((factors, size), np.float32), np.empty(size, np.float32)),
        (np.empty((factors, fine_size), np.float32), np.empty(fine_size, np.float32)),
        np.empty(factors),
        np.empty((factors, factors)),
        np.empty((factors, factors)),
        (np.empty(items, np.uint64), np.empty((items, factors)), np.empty(items)),
        (np.zeros(items), np.zeros(items, np.bool_), np.empty((3, max(items, factors)))),
        (
            np.empty(factors + 3, np.uint64),
            np.empty(factors + 3, np.float32),
            np.empty(max(size, fine_size), np.float32),
        ),
    )


@spliced
def _fit(answers: np.ndarray, loadings: np.ndarray, intercepts: np.ndarray, prior: Prior, work: Workspace) -> int:
    """Fill `work.signed` and the Gaussian, and count the answers."""
    (answered, slopes, offsets), (floors, logistic, sites) = work.signed, work.sites
    count = gather_signed(answers, loadings, intercepts, answered, slopes, offsets)
    fill_gaussian(
        slopes[:count], offsets[:count], floors, logistic, prior[0], prior[1], sites, work.centre, work.spread
    )
    return count


@spliced
def _weigh(count: int, prior: Prior, lattice: Points, work: Workspace, placed: Points) -> None:
    """Place a lattice at the Gaussian and weight it by the posterior. Points are relative to the Gaussian's centre."""
    prior_mean, _, whitener = prior
    standard, log_weights = lattice
    factors, size = standard.shape
    points, weights = placed
    centre, root, whitened = work.centre, work.root, work.scratch[2]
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
    add_log_likelihood(work.signed[1][:count], work.signed[2][:count], centre, points, weights, work.scratch)
    normalise_exponentials(weights)


@inlined
def _ordered(bits: np.int32) -> np.int32:
    """From a float's bits to a whole number that sorts as the float does, and back."""
    return np.int32(bits ^ (np.int32(bits >> 31) & 0x7FFFFFFF))


@lean
def normalise_exponentials(values: np.ndarray) -> None:
    largest = np.int32(-(2**31))  # a maximum of whole numbers vectorises; one of floats does not
    for i in range(len(values)):
        largest = max(largest, _ordered(f32(values[i]).view(np.int32)))
    top = np.int32(_ordered(largest)).view(np.float32)
    total = ZERO
    for i in range(len(values)):
        values[i] = exp_negative(values[i] - top)
        total += values[i]
    scale = f32(1.0 / total)
    for i in range(len(values)):
        values[i] *= scale


@spliced
def centre_points(points: np.ndarray, weights: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of `centre + points`. The points are left relative to that mean."""
    mean, cov = np.empty(len(centre)), np.empty((len(centre), len(centre)))
    _fill_moments(points, weights, centre, mean, cov)
    return mean, cov


@lean
def _fill_moments(
    points: np.ndarray, weights: np.ndarray, centre: np.ndarray, mean: np.ndarray, cov: np.ndarray
) -> None:
    factors, size = points.shape
    for a in range(factors):
        shift = ZERO
        for i in range(size):
            shift += weights[i] * points[a, i]
        for i in range(size):
            points[a, i] -= shift
        mean[a] = centre[a] + shift
        for b in range(a + 1):
            total = ZERO
            for i in range(size):
                total += weights[i] * points[a, i] * points[b, i]
            cov[a, b] = cov[b, a] = total


@lean
def near_stop(cov: np.ndarray, thresholds: np.ndarray) -> bool:
    worst = 0.0
    for factor in range(len(thresholds)):
        worst = max(worst, cov[factor, factor] / thresholds[factor])
    return abs(worst - 1.0) < _REFINE_WITHIN


@lean
def integrate(
    answers: np.ndarray,
    loadings: np.ndarray,
    intercepts: np.ndarray,
    prior: Prior,
    lattices: tuple[Points, Points],
    thresholds: np.ndarray,
    work: Workspace,
) -> bool:
    """Put one person's posterior on a probit bank in `work`, and tell whether its points are the `fine` ones.

    The second lattice takes over, if it is larger, when the stop is in doubt or few points count.
    `thresholds` has each factor's stopping variance, or infinity.
    """
    count = _fit(answers, loadings, intercepts, prior, work)
    fill_cholesky(work.spread, work.root)
    for level in range(2):
        points, weights = work.fine if level else work.coarse
        _weigh(count, prior, lattices[level], work, (points, weights))
        _fill_moments(points, weights, work.centre, work.mean, work.cov)
        if level or count == 0 or len(lattices[1][1]) <= len(weights):
            break
        concentration = ZERO
        for i in range(len(weights)):
            concentration += weights[i] * weights[i]
        if not (near_stop(work.cov, thresholds) or concentration * len(weights) * _LEAST_EFFECTIVE_SHARE > 1.0):
            break
    if count == 0:
        store_moments(work.centre, work.spread, work.mean, work.cov)
    return level > 0


@lean
def store_moments(mean: np.ndarray, cov: np.ndarray, to_mean: np.ndarray, to_cov: np.ndarray) -> None:
    for a in range(len(mean)):
        to_mean[a] = mean[a]
        for b in range(len(mean)):
            to_cov[a, b] = cov[a, b]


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
    """Give the rows the moments of their Gaussians, and set `is_near` at the places of those within `thresholds`."""
    work = make_workspace(len(intercepts), len(thresholds), np.int64(0), np.int64(0))
    for place, row in enumerate(rows):
        _fit(answers[row], loadings, intercepts, prior, work)
        store_moments(work.centre, work.spread, means[row], covs[row])
        is_near[place] = True
        for a in range(len(thresholds)):
            is_near[place] &= not covs[row, a, a] > thresholds[a]
