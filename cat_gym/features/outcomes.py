"""The posterior after each answer that an item could get, read off the points of the posterior before it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cat_gym.features.belief import BeliefModel
from cat_gym.items.chances import SPARE_ROWS
from cat_gym.items.probit import success_probability
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO
from cat_gym.numerics.threads import spread_rows
from cat_gym.posterior.cloud import Cloud, PointItems, fill_chances, fill_predictor

FINISH_BLUR = 0.004  # about the error of a log variance, and of a chance of passing
_LEAST_KEPT = 0.01  # of a variance, after a very rare answer that few points describe


class NextMoments(NamedTuple):
    """Each starts with the axes (people, listed items, scores). A score that cannot occur has chance 0."""

    chances: np.ndarray
    mean: np.ndarray  # (…, factors)
    variance: np.ndarray  # (…, factors)
    covariances: np.ndarray  # (…, pairs), in the order of `np.tril_indices(factors, -1)`; no pairs unless asked for
    pass_chance: np.ndarray  # 1 without cuts


@compiled
def _weighted_sums(chance: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(rows)):
        total = ZERO
        for i in range(len(chance)):
            total += chance[i] * rows[row, i]
        sums[row] = total


@compiled
def _fill_rows(
    points: np.ndarray, weights: np.ndarray, mean: np.ndarray, cuts: np.ndarray, pairs: np.ndarray, rows: np.ndarray
) -> None:
    """At each point, its weight times: 1, whether it passes, each centred trait, and each product in `pairs`."""
    factors, size = points.shape
    for i in range(size):
        rows[0, i] = rows[1, i] = weights[i]
    for a in range(factors):
        level, cut = mean[a], cuts[a]
        for i in range(size):
            rows[1, i] *= ONE if points[a, i] >= cut else ZERO
        for i in range(size):
            rows[2 + a, i] = weights[i] * (points[a, i] - level)
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        level = mean[b]
        for i in range(size):
            rows[2 + factors + pair, i] = rows[2 + a, i] * (points[b, i] - level)


@compiled
def _fill_probit_chances(predictor: np.ndarray, wrong: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(predictor)):
        rarer = success_probability(-abs(predictor[i]))
        wrong[i] = ONE - rarer if predictor[i] < ZERO else rarer
        right[i] = rarer if predictor[i] < ZERO else ONE - rarer


@compiled
def _fill_sums(
    items: PointItems,
    is_probit: bool,
    cuts: np.ndarray,
    pairs: np.ndarray,
    all_points: np.ndarray,
    all_weights: np.ndarray,
    means: np.ndarray,
    listed: np.ndarray,
    totals: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`totals` (people, rows) sums the rows; `sums` (people, listed, scores, rows) weights them by a score's chance."""
    size, count = all_weights.shape[1], totals.shape[1]
    table = np.empty((items.rises.shape[1] + SPARE_ROWS, size), np.float32)
    rows, ones = np.empty((count, size), np.float32), np.ones(size, np.float32)
    for person in range(len(listed)):
        _fill_rows(all_points[person], all_weights[person], means[person], cuts, pairs, rows)
        _weighted_sums(ones, rows, totals[person])
        for slot in range(listed.shape[1]):
            item, own, likeliest = listed[person, slot], sums[person, slot], 0
            if item < 0:
                continue
            if is_probit:
                fill_predictor(items.parameters[item], all_points[person], table[2])
                _fill_probit_chances(table[2], table[0], table[1])
            else:
                fill_chances(items, item, all_points[person], ONE, table)
            for score in range(items.tops[item] + 1):
                _weighted_sums(table[score], rows[:1], own[score])
                likeliest = score if own[score, 0] > own[likeliest, 0] else likeliest
            # The likeliest score has what the others leave, which costs nothing and loses no precision.
            for row in range(count):
                own[likeliest, row] = totals[person, row]
            for score in range(items.tops[item] + 1):
                if score != likeliest:
                    _weighted_sums(table[score], rows, own[score])
                    for row in range(count):
                        own[likeliest, row] -= own[score, row]


def next_moments(
    model: BeliefModel,
    responses: np.ndarray | Cloud,
    variance: np.ndarray,
    listed: np.ndarray,
    cuts: Sequence[float] | np.ndarray | None = None,
    covariances: bool = False,
    least_chance: float = 1e-12,
) -> NextMoments:
    """What each score of each listed item would leave.

    :param responses: (people, items), coded; or their posteriors, if those are at hand.
    :param variance: (people, factors), the env's. The next ones are scaled to agree with it.
    :param listed: (people, any number): items, or −1 for none.
    :param cuts: for every factor, the least value that passes.
    :param least_chance: the moments after a rarer score mean nothing.
    """
    factors, scores = model.bank.n_factors, int(model.bank.top_scores.max()) + 1
    below = np.tril_indices(factors if covariances else 0, -1)
    first, second = (np.concatenate([np.arange(factors), side]) for side in below)
    cuts = np.full(factors, -np.inf if cuts is None else cuts, np.float32)
    fixed = (model.items, model.bank.is_probit, cuts, np.stack([first, second], 1))
    means, listed = np.empty((len(listed), factors), np.float32), np.ascontiguousarray(listed, np.int64)
    totals = np.empty((len(listed), 2 + factors + len(first)), np.float32)
    sums = np.zeros((*listed.shape, scores, totals.shape[1]), np.float32)
    for part, cloud in [(slice(None), responses)] if isinstance(responses, Cloud) else model.clouds(responses):
        means[part] = cloud.mean
        arrays = (cloud.points, cloud.weights, means[part], listed[part], totals[part], sums[part])
        spread_rows(_fill_sums, fixed, arrays)
    chances = sums[..., 0].clip(0)
    given = sums / np.maximum(chances, least_chance)[..., None]
    shift = given[..., 2 : 2 + factors]
    before = totals[:, None, None, 2 + factors : 2 + 2 * factors]
    products = given[..., 2 + factors :] - shift[..., first] * shift[..., second]
    kept = np.maximum(products[..., :factors] / before, _LEAST_KEPT)
    after = kept * variance[:, None, None].astype(np.float32)
    return NextMoments(chances, means[:, None, None] + shift, after, products[..., factors:], given[..., 1].clip(0, 1))
