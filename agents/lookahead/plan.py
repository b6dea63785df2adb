"""A rough plan of the rest of a test, in which every answer shrinks a Gaussian by its expected amount."""

import math

import numpy as np

from cat_gym.features.priority import gain_weight
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, density, f32, mills

MOST_PLANNED = 40
_MOST_INFORMATION = f32(0.9)  # at 1, a planned answer could remove all of its predictor's variance


@compiled
def _weighted_gains(
    cross: np.ndarray, rate: np.ndarray, variances: np.ndarray, targets: np.ndarray, result: np.ndarray
) -> None:
    """The `target-variance` score of every item, for a Gaussian."""
    largest = 0.0
    for factor in targets:
        largest = max(largest, variances[factor])
    for j in range(len(result)):
        result[j] = ZERO
    for factor in targets:
        weight = f32(gain_weight(variances[factor], largest) / (variances[factor] * largest))
        for j in range(len(result)):
            result[j] += weight * rate[j] * cross[factor, j] * cross[factor, j]


@compiled
def _excess(variances: np.ndarray, targets: np.ndarray, threshold: float) -> float:
    largest = 0.0
    for factor in targets:
        largest = max(largest, variances[factor])
    return math.log(largest / threshold)


@compiled
def plan_test(
    columns: np.ndarray,
    is_probit: bool,
    mean: np.ndarray,
    cov: np.ndarray,
    gain: np.ndarray,
    mask: np.ndarray,
    targets: np.ndarray,
    threshold: float,
    late_gain: np.ndarray,
    priority: np.ndarray,
) -> tuple[float, float, float]:
    """Pick items greedily until the threshold is met. `columns` is (factors + 1, items), intercepts last.

    Fills `late_gain`, what each item is worth once the planned items are in, and `priority`, 1 / (place in the
    plan). Returns the plan's length, the log variance ratio that it leaves, and that ratio's last fall.
    """
    factors, items = len(mean), len(mask)
    cross = np.zeros((factors, items), np.float32)
    spread, centre = np.zeros(items, np.float32), columns[factors].copy()
    information, rate = np.empty(items, np.float32), np.empty(items, np.float32)
    scores, along = np.empty(items, np.float32), np.empty(items, np.float32)
    variances, pivot = np.empty(factors), np.empty(factors, np.float32)
    for a in range(factors):
        variances[a] = cov[a, a]
        for b in range(factors):
            entry = cov[a, b]
            for j in range(items):
                cross[a, j] += entry * columns[b, j]
        level = mean[a]
        for j in range(items):
            spread[j] += cross[a, j] * columns[a, j]
            centre[j] += level * columns[a, j]
    # An answer removes information / (noise + spread) times the squared covariance with its predictor.
    noise = np.ones(items, np.float32)
    if is_probit:
        for j in range(items):
            distance = abs(centre[j]) / np.sqrt(ONE + abs(spread[j]))
            height, ratio = density(distance), mills(distance)
            information[j] = f32(mask[j]) * height / (ratio * (ONE - height * ratio))
    else:
        for j in range(items):
            removed, squares = f32(1e-20), f32(1e-12)
            for a in range(factors):
                removed += gain[j, a] * cov[a, a]
                squares += cross[a, j] * cross[a, j]
            measured = removed / squares * (ONE + abs(spread[j]))
            information[j] = f32(mask[j]) * min(measured, _MOST_INFORMATION)
            if measured > _MOST_INFORMATION:
                noise[j] = max(_MOST_INFORMATION * squares / removed - spread[j], f32(0.05))
    priority.fill(0)
    unused = information.copy()
    length, excess, fall = 0.0, _excess(variances, targets, threshold), 0.0
    for step in range(MOST_PLANNED):
        if excess <= 0:
            break
        for j in range(items):
            rate[j] = unused[j] / (noise[j] + abs(spread[j]))
        _weighted_gains(cross, rate, variances, targets, scores)
        best, top = 0, ZERO
        for j in range(items):
            if scores[j] > top:
                best, top = j, scores[j]
        if top <= ZERO:
            break
        unused[best], priority[best] = ZERO, 1 / (step + 1)
        for j in range(items):
            along[j] = ZERO
        for a in range(factors):
            entry = pivot[a] = cross[a, best]
            variances[a] = max(variances[a] - rate[best] * entry * entry, 1e-3 * variances[a])
            for j in range(items):
                along[j] += entry * columns[a, j]
        for a in range(factors):
            entry = rate[best] * pivot[a]
            for j in range(items):
                cross[a, j] -= entry * along[j]
        entry = rate[best]
        for j in range(items):
            spread[j] -= entry * along[j] * along[j]
        fall = excess - _excess(variances, targets, threshold)
        length += 1.0 if fall <= excess else excess / fall
        excess -= fall
    for j in range(items):
        rate[j] = information[j] / (noise[j] + abs(spread[j]))
    _weighted_gains(cross, rate, variances, targets, late_gain)
    return length, max(excess, 0.0), fall
