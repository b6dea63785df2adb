"""A test's state in terms that mean the same on every bank: for each item on offer, each passage, and the whole.

Costs are in mean item prices. A *lack* is the log of a variance over the threshold. Everything is seen from the two
factors in focus, the least precise targets, each scaled by its posterior deviation and turned to have a positive mean.
Five *scenarios* stand for where those may turn out to be: at the mean, and out along each diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from cat_gym.features.outcomes import FINISH_BLUR
from cat_gym.items.parameters import LOGISTIC_SCALE
from cat_gym.numerics.jit import compiled, inlined
from cat_gym.numerics.normal import ONE, ZERO, cdf, clip, f32, log_positive, quick_exp

ITEM_COLUMNS, GROUP_COLUMNS, STATE_COLUMNS = 24, 32, 40
SCENARIOS = 5
CHANCE, PRICE, FINISH = 0, 1, 2  # the columns of `outlook`; the last is after a wrong answer, and then a right one
_SPREAD, _SCALE = 1.4, f32(LOGISTIC_SCALE)
_TINY = f32(1e-6)
_NO_TARGET = -1.0  # the lack of a factor that is no target
_MOST_PICKS = 40


class Tests(NamedTuple):
    """Where a search starts. Every array has a row for each test."""

    loadings: np.ndarray  # (tests, items, factors)
    numbers: np.ndarray  # (tests, items, 5): the intercept, two asymptotes, the price, and the price of the text
    passage: np.ndarray  # (tests, items)
    order: np.ndarray  # (tests, items): the items, with each passage's together
    mask: np.ndarray
    open_passage: np.ndarray
    limits: np.ndarray  # (tests, 3): the threshold, the cost that a failure would add, and the steps left
    variance: np.ndarray  # (tests, factors): the env's, which the points' is scaled to agree with
    points: np.ndarray  # (tests, factors, size)
    weights: np.ndarray


class Described(NamedTuple):
    """States that imagined answers lead to. A group is a passage, or an item that has none."""

    items: np.ndarray  # (all items on offer, ITEM_COLUMNS), state by state and group by group
    item_numbers: np.ndarray
    outlook: np.ndarray  # (all items on offer, 4)
    groups: np.ndarray  # (all groups, GROUP_COLUMNS)
    group_sizes: np.ndarray  # in items
    states: np.ndarray  # (states, STATE_COLUMNS)
    state_sizes: np.ndarray  # in groups; 0 where the test is over
    bounds: np.ndarray  # (states, 2): the cost that a failure would add, and a rough plan's share of it as a logit


def describe(
    tests: Tests, prior: np.ndarray, is_target: np.ndarray, logistic: bool, roots: np.ndarray, paths: np.ndarray
) -> Described:
    """`paths` (states, any depth) has ±(item + 1) for each right or wrong answer after `roots`, which must not fall."""
    most = int(tests.mask.sum(axis=1)[roots].sum())
    widths = ((most, ITEM_COLUMNS), (most,), (most, 4), (most, GROUP_COLUMNS), (most,))
    shapes = (*widths, (len(roots), STATE_COLUMNS), (len(roots),), (len(roots), 2))
    out = Described(*(np.empty(shape, np.float32 if len(shape) > 1 else np.int64) for shape in shapes))
    items, groups = _describe(tests, prior, is_target, logistic, roots, paths, out)
    return Described(*(part[:items] for part in out[:3]), *(part[:groups] for part in out[3:5]), *out[5:])


@inlined
def _sigmoid(x: np.float32) -> np.float32:
    odds = quick_exp(-abs(x))
    return (odds if x < ZERO else ONE) / (ONE + odds)


@inlined
def _log(x: float) -> np.float32:
    return log_positive(f32(x) if x > _TINY else _TINY)


@compiled
def _fill_chances(tests: Tests, test: int, logistic: bool, table: np.ndarray, scratch: np.ndarray) -> None:
    loadings, numbers, points, mask = tests.loadings, tests.numbers, tests.points, tests.mask
    size = np.uint64(len(scratch))
    for item in range(len(table)):
        if not mask[test, item]:
            continue
        scratch.fill(numbers[test, item, 0])
        for factor in range(points.shape[1]):
            loading = loadings[test, item, factor]
            for i in range(size if loading else np.uint64(0)):
                scratch[i] += loading * points[test, factor, i]
        lower, span = numbers[test, item, 1], numbers[test, item, 2] - numbers[test, item, 1]
        if logistic:
            for i in range(size):
                table[item, i] = lower + span * _sigmoid(_SCALE * scratch[i]) + f32(1e-9)
        else:
            for i in range(size):
                table[item, i] = lower + span * cdf(scratch[i]) + f32(1e-9)


@compiled
def _moments(points: np.ndarray, weights: np.ndarray, mean: np.ndarray, cov: np.ndarray, rows: np.ndarray) -> None:
    """Also normalises the weights. `rows` gets each factor's weighted deviations, and then their weighted squares."""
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
            cov[a, b] = cov[b, a] = total + _TINY * (a == b)


@inlined
def _kept(first: np.float32, cross: np.float32, second: np.float32) -> tuple[np.float32, np.float32]:
    """The two variances, from a precision matrix."""
    scale = ONE / (first * second - cross * cross)
    return second * scale, first * scale


@compiled
def _plan_cost(information: np.ndarray, prices: np.ndarray, start: np.ndarray, goals: np.ndarray, is_used: np.ndarray) -> float:
    """Of taking groups greedily until the variances fall to `goals`, under a Gaussian posterior; −1 if they never do."""
    first, cross, second, spent = start[0], start[1], start[2], 0.0
    lacking = max(ONE - goals[0], ZERO) + max(ONE - goals[1], ZERO) + _TINY
    is_used.fill(False)
    for pick in range(len(prices)):
        best, best_rate, best_lacking = 0, -ONE, lacking
        for group in range(len(prices)):
            one, two = _kept(first + information[group, 0], cross + information[group, 1], second + information[group, 2])
            after = max(ONE - goals[0] / one, f32(-0.02)) + max(ONE - goals[1] / two, f32(-0.02))
            rate = (lacking - after) / prices[group]
            if rate > best_rate and not is_used[group]:
                best, best_rate, best_lacking = group, rate, after
        one, two = _kept(first, cross, second)
        before = max(one / goals[0], two / goals[1])
        first, cross, second = first + information[best, 0], cross + information[best, 1], second + information[best, 2]
        one, two = _kept(first, cross, second)
        after = max(one / goals[0], two / goals[1])
        if after <= 1:
            return spent + prices[best] * (0.4 + 0.6 * min(max(before - 1, 0) / (before - after + _TINY), 1))
        spent, lacking, is_used[best] = spent + prices[best], best_lacking, True
        if pick == _MOST_PICKS:
            return spent * after
    return -1.0


@compiled
def _describe(
    tests: Tests,
    prior: np.ndarray,
    is_target: np.ndarray,
    logistic: bool,
    roots: np.ndarray,
    paths: np.ndarray,
    out: Described,
) -> tuple[int, int]:
    loadings, numbers, passage, order = tests.loadings, tests.numbers, tests.passage, tests.order
    items, numbered, outlook, groups, group_sizes, states, state_sizes, bounds = out
    count, factors, size = loadings.shape[1], loadings.shape[2], np.uint64(tests.weights.shape[1])
    table, weights = np.empty((count, size), np.float32), np.empty(size, np.float32)
    rows, mean, cov = np.empty((2 * factors, size), np.float32), np.empty(factors, np.float32), np.empty((factors, factors), np.float32)
    offsets, lacks, falls = np.empty(factors, np.float32), np.empty(factors, np.float32), np.zeros((factors + 1, 2), np.float32)
    mask, is_used = np.empty(count, np.bool_), np.empty(count, np.bool_)
    information, prices = np.empty((SCENARIOS, count, 3), np.float32), np.empty(count, np.float32)
    places, start, goals = np.zeros((SCENARIOS, 2), np.float32), np.empty(3, np.float32), np.empty(2, np.float32)
    at = group = 0
    for state, test in enumerate(roots):
        points = tests.points[test]
        if state == 0 or test != roots[state - 1]:
            _fill_chances(tests, test, logistic, table, weights)
            weights[:] = tests.weights[test]
            _moments(points, weights, mean, cov, rows)
            for a in range(factors):
                offsets[a] = math.log(tests.variance[test, a] / cov[a, a] / tests.limits[test, 0])

        # The state that the path leads to.
        for item in range(count):
            mask[item] = tests.mask[test, item]
        for i in range(size):
            weights[i] = tests.weights[test, i]
        opened, left, steps = tests.open_passage[test], tests.limits[test, 1], tests.limits[test, 2] - paths.shape[1]
        for step in range(paths.shape[1]):
            item = abs(paths[state, step]) - 1
            base, sign = (ZERO, ONE) if paths[state, step] > 0 else (ONE + _TINY, -ONE)
            for i in range(size):
                weights[i] *= base + sign * table[item, i]
            if passage[test, item] != opened:
                left -= numbers[test, item, 4]
                for other in range(count if opened >= 0 else 0):
                    mask[other] &= passage[test, other] != opened
            left, opened, mask[item] = left - numbers[test, item, 3], passage[test, item], False
        _moments(points, weights, mean, cov, rows)

        # The focus. The number `factors` stands for a second factor that the bank lacks.
        one, two, lacking = -1, factors, ZERO
        for a in range(factors):
            lacks[a] = offsets[a] + _log(cov[a, a]) if is_target[a] else _NO_TARGET
            lacking += max(lacks[a], ZERO)
            one = a if is_target[a] and (one < 0 or lacks[a] > lacks[one]) else one
        claim = -np.inf
        for a in range(factors):
            own = lacks[a] if is_target[a] else cov[a, one] ** 2 / (cov[a, a] * cov[one, one]) - 1e3
            two, claim = (a, own) if a != one and own > claim else (two, claim)
        has_two = two < factors
        other = two if has_two else one
        lack_one, lack_two = max(lacks[one], f32(1e-3)), max(lacks[two], f32(_NO_TARGET)) if has_two else f32(_NO_TARGET)
        per_one = f32((1 if mean[one] >= prior[0, one] else -1) / math.sqrt(cov[one, one]))
        per_two = f32(has_two * (1 if mean[other] >= prior[0, other] else -1) / math.sqrt(cov[other, other]))
        rho = clip(cov[one, other] * per_one * per_two, f32(-0.98), f32(0.98))
        start[0] = start[2] = ONE / (ONE - rho * rho)
        start[1], goals[0], goals[1] = -rho * start[0], math.exp(-lack_one), math.exp(-lack_two)
        along, across = _SPREAD * math.sqrt((1 + rho) / 2), _SPREAD * math.sqrt((1 - rho) / 2)
        places[1, 0] = places[1, 1] = along
        places[2, 0] = places[2, 1] = -along
        places[3, 0], places[3, 1], places[4, 0], places[4, 1] = across, -across, -across, across

        # Each item: its exact effects, and its information in each scenario.
        first_item, first_group, previous = at, group, -1
        for place in range(count if steps > 0 else 0):
            item = order[test, place]
            if not mask[item]:
                continue
            price, is_open = numbers[test, item, 3], passage[test, item] == opened and opened >= 0
            entry = ZERO if is_open else numbers[test, item, 4]
            if passage[test, item] < 0 or passage[test, item] != previous:
                groups[group, 1], groups[group, 2], groups[group, 3] = entry / 2, is_open, passage[test, item] < 0
                groups[group, 4] = groups[group, 5] = group_sizes[group] = 0
                information[:, group - first_group], prices[group - first_group] = 0, entry
                group, previous = group + 1, passage[test, item]
            right, worst_wrong, worst_right, progress = ZERO, f32(-9), f32(-9), ZERO
            for i in range(size):
                right += weights[i] * table[item, i]
            right = clip(right, f32(1e-5), f32(1 - 1e-5))
            wrong, variance, level, toward_one, toward_two = ONE - right, ZERO, numbers[test, item, 0], ZERO, ZERO
            for a in range(factors):
                loading = loadings[test, item, a]
                level += loading * mean[a]
                toward_one += loading * cov[a, one] * per_one
                toward_two += loading * cov[a, other] * per_two
                for b in range(factors):
                    variance += loading * cov[a, b] * loadings[test, item, b]
                if not (is_target[a] or a == two):
                    continue
                lean, square, row = ZERO, ZERO, np.uint64(2 * a)
                for i in range(size):
                    lean += rows[row, i] * table[item, i]
                    square += rows[row + np.uint64(1), i] * table[item, i]
                falls[a, 0] = -_log(clip(((cov[a, a] - square) / wrong - (lean / wrong) ** 2) / cov[a, a], f32(0.05), f32(3)))
                falls[a, 1] = -_log(clip((square / right - (lean / right) ** 2) / cov[a, a], f32(0.05), f32(3)))
                if is_target[a]:
                    after_wrong, after_right = lacks[a] - falls[a, 0], lacks[a] - falls[a, 1]
                    worst_wrong, worst_right = max(worst_wrong, after_wrong), max(worst_right, after_right)
                    progress += max(lacks[a], ZERO) - wrong * max(after_wrong, ZERO) - right * max(after_right, ZERO)
            numbered[at], outlook[at, CHANCE], outlook[at, PRICE] = item, right, price + entry
            outlook[at, FINISH] = _sigmoid(-worst_wrong / f32(FINISH_BLUR))
            outlook[at, FINISH + 1] = _sigmoid(-worst_right / f32(FINISH_BLUR))
            likelier, finish = int(right > wrong), wrong * outlook[at, FINISH] + right * outlook[at, FINISH + 1]
            for side, answer in enumerate((likelier, 1 - likelier)):
                worst = worst_right if answer else worst_wrong
                items[at, side], items[at, 2 + side] = 2 * falls[one, answer], 2 * falls[two, answer]
                items[at, 4 + side] = f32(0.5) * _log(max(worst, ZERO) + f32(0.03)) + f32(0.5)
                items[at, 6 + side] = _sigmoid(-worst * f32(30))
            slope_one, slope_two = start[0] * toward_one + start[1] * toward_two, start[1] * toward_one + start[2] * toward_two
            damping = ONE / math.sqrt(ONE + max(variance - slope_one * toward_one - slope_two * toward_two, ZERO))
            slope_one, slope_two, level = f32(damping * slope_one), f32(damping * slope_two), f32(damping * level)
            steepness, turn = slope_one * slope_one + slope_two * slope_two, f32(0.7 if likelier else -0.7)
            items[at, 8], items[at, 9], items[at, 10] = 2 * abs(right - wrong) - 1, 2 * finish, is_open
            items[at, 11] = 4 * (wrong * falls[one, 0] + right * falls[one, 1]) / price
            items[at, 12] = 4 * (wrong * falls[two, 0] + right * falls[two, 1]) / price
            items[at, 13], items[at, 14] = clip(turn * slope_one, f32(-4), f32(4)), clip(turn * slope_two, f32(-4), f32(4))
            items[at, 15], items[at, 16] = min(abs(level) / math.sqrt(1 + steepness), 5) - 1, 2 * _log(price)
            items[at, 17], items[at, 18] = 4 * progress / price, max(2 * progress / (lacking + f32(0.02)), -2)
            width, own = f32(1.4) + f32(0.25) * steepness, group - 1 - first_group
            peak = f32(0.64 * math.sqrt(1.4 / width)) * (numbers[test, item, 2] - numbers[test, item, 1]) ** 2
            for scenario in range(SCENARIOS):
                predictor = level + slope_one * places[scenario, 0] + slope_two * places[scenario, 1]
                weight = peak * quick_exp(-predictor * predictor / (2 * width))
                information[scenario, own, 0] += weight * slope_one * slope_one
                information[scenario, own, 1] += weight * slope_one * slope_two
                information[scenario, own, 2] += weight * slope_two * slope_two
                items[at, 19 + scenario] = 2 * _log(ONE + weight * steepness)
            groups[group - 1, 4], groups[group - 1, 5] = max(groups[group - 1, 4], 2 * finish), groups[group - 1, 5] + progress
            group_sizes[group - 1], prices[own], at = group_sizes[group - 1] + 1, prices[own] + price, at + 1

        # Each group, and all of them together.
        offered, supply = group - first_group, ZERO
        for own in range(offered):
            row, price = first_group + own, prices[own]
            groups[row, 0], groups[row, 5], groups[row, 6] = _log(price) - 1, 4 * groups[row, 5] / price, _log(group_sizes[row])
            supply += price
            for scenario in range(SCENARIOS):
                first, cross, second = information[scenario, own, 0], information[scenario, own, 1], information[scenario, own, 2]
                kept_one, kept_two = _kept(start[0] + first, start[1] + cross, start[2] + second)
                fall_one, fall_two, column = -_log(kept_one), -_log(kept_two), 7 + 5 * scenario
                groups[row, column], groups[row, column + 1] = 2 * fall_one, 2 * fall_two
                groups[row, column + 2], groups[row, column + 3] = 8 * fall_one / price, 8 * fall_two / price
                groups[row, column + 4] = 2 * _sigmoid(f32(-6) * max(lack_one - fall_one, lack_two - fall_two))
        left, planned = max(left, _TINY), 0.0
        for scenario in range(SCENARIOS):
            first, cross, second = start[0], start[1], start[2]
            for own in range(offered):
                first += information[scenario, own, 0]
                cross += information[scenario, own, 1]
                second += information[scenario, own, 2]
            kept_one, kept_two = _kept(first, cross, second)
            short_one, short_two, column = lack_one + _log(kept_one), lack_two + _log(kept_two), 20 + 4 * scenario
            cost = -1.0
            if max(short_one, short_two) < 0:
                cost = _plan_cost(information[scenario, :offered], prices[:offered], start, goals, is_used[:offered])
            cost = left if cost < 0 else min(cost, left)
            planned += cost / SCENARIOS
            states[state, column], states[state, column + 1] = clip(short_one, f32(-3), f32(3)), clip(short_two, f32(-3), f32(3))
            states[state, column + 2] = 2 * _sigmoid(f32(8) * max(short_one, short_two))
            states[state, column + 3] = _log(cost) - f32(2)
        share = min(max(planned / left, 0.005), 0.9)
        bounds[state, 0], bounds[state, 1], state_sizes[state] = left, math.log(share / (1 - share)), offered
        skew_one = skew_two = ZERO
        for i in range(size):
            skew_one += rows[2 * one + 1, i] * (points[one, i] - mean[one])
            skew_two += rows[2 * other + 1, i] * (points[other, i] - mean[other])
        values = (
            min(lack_one, 4.0),
            0.5 * math.log(lack_one + 0.01) + 0.5,
            1.0 * lack_two,
            0.5 * math.log(max(lack_two, 0) + 0.01) + 0.5,
            min(max(lacking - lack_one - max(lack_two, 0), 0), 4.0),
            1.0 * (has_two and is_target[other]),
            2.0 * rho,
            abs(mean[one] - prior[0, one]) / math.sqrt(prior[1, one]),
            has_two * abs(mean[other] - prior[0, other]) / math.sqrt(prior[1, other]),
            math.log(cov[one, one] / prior[1, one]) + 1.0,
            has_two * (math.log(cov[other, other] / prior[1, other]) + 1.0),
            min(max(2.0 * skew_one * per_one**3, -4), 4.0),
            min(max(2.0 * skew_two * per_two**3, -4), 4.0),
            min(max(math.log(left), -2), 6.5) - 3.0,
            min(math.log(left / (supply + 0.1) + 0.05), 3.0),
            1 / math.sqrt(max(steps, 1.0)) * (steps < at - first_item),
            min(steps / (at - first_item + 0.01), 1.0),
            min(math.log(at - first_item + 1), 5.5) - 2.5,
            math.log(planned + 0.1) - 2.0,
            bounds[state, 1] / 2.0,
        )
        for column, value in enumerate(values):
            states[state, column] = value
    return at, group
