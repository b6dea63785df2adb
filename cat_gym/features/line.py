"""One factor, from tables of every item's chances on a fixed grid. Beliefs then take sums, and no curve is computed.

A posterior that is too narrow for the grid, or reaches its ends, is left to the general kernels.
"""

import math
from typing import NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.features.direct import DECILES, PSI_COLUMNS
from cat_gym.items.parameters import PARTIAL_CREDIT
from cat_gym.numerics.jit import compiled, lean
from cat_gym.numerics.normal import ONE, ZERO, clip, f32
from cat_gym.posterior.integration import normalise_exponentials

_POINTS, _REACH = 256, 6.5  # in prior standard deviations
_MOST_RISE = 0.2  # of a predictor between two points, for a straight line to stand for the curve
_MOST_CELLS = 1 << 22
_MOST_WEIGHT = 0.2  # on one point
_LEAST_WEIGHT = 1e-7
_LEAP = 8  # points that the search for a decile passes at once
_LEAST_CHANCE = 1e-290  # below it a logarithm is lost, so the posterior is no longer known


class Tables(NamedTuple):
    points: np.ndarray  # (size,) rising evenly, less the prior's mean
    centre: float  # the prior's mean
    log_prior: np.ndarray  # (size,)
    log_chances: np.ndarray  # (items, scores, size)
    chances: np.ndarray  # (top score, size, padded items): of the scores from 1
    shares: np.ndarray  # (size, padded items): the expected score over the top score
    falls: np.ndarray  # (padded items,) 1 where that falls with the trait
    any_falls: bool
    widest_stride: int  # the points apart at which the steepest item is still resolved


def make_tables(bank: ItemBank) -> Tables | None:
    """None for a bank that the grid cannot serve."""
    models, tops = bank.models, bank.top_scores
    if bank.n_factors > 1 or bank.n_draws > 1 or bank.n_items * (tops.max() + 1) * _POINTS > _MOST_CELLS:
        return None
    standard, slopes = np.linspace(-_REACH, _REACH, _POINTS), models.loadings[0, :, 0]
    points = standard * math.sqrt(bank.prior_cov[0, 0])
    rise = (np.abs(slopes) * np.where(models.kinds == PARTIAL_CREDIT, tops**0.5, 1)).max() * (points[1] - points[0])
    if rise > _MOST_RISE or bank.n_draws:
        return None
    chances, padding = bank.chances(bank.prior_mean + points[:, None]), (0, -bank.n_items % 32)
    is_possible = np.arange(chances.shape[2]) <= tops[:, None]
    if (chances[:, is_possible] < _LEAST_CHANCE).any():
        return None
    shares = chances @ np.arange(chances.shape[2]) / tops
    tables = (
        np.log(chances.clip(_LEAST_CHANCE)).transpose(1, 2, 0),
        np.pad(chances[..., 1:].transpose(2, 0, 1), ((0, 0), (0, 0), padding)),
        np.pad(shares, ((0, 0), padding)),
        np.pad(slopes < 0, padding),
    )
    # Products of tiny chances would be denormal numbers, which are slow.
    compact = (np.ascontiguousarray(np.where(np.abs(each) < 1e-12, 0, each), np.float32) for each in tables)
    grid = (points.astype(np.float32), float(bank.prior_mean[0]), (-(standard**2) / 2).astype(np.float32))
    return Tables(*grid, *compact, bool((slopes < 0).any()), max(int(1.5 / (rise + 1e-9)), 1))  # type: ignore[call-arg,arg-type]


@compiled
def summarise_line(
    answers: np.ndarray,
    tables: Tables,
    belief: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
    is_left: np.ndarray,
) -> None:
    """Fill the given rows of `belief` from the same rows of coded `answers`, or else set `is_left` at their place."""
    means, covs, psi, gain = belief
    points, log_prior, log_chances = tables.points, tables.log_prior, tables.log_chances
    size, items = np.uint64(len(points)), np.uint64(answers.shape[1])
    weights, work = np.empty(size, np.float32), np.empty((PSI_COLUMNS + 6, len(tables.falls)), np.float32)
    answered = np.empty(answers.shape[1] + 1, np.uint64)
    for place, row in enumerate(rows):
        for i in range(size):
            weights[i] = log_prior[i]
        count = np.uint64(0)
        for item in range(items):  # with no branch, which could not be foreseen
            answered[count] = item
            count += np.uint64(answers[row, item] != 0)
        for item in answered[:count]:
            score = np.uint64(max(answers[row, item], 0))
            for i in range(size):
                weights[i] += log_chances[item, score, i]
        normalise_exponentials(weights)
        mean = variance = concentration = ZERO
        for i in range(size):
            mean += weights[i] * points[i]
            concentration += weights[i] * weights[i]
        for i in range(size):
            variance += weights[i] * (points[i] - mean) * (points[i] - mean)
        peak = math.sqrt(2) * concentration  # the largest weight, if the posterior is a Gaussian
        is_left[place] = not peak < _MOST_WEIGHT or max(weights[0], weights[-1]) > _LEAST_WEIGHT
        means[row, 0], covs[row, 0, 0] = tables.centre + mean, variance
        if psi.shape[1] and not is_left[place]:
            _fill_moments(tables, weights, mean, variance, min(int(0.28 / peak), tables.widest_stride), work)
            _fill_deciles(tables, weights, work)
            for item in range(items):
                gain[row, item, 0] = work[PSI_COLUMNS, item]
                for column in range(PSI_COLUMNS):
                    psi[row, item, column] = work[column, item]


@lean
def _sum_over_nodes(
    table: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
    nodes: tuple[int, int, int],
    sums: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Each column's mean, covariance with the trait and mean square, over the points in `range(*nodes)`."""
    (first, stop, stride), (mean, slant, square) = nodes, sums
    total = centre = ZERO
    for node in range(first, stop, stride):
        total += weights[node]
        centre += weights[node] * points[node]
    for j in range(len(mean)):
        mean[j] = slant[j] = square[j] = ZERO
    for node in range(first, stop, 3 * stride):  # three at a time, because the stores take longest
        second, third = min(node + stride, stop - 1), min(node + 2 * stride, stop - 1)
        a, on_a, at_a = table[node], weights[node] / total, points[node] - centre / total
        b, on_b, at_b = table[second], weights[second] / total, points[second] - centre / total
        c, on_c, at_c = table[third], weights[third] / total, points[third] - centre / total
        on_b, on_c = on_b if node + stride < stop else ZERO, on_c if node + 2 * stride < stop else ZERO
        for j in range(len(mean)):
            x, y, z = a[j], b[j], c[j]
            mean[j] += on_a * x + on_b * y + on_c * z
            slant[j] += on_a * x * at_a + on_b * y * at_b + on_c * z * at_c
            square[j] += on_a * x * x + on_b * y * y + on_c * z * z


@lean
def _fill_moments(
    tables: Tables, weights: np.ndarray, mean: np.float32, variance: np.float32, stride: int, work: np.ndarray
) -> None:
    """Rows 0 and 1 of `work` get Ψ's, and the row after Ψ's gets the gain, from every `stride`-th point."""
    points, chances, width = tables.points, tables.chances, np.uint64(work.shape[1])
    gain, chance, slant, lowest, lowest_slant, unused = range(PSI_COLUMNS, PSI_COLUMNS + 6)
    first, last = 0, len(weights) - 1
    while weights[first] * stride < _LEAST_WEIGHT:
        first += 1
    while weights[last] * stride < _LEAST_WEIGHT:
        last -= 1
    nodes = (first, last + 1, stride)
    for j in range(width):
        work[gain, j] = work[lowest_slant, j] = ZERO
        work[lowest, j] = ONE
    _sum_over_nodes(tables.shares, weights, points, nodes, (work[0], work[slant], work[1]))
    for score in range(len(chances)):
        if len(chances) == 1:  # the share is then the chance of a right answer
            chance = 0
        else:
            _sum_over_nodes(chances[score], weights, points, nodes, (work[chance], work[slant], work[unused]))
        for j in range(width):
            work[gain, j] += work[slant, j] * work[slant, j] / (work[chance, j] + f32(1e-6))
        for j in range(width):
            work[lowest, j] -= work[chance, j]
        for j in range(width):
            work[lowest_slant, j] -= work[slant, j]
    for j in range(width):
        removed = work[gain, j] + work[lowest_slant, j] * work[lowest_slant, j] / (abs(work[lowest, j]) + f32(1e-6))
        work[gain, j] = clip(removed / variance, ZERO, ONE)
    for j in range(width):
        work[1, j] = clip(work[1, j] - work[0, j] * work[0, j], ZERO, ONE)
    for j in range(width):
        work[0, j] = clip(work[0, j], ZERO, ONE)


@lean
def _fill_deciles(tables: Tables, weights: np.ndarray, work: np.ndarray) -> None:
    """An expected score is monotone in the trait, so its deciles are the table at the trait's."""
    shares, falls, width, count = tables.shares, tables.falls, np.uint64(work.shape[1]), len(DECILES)
    below, cell = ZERO, 1
    for place in range(count):
        level = f32(DECILES[place])
        while cell + _LEAP < len(weights):
            ahead = ZERO
            for i in range(_LEAP):
                ahead += weights[np.uint64(cell + i)]
            if below + ahead >= level:
                break
            below, cell = below + ahead, cell + _LEAP
        while below + weights[cell] < level:
            below += weights[cell]
            cell += 1
        position = cell + (level - below) / weights[cell] - 0.5
        low, part, column = np.uint64(position), f32(position - int(position)), np.uint64(2 + place)
        for j in range(width):
            work[column, j] = clip(shares[low, j] + part * (shares[low + np.uint64(1), j] - shares[low, j]), ZERO, ONE)
    for place in range(count // 2 if tables.any_falls else 0):
        low, high = np.uint64(2 + place), np.uint64(1 + count - place)
        for j in range(width):
            one, other = work[low, j], work[high, j]
            work[low, j], work[high, j] = (other, one) if falls[j] > ZERO else (one, other)
