"""Expectation propagation: a Gaussian near the posterior, used only to place the integration points.

Its own variances run about 3% low, which would stop tests early.
"""

import math

import numpy as np

from cat_gym.items.steps import gaussian_update
from cat_gym.numerics.jit import lean, spliced

_MAX_SWEEPS = 40
_SETTLED = 0.8


@spliced
def fit_gaussian(
    slopes: np.ndarray,
    offsets: np.ndarray,
    floors: np.ndarray,
    logistic: np.ndarray,
    prior_mean: np.ndarray,
    prior_cov: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance for the given steps, which `gather_steps` describes."""
    count, factors = slopes.shape
    mean, cov, sites = np.empty(factors), np.empty((factors, factors)), np.empty((3, max(count, factors)))
    fill_gaussian(slopes, offsets, floors, logistic, prior_mean, prior_cov, sites, mean, cov)
    return mean, cov


@lean
def fill_gaussian(
    slopes: np.ndarray,
    offsets: np.ndarray,
    floors: np.ndarray,
    logistic: np.ndarray,
    prior_mean: np.ndarray,
    prior_cov: np.ndarray,
    sites: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
) -> None:
    """`fit_gaussian` in place. `sites` is scratch space: three rows, each with room for the steps or the factors."""
    count, factors = slopes.shape
    site_precision, site_shift, along = sites[0], sites[1], sites[2]
    for a in range(factors):
        mean[a] = prior_mean[a]
        for b in range(factors):
            cov[a, b] = prior_cov[a, b]
    for row in range(count):
        site_precision[row] = site_shift[row] = 0.0
    for sweep in range(_MAX_SWEEPS):
        moved = 0.0
        for row in range(count):
            centre, spread = 0.0, 0.0
            for a in range(factors):
                total = 0.0  # skipping the slopes that are zero would cost more than it saves
                for b in range(factors):
                    total += cov[a, b] * slopes[row, b]
                along[a] = total
                centre += slopes[row, a] * mean[a]
                spread += slopes[row, a] * total
            removed = 1.0 / max(1.0 - site_precision[row] * spread, 1e-12)
            cavity_mean, cavity_variance = (centre - site_shift[row] * spread) * removed, spread * removed
            # Taking no answer for a guess at first leads to the narrow mode, where there are two.
            floor = floors[row] if sweep or count == 1 else 0.0
            pull, shrink = gaussian_update(cavity_mean + offsets[row], cavity_variance, floor, logistic[row])
            restored = 1.0 / (1.0 - shrink * cavity_variance)
            precision_step = shrink * restored - site_precision[row]
            shift_step = (pull + shrink * cavity_mean) * restored - site_shift[row]
            site_precision[row] += precision_step
            site_shift[row] += shift_step
            damping = 1.0 / (1.0 + precision_step * spread)
            mean_step, cov_step = (shift_step - precision_step * centre) * damping, precision_step * damping
            for a in range(factors):
                mean[a] += mean_step * along[a]
                for b in range(factors):
                    cov[a, b] -= cov_step * along[a] * along[b]
            moved += (cov_step * spread) ** 2 + mean_step * mean_step * spread
        if count == 1 or (sweep > 0 and math.sqrt(moved) < _SETTLED):
            break


@spliced
def cholesky(matrix: np.ndarray) -> np.ndarray:
    root = np.zeros(matrix.shape)
    fill_cholesky(matrix, root)
    return root


@lean
def fill_cholesky(matrix: np.ndarray, root: np.ndarray) -> None:
    """Lower Cholesky factor, floored so that rounding never makes it fail. LAPACK costs more at this size."""
    size = len(matrix)
    for a in range(size):
        for b in range(a + 1):
            value = matrix[a, b]
            for c in range(b):
                value -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(max(value, 1e-12 * abs(matrix[a, a]), 1e-30)) if a == b else value / root[b, b]
