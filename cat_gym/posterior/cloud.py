"""Posteriors as weighted points, and what is read off them."""

from typing import NamedTuple

import numpy as np

from cat_gym.items.chances import to_chances
from cat_gym.items.parameters import BINARY, ItemModels
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, clip, f32

_BINS = 256


class Cloud(NamedTuple):
    """One posterior a row. With parameter draws, point `i` belongs to draw `i % draws`."""

    mean: np.ndarray  # (people, factors)
    cov: np.ndarray  # (people, factors, factors)
    points: np.ndarray  # (people, factors, size) float32
    weights: np.ndarray  # (people, size) float32; each row sums to 1

    @classmethod
    def empty(cls, people: int, factors: int, size: int) -> "Cloud":
        return cls(
            np.empty((people, factors)),
            np.empty((people, factors, factors)),
            np.empty((people, factors, size), np.float32),
            np.empty((people, size), np.float32),
        )

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Each factor's posterior quantiles at rising `levels`, as (people, factors, levels)."""
        result = np.empty((*self.mean.shape, len(levels)), np.float32)
        _cloud_quantiles(self.points, self.weights, np.array(levels, dtype=float), result)
        return result.astype(float)


class PointItems(NamedTuple):
    """The items in float32 with the parameter sets last: the layout for sums over a cloud's points."""

    parameters: np.ndarray  # (items, factors + 1, sets): the loadings, then the first intercept
    rises: np.ndarray  # (items, largest top score, sets): each intercept minus the first
    lower: np.ndarray  # (items, sets)
    upper: np.ndarray
    kinds: np.ndarray
    tops: np.ndarray
    logistic: bool


def point_items(models: ItemModels) -> PointItems:
    first = models.intercepts[..., :1]
    arrays = (np.concatenate([models.loadings, first], axis=2), models.intercepts - first, models.lower)
    parameters, rises, lower = (np.array(np.moveaxis(array, 0, -1), np.float32, order="C") for array in arrays)
    return PointItems(parameters, rises, lower, models.upper.astype(np.float32), *models[-3:])


@compiled
def fill_predictor(parameters: np.ndarray, points: np.ndarray, predictor: np.ndarray) -> None:
    """One item's linear predictor at every point; `parameters` is its row of `PointItems.parameters`."""
    factors, size = points.shape
    sets = parameters.shape[1]
    if sets == 1:
        level = parameters[factors, 0]
        for i in range(size):
            predictor[i] = level
        for factor in range(factors):
            loading = parameters[factor, 0]
            if loading != ZERO:
                for i in range(size):
                    predictor[i] += loading * points[factor, i]
        return
    for start in range(0, size, sets):
        for draw in range(sets):
            predictor[np.uint64(start + draw)] = parameters[factors, draw]
        for factor in range(factors):
            for draw in range(sets):
                place = np.uint64(start + draw)  # unsigned, so that the loop vectorises
                predictor[place] += parameters[factor, draw] * points[factor, place]


@compiled
def _tile(values: np.ndarray, row: np.ndarray) -> None:
    """Give each point its own parameter set's value."""
    if len(values) == 1:
        row.fill(values[0])
        return
    for start in range(0, len(row), len(values)):
        for draw in range(len(values)):
            row[np.uint64(start + draw)] = values[draw]


@compiled
def fill_chances(items: PointItems, item: int, points: np.ndarray, scale: np.float32, table: np.ndarray) -> None:
    """Rows 0 … top of `table` get each score's chance at every point, with η and the intercepts times `scale`."""
    top, size = items.tops[item], points.shape[1]
    fill_predictor(items.parameters[item], points, table[0])
    for k in range(1, top + 1):
        _tile(items.rises[item, k - 1], table[k])
        for i in range(size):
            table[k, i] = scale * (table[k, i] + table[0, i])
    to_chances(table, items.kinds[item], top, items.logistic)
    if items.kinds[item] == BINARY:
        upper = items.upper[item]
        _tile(items.lower[item], table[2])
        for i in range(size):
            table[0, i] = (upper - table[2, i]) * table[0, i] + (ONE - upper)
        for i in range(size):
            table[1, i] = (upper - table[2, i]) * table[1, i] + table[2, i]


@compiled
def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray, result: np.ndarray) -> None:
    """Quantiles at rising `levels`, from a histogram over ±5 standard deviations: no sort is needed."""
    mean, variance = ZERO, ZERO
    for i in range(len(values)):
        mean += weights[i] * values[i]
    for i in range(len(values)):
        variance += weights[i] * (values[i] - mean) * (values[i] - mean)
    width = f32(10 / _BINS) * np.sqrt(variance) + f32(1e-20)
    low, per_width = mean - f32(_BINS / 2) * width, f32(1) / width
    mass = np.zeros(_BINS, np.float32)
    for i in range(len(values)):
        mass[np.uint32(clip((values[i] - low) * per_width, ZERO, f32(_BINS - 1)))] += weights[i]
    below, cell = 0.0, 0
    for index in range(len(levels)):
        while cell < _BINS - 1 and below + mass[cell] < levels[index]:
            below += mass[cell]
            cell += 1
        result[index] = low + width * (cell + min((levels[index] - below) / (mass[cell] + 1e-30), 1.0))


@compiled
def _cloud_quantiles(points: np.ndarray, weights: np.ndarray, levels: np.ndarray, result: np.ndarray) -> None:
    for person in range(points.shape[0]):
        for factor in range(points.shape[1]):
            weighted_quantiles(points[person, factor], weights[person], levels, result[person, factor])
