"""The columns that describe each item on offer, each group, and a state as a whole."""

# Mypy finds no common type for the float32 and the Python numbers that `min` and `max` get here.
# mypy: disable-error-code="operator"

import math
from typing import Any

import numpy as np

from cat_gym.agents.any_bank.arrays import (
    CHANCE,
    FINISH,
    INTERCEPT,
    LOWER,
    OWN_PRICE,
    PRICE,
    SCENARIOS,
    TEXT_PRICE,
    UPPER,
    Described,
    Focus,
    Tests,
    Work,
)
from cat_gym.features.outcomes import FINISH_BLUR
from cat_gym.numerics.jit import compiled, inlined, spliced
from cat_gym.numerics.normal import ONE, ZERO, clip, f32, log_positive, quick_exp

TINY = f32(1e-6)
_SPREAD = 1.4  # of the scenarios, in posterior deviations
_MOST_PICKS = 40

Triangle = tuple[np.float32, np.float32, np.float32]  # the upper one of a symmetric 2 × 2 matrix


@inlined
def sigmoid(x: np.float32) -> np.float32:
    odds = quick_exp(-abs(x))
    return (odds if x < ZERO else ONE) / (ONE + odds)


@inlined
def floored_log(x: Any) -> np.float32:
    return log_positive(f32(x) if x > TINY else TINY)


@inlined
def _precision(focus: Focus) -> Triangle:
    scale = ONE / (ONE - focus.correlation * focus.correlation)
    return scale, -focus.correlation * scale, scale


@spliced
def _with_group(precision: Triangle, information: np.ndarray, scenario: int, group: int) -> Triangle:
    first, cross, second = (
        information[scenario, group, 0],
        information[scenario, group, 1],
        information[scenario, group, 2],
    )
    return precision[0] + first, precision[1] + cross, precision[2] + second


@inlined
def _variances(precision: Triangle) -> tuple[np.float32, np.float32]:
    scale = ONE / (precision[0] * precision[2] - precision[1] * precision[1])
    return precision[2] * scale, precision[0] * scale


@compiled
def describe_items(
    tests: Tests,
    test: int,
    opened: int,
    is_target: np.ndarray,
    focus: Focus,
    work: Work,
    out: Described,
    at: int,
    group: int,
) -> tuple[int, int]:
    """From row `at`, and what they add to their groups from row `group`. Returns the rows after those."""
    numbers, passage, order, loadings = tests.numbers, tests.passage, tests.order, tests.loadings
    items, item_numbers, outlook, groups, group_sizes = out[:5]
    chances, weights, deviations, mean, cov, lacks, falls, mask, information, prices = work
    one, two, first_group, previous = focus.one, focus.two, group, -1
    other, start, size = two if two < len(mean) else one, _precision(focus), np.uint64(len(weights))
    along, across = (
        f32(_SPREAD * math.sqrt((1 + focus.correlation) / 2)),
        f32(_SPREAD * math.sqrt((1 - focus.correlation) / 2)),
    )
    places = ((ZERO, ZERO), (along, along), (-along, -along), (across, -across), (-across, across))
    for place in range(len(mask)):
        item = order[test, place]
        if not mask[item]:
            continue
        price, is_open = numbers[test, item, OWN_PRICE], passage[test, item] == opened and opened >= 0
        entry = ZERO if is_open else numbers[test, item, TEXT_PRICE]
        if passage[test, item] < 0 or passage[test, item] != previous:
            groups[group, 1], groups[group, 2], groups[group, 3] = entry / 2, is_open, passage[test, item] < 0
            groups[group, 4] = groups[group, 5] = group_sizes[group] = 0
            information[:, group - first_group], prices[group - first_group] = 0, entry
            group, previous = group + 1, passage[test, item]

        # The exact effect of each answer, from the points.
        right, worst_wrong, worst_right, progress = ZERO, f32(-9), f32(-9), ZERO
        for i in range(size):
            right += weights[i] * chances[item, i]
        right = clip(right, f32(1e-5), f32(1 - 1e-5))
        wrong = ONE - right
        for a in range(len(mean)):
            if not (is_target[a] or a == two):
                continue
            lean, square, row = ZERO, ZERO, np.uint64(2 * a)
            for i in range(size):
                lean += deviations[row, i] * chances[item, i]
                square += deviations[row + np.uint64(1), i] * chances[item, i]
            for answer, kept in enumerate(
                ((cov[a, a] - square) / wrong - (lean / wrong) ** 2, square / right - (lean / right) ** 2)
            ):
                falls[a, answer] = -floored_log(clip(kept / cov[a, a], f32(0.05), f32(3)))
            if is_target[a]:
                after_wrong, after_right = lacks[a] - falls[a, 0], lacks[a] - falls[a, 1]
                worst_wrong, worst_right = max(worst_wrong, after_wrong), max(worst_right, after_right)
                progress += max(lacks[a], ZERO) - wrong * max(after_wrong, ZERO) - right * max(after_right, ZERO)
        item_numbers[at], outlook[at, CHANCE], outlook[at, PRICE] = item, right, price + entry
        outlook[at, FINISH] = sigmoid(-worst_wrong / f32(FINISH_BLUR))
        outlook[at, FINISH + 1] = sigmoid(-worst_right / f32(FINISH_BLUR))
        likelier, finish = int(right > wrong), wrong * outlook[at, FINISH] + right * outlook[at, FINISH + 1]
        for side, answer in enumerate((likelier, 1 - likelier)):
            worst = worst_right if answer else worst_wrong
            items[at, side], items[at, 2 + side] = 2 * falls[one, answer], 2 * falls[two, answer]
            items[at, 4 + side] = f32(0.5) * floored_log(max(worst, ZERO) + f32(0.03)) + f32(0.5)
            items[at, 6 + side] = sigmoid(-worst * f32(30))
        items[at, 8], items[at, 9], items[at, 10] = 2 * abs(right - wrong) - 1, 2 * finish, is_open
        items[at, 11] = 4 * (wrong * falls[one, 0] + right * falls[one, 1]) / price
        items[at, 12] = 4 * (wrong * falls[two, 0] + right * falls[two, 1]) / price
        items[at, 16], items[at, 17] = 2 * floored_log(price), 4 * progress / price
        items[at, 18] = max(2 * progress / (focus.lacking + f32(0.02)), -2)

        # The item as a probit one on the focus alone, and its information in each scenario.
        variance, level, toward_one, toward_two = ZERO, numbers[test, item, INTERCEPT], ZERO, ZERO
        for a in range(len(mean)):
            loading = loadings[test, item, a]
            level += loading * mean[a]
            toward_one += loading * cov[a, one] * focus.per_one
            toward_two += loading * cov[a, other] * focus.per_two
            for b in range(len(mean)):
                variance += loading * cov[a, b] * loadings[test, item, b]
        slope_one, slope_two = (
            start[0] * toward_one + start[1] * toward_two,
            start[1] * toward_one + start[2] * toward_two,
        )
        damping = ONE / math.sqrt(ONE + max(variance - slope_one * toward_one - slope_two * toward_two, ZERO))
        slope_one, slope_two, level = f32(damping * slope_one), f32(damping * slope_two), f32(damping * level)
        steepness, turn = slope_one * slope_one + slope_two * slope_two, f32(0.7 if likelier else -0.7)
        items[at, 13], items[at, 14] = clip(turn * slope_one, f32(-4), f32(4)), clip(turn * slope_two, f32(-4), f32(4))
        items[at, 15] = min(abs(level) / math.sqrt(1 + steepness), 5) - 1
        width, own = f32(1.4) + f32(0.25) * steepness, group - 1 - first_group
        peak = f32(0.64 * math.sqrt(1.4 / width)) * (numbers[test, item, UPPER] - numbers[test, item, LOWER]) ** 2
        for scenario, (first, second) in enumerate(places):
            predictor = level + slope_one * first + slope_two * second
            weight = peak * quick_exp(-predictor * predictor / (2 * width))
            information[scenario, own, 0] += weight * slope_one * slope_one
            information[scenario, own, 1] += weight * slope_one * slope_two
            information[scenario, own, 2] += weight * slope_two * slope_two
            items[at, 19 + scenario] = 2 * floored_log(ONE + weight * steepness)
        groups[group - 1, 4], groups[group - 1, 5] = (
            max(groups[group - 1, 4], 2 * finish),
            groups[group - 1, 5] + progress,
        )
        group_sizes[group - 1], prices[own], at = group_sizes[group - 1] + 1, prices[own] + price, at + 1
    return at, group


@compiled
def describe_groups(focus: Focus, work: Work, out: Described, first: int, count: int) -> None:
    """What each would do if all its items were given."""
    groups, sizes, information, start = out.groups, out.group_sizes, work.information, _precision(focus)
    for own in range(count):
        row, price = first + own, work.prices[own]
        groups[row, 0], groups[row, 5], groups[row, 6] = (
            floored_log(price) - 1,
            4 * groups[row, 5] / price,
            floored_log(sizes[row]),
        )
        for scenario in range(SCENARIOS):
            kept_one, kept_two = _variances(_with_group(start, information, scenario, own))
            fall_one, fall_two, column = -floored_log(kept_one), -floored_log(kept_two), 7 + 5 * scenario
            groups[row, column], groups[row, column + 1] = 2 * fall_one, 2 * fall_two
            groups[row, column + 2], groups[row, column + 3] = 8 * fall_one / price, 8 * fall_two / price
            groups[row, column + 4] = 2 * sigmoid(f32(-6) * max(focus.lack_one - fall_one, focus.lack_two - fall_two))


@compiled
def _plan_cost(focus: Focus, information: np.ndarray, scenario: int, prices: np.ndarray, is_used: np.ndarray) -> float:
    """Of taking groups greedily until the goal is met, under a Gaussian posterior; infinity if it never is."""
    precision, spent = _precision(focus), 0.0
    goal_one, goal_two = f32(math.exp(-focus.lack_one)), f32(math.exp(-focus.lack_two))
    lacking = max(ONE - goal_one, ZERO) + max(ONE - goal_two, ZERO) + TINY
    is_used.fill(False)
    for pick in range(len(prices)):
        best, best_rate, best_lacking = 0, -ONE, lacking
        for group in range(len(prices)):
            one, two = _variances(_with_group(precision, information, scenario, group))
            after = max(ONE - goal_one / one, f32(-0.02)) + max(ONE - goal_two / two, f32(-0.02))
            rate = (lacking - after) / prices[group]
            if rate > best_rate and not is_used[group]:
                best, best_rate, best_lacking = group, rate, after
        one, two = _variances(precision)
        before, precision = max(one / goal_one, two / goal_two), _with_group(precision, information, scenario, best)
        one, two = _variances(precision)
        after = max(one / goal_one, two / goal_two)
        if after <= 1:
            return spent + prices[best] * (0.4 + 0.6 * min(max(before - 1, 0) / (before - after + TINY), 1))
        spent, lacking, is_used[best] = spent + prices[best], best_lacking, True
        if pick == _MOST_PICKS:
            return spent * after
    return np.inf


@compiled
def describe_whole(
    points: np.ndarray,
    prior: np.ndarray,
    is_target: np.ndarray,
    focus: Focus,
    work: Work,
    groups: int,
    items: float,
    steps: float,
    left: float,
    out: Described,
    state: int,
) -> None:
    """`left` is the cost that a failure would add. This uses up the mask."""
    states, mean, cov, information, prices, planned = (
        out.states,
        work.mean,
        work.cov,
        work.information,
        work.prices[:groups],
        0.0,
    )
    for scenario in range(SCENARIOS):
        precision = _precision(focus)
        for own in range(groups):
            precision = _with_group(precision, information, scenario, own)
        kept_one, kept_two = _variances(precision)
        short_one, short_two = focus.lack_one + floored_log(kept_one), focus.lack_two + floored_log(kept_two)
        is_in_reach, column = max(short_one, short_two) < 0, 20 + 4 * scenario
        cost = min(_plan_cost(focus, information, scenario, prices, work.mask), left) if is_in_reach else left
        planned += cost / SCENARIOS
        states[state, column], states[state, column + 1] = (
            clip(short_one, f32(-3), f32(3)),
            clip(short_two, f32(-3), f32(3)),
        )
        states[state, column + 2] = 2 * sigmoid(f32(8) * max(short_one, short_two))
        states[state, column + 3] = floored_log(cost) - f32(2)
    share = min(max(planned / left, 0.005), 0.9)
    out.bounds[state, 0], out.bounds[state, 1], out.state_sizes[state] = left, math.log(share / (1 - share)), groups
    for side, (factor, lack, per) in enumerate(
        ((focus.one, focus.lack_one, focus.per_one), (focus.two, focus.lack_two, focus.per_two))
    ):
        states[state, 2 * side] = lack if side else min(lack, 4.0)
        states[state, 2 * side + 1] = 0.5 * math.log(max(lack, 0) + 0.01) + 0.5
        states[state, 7 + side] = states[state, 9 + side] = states[state, 11 + side] = skew = ZERO
        if factor < len(mean):
            for i in range(points.shape[1]):
                skew += work.deviations[2 * factor + 1, i] * (points[factor, i] - mean[factor])
            states[state, 7 + side] = abs(mean[factor] - prior[0, factor]) / math.sqrt(prior[1, factor])
            states[state, 9 + side] = math.log(cov[factor, factor] / prior[1, factor]) + 1
            states[state, 11 + side] = min(max(2 * skew * per**3, -4), 4)
    states[state, 4] = min(max(focus.lacking - focus.lack_one - max(focus.lack_two, 0), 0), 4)
    states[state, 5], states[state, 6] = focus.two < len(mean) and is_target[focus.two], 2 * focus.correlation
    states[state, 13] = min(max(math.log(left), -2), 6.5) - 3
    states[state, 14] = min(math.log(left / (prices.sum() + 0.1) + 0.05), 3)
    states[state, 15], states[state, 16] = (steps < items) / math.sqrt(max(steps, 1)), min(steps / (items + 0.01), 1)
    states[state, 17], states[state, 18] = min(math.log(items + 1), 5.5) - 2.5, math.log(planned + 0.1) - 2
    states[state, 19] = out.bounds[state, 1] / 2
