"""Expectation propagation: a Gaussian near the posterior, used only to place the integration points.

Its own variances run about 3% low, which would stop tests early.
"""

import math

import numpy as np

from cat_gym.items.steps import gaussian_update
from cat_gym.numerics.jit import compiled

_MAX_SWEEPS = 40
_SETTLED = 0.8


@compiled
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
    mean, cov = prior_mean.copy(), prior_cov.copy()
    site_precision, site_shift = np.zeros(count), np.zeros(count)
    along = np.empty(factors)
    for sweep in range(_MAX_SWEEPS):
        moved = 0.0
        for row in range(count):
            centre, spread = 0.0, 0.0
            for a in range(factors):
                along[a] = 0.0
            for b in range(factors):
                slope = slopes[row, b]
                if slope != 0.0:
                    centre += slope * mean[b]
                    for a in range(factors):
                        along[a] += slope * cov[b, a]
            for a in range(factors):
                spread += along[a] * slopes[row, a]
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
    return mean, cov


@compiled
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Lower Cholesky factor, floored so that rounding never makes it fail. LAPACK costs more at this size."""
    size = len(matrix)
    root = np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            value = matrix[a, b]
            for c in range(b):
                value -= root[a, c] * root[b, c]
            root[a, b] = math.sqrt(max(value, 1e-12 * abs(matrix[a, a]), 1e-30)) if a == b else value / root[b, b]
    return root
