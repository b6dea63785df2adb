"""A test's state in terms that mean the same on every bank. The shipped weights depend on every column."""

import math

import numpy as np

from cat_gym.agents.any_bank.arrays import (
    GROUP_COLUMNS,
    INTERCEPT,
    ITEM_COLUMNS,
    LOWER,
    OWN_PRICE,
    SCENARIOS,
    STATE_COLUMNS,
    TEXT_PRICE,
    UPPER,
    Described,
    Focus,
    Tests,
    Work,
)
from cat_gym.agents.any_bank.columns import TINY, describe_groups, describe_items, describe_whole, floored_log, sigmoid
from cat_gym.items.parameters import LOGISTIC_SCALE
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, cdf, clip, f32

_SCALE = f32(LOGISTIC_SCALE)
_NO_TARGET = f32(-1)  # the lack of a factor that is no target


def describe(
    tests: Tests, prior: np.ndarray, is_target: np.ndarray, logistic: bool, roots: np.ndarray, paths: np.ndarray
) -> Described:
    """`paths` (states, any depth) has ±(item + 1) for each right or wrong answer after the tests in `roots`.

    :param prior: (2, factors): its means and variances.
    """
    most, (items, factors), size = (
        int(tests.mask.sum(axis=1)[roots].sum()),
        tests.loadings.shape[1:],
        tests.weights.shape[1],
    )
    shapes = [(most, ITEM_COLUMNS), (most,), (most, 4), (most, GROUP_COLUMNS), (most,)]
    shapes += [(len(roots), STATE_COLUMNS), (len(roots),), (len(roots), 2)]
    out = Described(*(np.empty(shape, np.float32 if len(shape) > 1 else np.int64) for shape in shapes))
    sizes = ((items, size), size, (2 * factors, size), factors, (factors, factors), factors, (factors + 1, 2))
    numbers = [np.zeros(shape, np.float32) for shape in (*sizes, (SCENARIOS, items, 3), items)]
    work = Work._make([*numbers[:-2], np.empty(items, bool), *numbers[-2:]])
    offered, groups = _describe(tests, prior, is_target, logistic, roots, paths, work, out)
    return Described._make([*(part[:offered] for part in out[:3]), *(part[:groups] for part in out[3:5]), *out[5:]])


@compiled
def _describe(
    tests: Tests,
    prior: np.ndarray,
    is_target: np.ndarray,
    logistic: bool,
    roots: np.ndarray,
    paths: np.ndarray,
    work: Work,
    out: Described,
) -> tuple[int, int]:
    offsets, item, group = (
        np.empty(len(is_target), np.float32),
        len(roots[:0]),
        len(roots[:0]),
    )  # a literal 0 compiles twice
    for state, test in enumerate(roots):
        if state == 0 or test != roots[state - 1]:
            _fill_chances(tests, test, logistic, work)
            _follow(tests, test, paths[state, :0], work)
            for a in range(len(offsets)):
                offsets[a] = math.log(tests.variance[test, a] / work.cov[a, a] / tests.limits[test, 0])
        opened, left = _follow(tests, test, paths[state], work)
        focus, steps = _focus(work, offsets, prior, is_target), tests.limits[test, 2] - paths.shape[1]
        last_item, last_group = item, group
        if steps > 0:
            last_item, last_group = describe_items(tests, test, opened, is_target, focus, work, out, item, group)
        describe_groups(focus, work, out, group, last_group - group)
        counts = (float(last_item - item), float(steps), float(max(left, TINY)))
        describe_whole(tests.points[test], prior, is_target, focus, work, last_group - group, *counts, out, state)
        item, group = last_item, last_group
    return item, group


@compiled
def _fill_chances(tests: Tests, test: int, logistic: bool, work: Work) -> None:
    loadings, numbers, points, mask = tests.loadings, tests.numbers, tests.points, tests.mask
    table, predictor, size = work.chances, work.weights, np.uint64(len(work.weights))
    for item in range(len(table)):
        if not mask[test, item]:
            continue
        predictor.fill(numbers[test, item, INTERCEPT])
        for factor in range(points.shape[1]):
            loading = loadings[test, item, factor]
            for i in range(size if loading else np.uint64(0)):
                predictor[i] += loading * points[test, factor, i]
        lower, span = numbers[test, item, LOWER], numbers[test, item, UPPER] - numbers[test, item, LOWER]
        if logistic:
            for i in range(size):
                table[item, i] = lower + span * sigmoid(_SCALE * predictor[i]) + f32(1e-9)
        else:
            for i in range(size):
                table[item, i] = lower + span * cdf(predictor[i]) + f32(1e-9)


@compiled
def _follow(tests: Tests, test: int, path: np.ndarray, work: Work) -> tuple[int, np.float32]:
    """Set the mask and the posterior after the path. Returns the open passage, and what a failure would add."""
    numbers, passage, mask, weights, table = tests.numbers, tests.passage, work.mask, work.weights, work.chances
    size, opened, left = np.uint64(len(weights)), tests.open_passage[test], tests.limits[test, 1]
    for item in range(len(mask)):
        mask[item] = tests.mask[test, item]
    for i in range(size):
        weights[i] = tests.weights[test, i]
    for signed in path:
        item, (base, sign) = abs(signed) - 1, (ZERO, ONE) if signed > 0 else (ONE + TINY, -ONE)
        for i in range(size):
            weights[i] *= base + sign * table[item, i]
        if passage[test, item] != opened:
            left -= numbers[test, item, TEXT_PRICE]
            for other in range(len(mask) if opened >= 0 else 0):
                mask[other] &= passage[test, other] != opened
        left, opened, mask[item] = left - numbers[test, item, OWN_PRICE], passage[test, item], False
    _moments(tests.points[test], weights, work.mean, work.cov, work.deviations)
    return opened, left


@compiled
def _moments(points: np.ndarray, weights: np.ndarray, mean: np.ndarray, cov: np.ndarray, rows: np.ndarray) -> None:
    """Also normalises the weights."""
    factors, size, total = len(points), np.uint64(len(weights)), ZERO
    for i in range(size):
        total += weights[i]
    for i in range(size):
        weights[i] = weights[i] / total + f32(1e-12)  # never denormal
    for a in range(factors):
        level = ZERO
        for i in range(size):
            level += weights[i] * points[a, i]
        mean[a] = level
        for i in range(size):
            rows[2 * a, i] = weights[i] * (points[a, i] - level)
        for i in range(size):
            rows[2 * a + 1, i] = rows[2 * a, i] * (points[a, i] - level)
        for b in range(a + 1):
            total, level = ZERO, mean[b]
            for i in range(size):
                total += rows[2 * a, i] * (points[b, i] - level)
            cov[a, b] = cov[b, a] = total + TINY * (a == b)


@compiled
def _focus(work: Work, offsets: np.ndarray, prior: np.ndarray, is_target: np.ndarray) -> Focus:
    """Also sets the lacks. Beside a lone target stands the factor that is most correlated with it."""
    mean, cov, lacks, factors = work.mean, work.cov, work.lacks, len(is_target)
    one, two, lacking, claim = -1, factors, ZERO, -np.inf
    for a in range(factors):
        lacks[a] = offsets[a] + floored_log(cov[a, a]) if is_target[a] else _NO_TARGET
        lacking += max(lacks[a], ZERO)
        one = a if is_target[a] and (one < 0 or lacks[a] > lacks[one]) else one
    for a in range(factors):
        own = lacks[a] if is_target[a] else cov[a, one] ** 2 / (cov[a, a] * cov[one, one]) - 1e3
        two, claim = (a, own) if a != one and own > claim else (two, claim)
    per_one = f32((1 if mean[one] >= prior[0, one] else -1) / math.sqrt(cov[one, one]))
    lack_two, per_two, correlation = _NO_TARGET, ZERO, ZERO
    if two < factors:
        lack_two = max(lacks[two], _NO_TARGET)
        per_two = f32((1 if mean[two] >= prior[0, two] else -1) / math.sqrt(cov[two, two]))
        correlation = clip(cov[one, two] * per_one * per_two, f32(-0.98), f32(0.98))
    return Focus(one, two, max(lacks[one], f32(1e-3)), lack_two, per_one, per_two, correlation, lacking)
