"""The posterior for any kind of item. With guessing it can have a long tail, or two modes.

An answer that may be a guess has a likelihood between its floor and 1. So the posterior is at most a constant times
the one without such answers, and a share of the points placed there cannot miss a mode.
"""

import math

import numpy as np

from cat_gym.items.likelihood import log_likelihood
from cat_gym.items.parameters import ItemModels
from cat_gym.items.steps import gather_steps
from cat_gym.numerics.jit import compiled, spliced
from cat_gym.numerics.normal import ONE, ZERO, f32, log_positive, quick_exp
from cat_gym.posterior.grid import integrate_grid
from cat_gym.posterior.integration import Integral, Points, Prior, centre_points, near_stop, normalise_exponentials
from cat_gym.posterior.ladder import Ladder, Rung
from cat_gym.posterior.propagation import cholesky, fit_gaussian

_TAIL_SCALE = 0.6  # on the bounding posterior's covariance, since a lattice is wider than its Gaussian

Gaussian = tuple[np.ndarray, np.ndarray]  # the mean, and the covariance's lower Cholesky factor


@compiled
def _place(
    standard: np.ndarray, shift: np.ndarray, root: np.ndarray, points: np.ndarray, start: int, stop: int
) -> None:
    """Set columns `start` to `stop` of `points` to shift + root · standard."""
    for a in range(len(shift)):
        row, level = points[a, start:stop], f32(shift[a])
        for i in range(len(row)):
            row[i] = level
        for b in range(a + 1):
            source, scale = standard[b, start:stop], f32(root[a, b])
            for i in range(len(row)):
                row[i] += scale * source[i]


@compiled
def _add_distances(shift: np.ndarray, root: np.ndarray, points: np.ndarray, times: float, total: np.ndarray) -> None:
    """Add `times` |root⁻¹ (point − shift)|² to `total`, by forward substitution."""
    factors, size = points.shape
    solved = np.empty((factors, size), np.float32)
    for a in range(factors):
        level, scale = f32(shift[a]), f32(1 / root[a, a])
        for i in range(size):
            solved[a, i] = (points[a, i] - level) * scale
        for b in range(a):
            scale = f32(root[a, b] / root[a, a])
            if scale != ZERO:
                for i in range(size):
                    solved[a, i] -= scale * solved[b, i]
        for i in range(size):
            total[i] += f32(times) * solved[a, i] * solved[a, i]


@compiled
def _spread_points(rung: Rung, bulk: Gaussian, tail: Gaussian, has_tail: bool) -> Points:
    """Points relative to the bulk's mean, and log-weights that integrate a density."""
    standard, log_weights = rung.points[int(has_tail)], rung.log_weights[int(has_tail)].copy()
    points, origin, size = np.empty_like(standard), np.zeros(len(standard)), len(log_weights)
    split = rung.bulk_size if has_tail else size
    _place(standard, origin, bulk[1], points, np.int64(0), split)  # type: ignore[arg-type]
    if not has_tail:
        return points, log_weights
    shift, log_volume = origin.copy(), 0.0
    for a in range(len(shift)):
        shift[a] = tail[0][a] - bulk[0][a]
        log_volume += math.log(tail[1][a, a] / bulk[1][a, a])
    _place(standard, shift, tail[1], points, split, size)
    # Each lattice integrates the share of the density that its points make up of all the points at that place.
    odds = np.full(size, math.log((size - split) / split) - log_volume, np.float32)
    _add_distances(shift, tail[1], points, -0.5 / rung.width**2, odds)
    _add_distances(origin, bulk[1], points, 0.5 / rung.width**2, odds)
    for i in range(size):
        against = odds[i] if i < split else -odds[i]
        log_weights[i] -= (against if against > ZERO else ZERO) + log_positive(ONE + quick_exp(-abs(against)))
        log_weights[i] += ZERO if i < split else f32(log_volume)
    return points, log_weights


@compiled
def _noise(points: np.ndarray, weights: np.ndarray, cov: np.ndarray) -> float:
    """The largest relative standard error that a variance would have if the points were independent."""
    largest = ZERO
    for a in range(len(points)):
        precision, total = f32(1 / (cov[a, a] + 1e-30)), ZERO
        for i in range(len(weights)):
            term = weights[i] * (points[a, i] * points[a, i] * precision - ONE) + f32(1e-12)  # never denormal
            total += term * term
        largest = max(largest, total)
    return math.sqrt(largest)


@compiled
def _integrate_lattices(
    answers: np.ndarray, models: ItemModels, draw: int, prior: Prior, ladder: Ladder, thresholds: np.ndarray
) -> Integral:
    slopes, offsets, floors, logistic = gather_steps(answers, models, draw)
    centre, spread = fit_gaussian(slopes, offsets, floors, logistic, prior[0], prior[1])
    prior_root = cholesky(prior[1])
    tail, certain = (centre, prior_root), 0
    for row in range(len(floors)):
        if floors[row] == 0.0:
            for a in range(len(centre)):
                slopes[certain, a] = slopes[row, a]
            offsets[certain], logistic[certain], floors[certain] = offsets[row], logistic[row], 0.0
            certain += 1
    has_tail = certain < len(floors)
    if has_tail:
        bound = fit_gaussian(slopes[:certain], offsets[:certain], floors, logistic, prior[0], prior[1])
        tail = (bound[0], cholesky(_TAIL_SCALE * bound[1]))
    for height in range(len(ladder.rungs)):
        points, weights = _spread_points(ladder.rungs[height], (centre, cholesky(spread)), tail, has_tail)
        _add_distances(prior[0] - centre, prior_root, points, -0.5, weights)
        likelihood = log_likelihood(answers, models, draw, centre, points)
        for i in range(len(weights)):
            weights[i] += likelihood[i]
        normalise_exponentials(weights)
        mean, cov = centre_points(points, weights, centre)
        noise = _noise(points, weights, cov)
        in_doubt = noise > ladder.tolerance or (height == 0 and near_stop(cov, thresholds))
        if height >= ladder.first_final and not in_doubt:
            break
        # Moments that rest on few points keep some of the old spread, so that the next lattice cannot collapse.
        kept = min(noise * noise, 1.0)
        for a in range(len(mean)):
            for b in range(len(mean)):
                spread[a, b] = cov[a, b] + kept * (spread[a, b] + (mean[a] - centre[a]) * (mean[b] - centre[b]))
        centre = mean
    return mean, cov, points, weights


@spliced
def integrate_any(
    answers: np.ndarray, models: ItemModels, draw: int, prior: Prior, ladder: Ladder, thresholds: np.ndarray
) -> Integral:
    """One person's posterior under one parameter set. `thresholds` has each factor's stopping variance, or infinity."""
    if len(thresholds) == 1:
        return integrate_grid(answers, models, draw, prior, ladder.rungs[ladder.first_final].points.shape[2])
    return _integrate_lattices(answers, models, draw, prior, ladder, thresholds)
