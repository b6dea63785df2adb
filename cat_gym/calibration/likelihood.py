"""One pass over the answers: the log-likelihood and its derivatives, summed by person and by item.

`items` is (parameters, items): loadings, intercepts, and last the guessing chance, which may be zero. Derivatives
are with respect to the logit of that chance. `traits` is (factors, people), in float32 so that the loops vectorise.
"""

import math

import numpy as np

from cat_gym.calibration.answers import Answers
from cat_gym.numerics.jit import compiled, inlined
from cat_gym.numerics.normal import HALF, ONE, ZERO, density, exp_negative, f32, log_positive, mills

_LOG_PEAK = f32(-0.5 * math.log(2 * math.pi))
_NO_BOUND = f32(1e4)  # the intercept beyond an item's first and last
_TINY = f32(1e-12)
# The rows of the work table, which has a column for each of one item's answers.
_PREDICTOR, _LOG_CHANCE, _SLOPE, _OTHER_SLOPE, _UPPER, _LOWER, _WEIGHT, _CROSS, _ROWS = range(9)


@inlined
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> np.float32:
    total = ZERO
    for i in range(count):
        total += left[i] * right[i]
    return total


@inlined
def _sum(values: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@inlined
def _spread(totals: np.ndarray, people: np.ndarray, values: np.ndarray, scale: np.float32) -> None:
    if len(people) == len(totals):
        for i in range(len(people)):
            totals[i] += scale * values[i]
    else:
        for i in range(len(people)):
            totals[people[i]] += scale * values[i]


@inlined
def _binary_terms(work: np.ndarray, scores: np.ndarray, intercept: np.float32, guess: np.float32) -> None:
    predictor, log_chance, slope, by_guess = work[_PREDICTOR], work[_LOG_CHANCE], work[_SLOPE], work[_OTHER_SLOPE]
    for i in range(len(scores)):
        sign = ONE if scores[i] else -ONE
        signed = sign * (predictor[i] + intercept)
        height, ratio = density(signed), mills(abs(signed))
        # Below zero the density is factored out, so a surprising answer keeps its precision.
        part = ratio if signed < ZERO else ONE - height * ratio
        log_chance[i] = log_positive(part) + (_LOG_PEAK - HALF * signed * signed if signed < ZERO else ZERO)
        slope[i] = sign * (ONE if signed < ZERO else height) / part
    if guess > ZERO:
        log_miss = log_positive(max(ONE - guess, _TINY))
        for i in range(len(scores)):
            known = (ONE - guess) * exp_negative(log_chance[i])
            right = guess + known
            log_chance[i] = log_positive(right) if scores[i] else log_chance[i] + log_miss
            slope[i] *= known / right if scores[i] else ONE
            by_guess[i] = guess / right - guess if scores[i] else -guess


@inlined
def _graded_terms(work: np.ndarray, scores: np.ndarray, intercepts: np.ndarray) -> None:
    """The chance is Φ(upper) − Φ(lower). The other slope is that with respect to `upper`."""
    predictor, log_chance, slope, by_upper = work[_PREDICTOR], work[_LOG_CHANCE], work[_SLOPE], work[_OTHER_SLOPE]
    upper, lower = work[_UPPER], work[_LOWER]
    for i in range(len(scores)):
        upper[i], lower[i] = _NO_BOUND, -_NO_BOUND
    for step in range(len(intercepts)):
        intercept, below, above = f32(intercepts[step]), np.int8(step), np.int8(step + 1)
        for i in range(len(scores)):
            bound, old_upper, old_lower = predictor[i] + intercept, upper[i], lower[i]
            upper[i] = bound if scores[i] == above else old_upper
            lower[i] = bound if scores[i] == below else old_lower
    for i in range(len(scores)):
        mirrored = upper[i] + lower[i] > ZERO
        near, far = (-lower[i] if mirrored else upper[i]), (-upper[i] if mirrored else lower[i])
        height, fall = density(near), exp_negative(HALF * (near * near - far * far))
        near_tail, far_tail = mills(abs(near)), fall * mills(abs(far))
        part = near_tail - far_tail if near < ZERO else ONE - height * (near_tail + far_tail)
        part = part if part > _TINY else _TINY
        log_chance[i] = log_positive(part) + (_LOG_PEAK - HALF * near * near if near < ZERO else ZERO)
        by_near = (ONE if near < ZERO else height) / part
        slope[i] = by_near * (fall - ONE if mirrored else ONE - fall)
        by_upper[i] = by_near * fall if mirrored else by_near


@compiled
def _item_terms(
    work: np.ndarray, gathered: np.ndarray, answers: Answers, item: int, items: np.ndarray, traits: np.ndarray
) -> np.ndarray:
    """Fill the work table for one item, and return the traits of those who answered it."""
    factors, first, last = len(traits), answers.starts[item], answers.starts[item + 1]
    people, scores, predictor = answers.people[first:last], answers.scores[first:last], work[_PREDICTOR]
    design = traits if len(people) == answers.n_people else gathered
    for i in range(len(people)):
        predictor[i] = ZERO
    for a in range(factors):
        if items[a, item] != 0.0:
            loading, row, source = f32(items[a, item]), design[a], traits[a]
            for i in range(len(people) if len(people) < answers.n_people else 0):
                row[i] = source[people[i]]
            for i in range(len(people)):
                predictor[i] += loading * row[i]
    if answers.tops[item] > 1:
        _graded_terms(work, scores, items[factors : factors + answers.tops[item], item])
    else:
        _binary_terms(work, scores, f32(items[factors, item]), f32(items[-1, item]))
    return design


@compiled
def add_slopes(
    answers: Answers,
    items: np.ndarray,
    traits: np.ndarray,
    by_person: np.ndarray,
    trait_slopes: np.ndarray,
    by_item: np.ndarray,
    item_slopes: np.ndarray,
) -> None:
    """Add log-likelihoods and their gradients. Pass an empty `by_person` or `by_item` to skip that side.

    The gradient of a loading that is exactly zero is left out.
    """
    factors = len(traits)
    work, gathered = np.empty((_ROWS, answers.n_people), np.float32), np.empty_like(traits)
    slope, other = work[_SLOPE], work[_OTHER_SLOPE]
    for item in range(items.shape[1]):
        design = _item_terms(work, gathered, answers, item, items, traits)
        first, last, top = answers.starts[item], answers.starts[item + 1], answers.tops[item]
        people, scores, count = answers.people[first:last], answers.scores[first:last], last - first
        if len(by_person):
            _spread(by_person, people, work[_LOG_CHANCE], ONE)
            for a in range(factors):
                if items[a, item] != 0.0:
                    _spread(trait_slopes[a], people, slope, f32(items[a, item]))
        if not len(by_item):
            continue
        by_item[item] += _sum(work[_LOG_CHANCE], count)
        for a in range(factors):
            if items[a, item] != 0.0:
                item_slopes[a, item] += _dot(slope, design[a], count)
        if top == 1:
            item_slopes[factors, item] += _sum(slope, count)
            if items[-1, item] > 0.0:
                item_slopes[-1, item] += _sum(other, count)
            continue
        for step in range(top):
            total, below, above = ZERO, np.int8(step), np.int8(step + 1)
            for i in range(count):
                by_upper, by_lower = other[i], slope[i] - other[i]
                total += (by_upper if scores[i] == above else ZERO) + (by_lower if scores[i] == below else ZERO)
            item_slopes[factors + step, item] += total


@compiled
def add_information(
    answers: Answers, items: np.ndarray, traits: np.ndarray, of_people: np.ndarray, of_items: np.ndarray
) -> None:
    """Add the negative Hessians to the lower triangles of (factors, factors, people) and (items, parameters,
    parameters); an empty `of_people` is skipped. With guessing it is the expected one, which cannot be negative."""
    factors = len(traits)
    work, gathered = np.empty((_ROWS, answers.n_people), np.float32), np.empty_like(traits)
    predictor, slope, other = work[_PREDICTOR], work[_SLOPE], work[_OTHER_SLOPE]
    upper, lower, weight, cross = work[_UPPER], work[_LOWER], work[_WEIGHT], work[_CROSS]
    for item in range(items.shape[1]):
        design = _item_terms(work, gathered, answers, item, items, traits)
        first, last, top = answers.starts[item], answers.starts[item + 1], answers.tops[item]
        people, scores, count = answers.people[first:last], answers.scores[first:last], last - first
        matrix, guesses, intercept = of_items[item], items[-1, item] > 0.0, f32(items[factors, item])
        # The second derivative in the predictor. With guessing, `cross` is left with that across the two.
        if top > 1:
            for i in range(count):
                weight[i] = abs(slope[i] * slope[i] + other[i] * upper[i] + (slope[i] - other[i]) * lower[i])
        elif guesses:
            for i in range(count):
                chance = exp_negative(work[_LOG_CHANCE, i])
                odds = chance / max(ONE - chance, f32(1e-4))
                weight[i], cross[i] = odds * slope[i] * slope[i], odds * slope[i] * other[i]
                matrix[-1, -1] += odds * other[i] * other[i]
            matrix[-1, factors] += _sum(cross, count)
        else:
            for i in range(count):
                weight[i] = abs(slope[i] * (slope[i] + predictor[i] + intercept))
        # Intercepts and guessing, with each other and with the loadings.
        for step in range(top + guesses):
            row, place = cross, factors + step
            if top > 1:
                own, with_next, below, above = ZERO, ZERO, np.int8(step), np.int8(step + 1)
                for i in range(count):
                    by_upper, by_lower = other[i], slope[i] - other[i]
                    as_upper, as_lower = by_upper * (slope[i] + upper[i]), by_lower * (slope[i] + lower[i])
                    cross[i] = (as_upper if scores[i] == above else ZERO) + (as_lower if scores[i] == below else ZERO)
                    own += cross[i] - (by_upper * by_lower if (scores[i] == above) | (scores[i] == below) else ZERO)
                    with_next += by_upper * by_lower if scores[i] == above else ZERO
                matrix[place, place] += own
                if step + 1 < top:
                    matrix[place + 1, place] += with_next
            elif step == 0:
                row = weight
                matrix[place, place] += _sum(weight, count)
            else:
                place = len(items) - 1
            for a in range(factors):
                if items[a, item] != 0.0:
                    matrix[place, a] += _dot(row, design[a], count)
        # Loadings with each other, and traits likewise.
        for a in range(factors):
            if items[a, item] != 0.0:
                for i in range(count):
                    cross[i] = weight[i] * design[a, i]
                for b in range(a + 1):
                    if items[b, item] != 0.0:
                        matrix[a, b] += _dot(cross, design[b], count)
                        if len(of_people):
                            _spread(of_people[a, b], people, weight, f32(items[a, item] * items[b, item]))
