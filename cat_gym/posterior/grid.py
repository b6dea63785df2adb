"""One factor: an even grid over wherever the posterior has mass. It finds every mode, whatever the items."""

import math

import numpy as np

from cat_gym.items.likelihood import log_likelihood
from cat_gym.items.parameters import ItemModels
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import HALF, f32
from cat_gym.posterior.integration import Integral, Prior, centre_points, normalise_exponentials

_REACH = 7.0  # prior standard deviations searched at first, on each side
_NEGLIGIBLE = 15.0  # a density this far below the peak, in logarithms, moves no variance by 0.1%
_CLOSE_ENOUGH = 0.2  # the search ends once the mass fills this share of the range searched
_MOST_SEARCHES = 40


@compiled
def _on_grid(
    answers: np.ndarray, models: ItemModels, draw: int, prior: Prior, low: float, high: float, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The range's centre (1,), the grid relative to it (1, size), and the log density."""
    centre, points = np.full(1, (low + high) / 2), np.empty((1, size), np.float32)
    start, spacing = f32((low - high) / 2), f32((high - low) / (size - 1))
    for i in range(size):
        points[0, i] = start + spacing * f32(i)
    density = log_likelihood(answers, models, draw, centre, points)
    shift, precision = f32(centre[0] - prior[0][0]), f32(1 / prior[1][0, 0])
    for i in range(size):
        density[i] -= precision * points[0, i] * (shift + HALF * points[0, i])
    return centre, points, density


@compiled
def integrate_grid(answers: np.ndarray, models: ItemModels, draw: int, prior: Prior, size: int) -> Integral:
    """On `size` rising points."""
    reach = _REACH * math.sqrt(prior[1][0, 0])
    low, high, coarse = prior[0][0] - reach, prior[0][0] + reach, min(max(size // 4, 64), 256)
    for _ in range(_MOST_SEARCHES):
        density = _on_grid(answers, models, draw, prior, low, high, coarse)[2]
        cut, first, last = density.max() - _NEGLIGIBLE, 0, coarse - 1
        while first < last and density[first] < cut:
            first += 1
        while first < last and density[last] < cut:
            last -= 1
        span = high - low
        if first == 0 or last == coarse - 1:
            low, high = low - span * (first == 0), high + span * (last == coarse - 1)
            continue
        low, high = low + span * (first - 1) / (coarse - 1), low + span * (last + 1) / (coarse - 1)
        if high - low > _CLOSE_ENOUGH * span:
            break
    centre, points, weights = _on_grid(answers, models, draw, prior, low, high, size)
    normalise_exponentials(weights)
    mean, cov = centre_points(points, weights, centre)
    return mean, cov, points, weights
