"""The log-likelihood of answers to any kind of item, at many points at once.

A logarithm for each answer and point would be most of the cost. So the parts that can be far from 1 are summed as
logarithms, and the rest is multiplied into a numerator and a denominator, whose logarithm is taken now and then.
"""

import math

import numpy as np

from cat_gym.items.parameters import BINARY, LOGISTIC_SCALE, PARTIAL_CREDIT, ItemModels
from cat_gym.items.steps import floor_of
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, cdf, exp_negative, f32, log_cdf, log_positive, quick_exp

_LOGS, _NUMERATOR, _DENOMINATOR, _PREDICTOR, _SCRATCH, _SUM = range(6)  # the rows of `work`
_SAFE_LOG = 80.0  # a product whose logarithm stays within this is a normal float32
_LEAST_FLOOR = 1e-15
_LEAST_SHARE = f32(1e-5)
_WIDEST_POLYNOMIAL = 25.0  # beyond this, terms that `quick_exp` floors would count
_SCALE = f32(LOGISTIC_SCALE)


@compiled
def _add_step(work: np.ndarray, sign: float, intercept: float, floor: float, logistic: bool) -> float:
    """floor + (1 − floor) F(sign (η + intercept)). Like the others, returns a bound on its products' logarithm."""
    slope, offset, least = f32(sign), f32(sign * intercept), f32(floor)
    if logistic:
        slope, offset = _SCALE * slope, _SCALE * offset
    if logistic and floor > _LEAST_FLOOR:
        for i in range(work.shape[1]):
            x = slope * work[_PREDICTOR, i] + offset
            odds = quick_exp(-abs(x))
            work[_NUMERATOR, i] *= ONE + least * odds if x > ZERO else least + odds
            work[_DENOMINATOR, i] *= ONE + odds
    elif logistic:
        for i in range(work.shape[1]):
            x = slope * work[_PREDICTOR, i] + offset
            work[_LOGS, i] += x if x < ZERO else ZERO
            work[_DENOMINATOR, i] *= ONE + quick_exp(-abs(x))
    elif floor > _LEAST_FLOOR:
        for i in range(work.shape[1]):
            work[_NUMERATOR, i] *= least + (ONE - least) * cdf(slope * work[_PREDICTOR, i] + offset)
    else:
        for i in range(work.shape[1]):
            work[_LOGS, i] += log_cdf(slope * work[_PREDICTOR, i] + offset)
    return 0.7 - (math.log(floor) if floor > _LEAST_FLOOR else 0.0)


@compiled
def _add_probit_interval(work: np.ndarray, passed: float, failed: float) -> float:
    """Φ(η + passed) − Φ(η + failed), turned so that both ends are in the lower tail."""
    middle, half = f32((passed + failed) / 2), f32(max(passed - failed, 0.01) / 2)  # narrower has the same shape
    for i in range(work.shape[1]):
        work[_SCRATCH, i] = log_cdf(half - abs(work[_PREDICTOR, i] + middle))
    for i in range(work.shape[1]):
        share = ONE - exp_negative(log_cdf(-half - abs(work[_PREDICTOR, i] + middle)) - work[_SCRATCH, i])
        work[_LOGS, i] += work[_SCRATCH, i]
        work[_NUMERATOR, i] *= share if share > _LEAST_SHARE else _LEAST_SHARE
    return -math.log(_LEAST_SHARE)


@compiled
def _add_partial_credit(work: np.ndarray, intercepts: np.ndarray, score: int) -> float:
    """exp(score x) / Σ exp(k x + level k), with x measured from the mean step so that both end levels are zero."""
    top, size = len(intercepts), work.shape[1]
    centre, highest = intercepts.mean(), 0.0
    levels = np.zeros(top + 1, np.float32)
    for k in range(1, top):
        levels[k] = levels[k - 1] + LOGISTIC_SCALE * (intercepts[k - 1] - centre)
        highest = max(highest, levels[k])
    offset, passed, failed = f32(LOGISTIC_SCALE * centre), f32(score), f32(top - score)
    if highest < _WIDEST_POLYNOMIAL:
        # The sum is a polynomial in exp(−|x|), read from the end that x points to.
        for i in range(size):
            x = work[_PREDICTOR, i] = _SCALE * work[_PREDICTOR, i] + offset
            work[_LOGS, i] += passed * x if x < ZERO else -failed * x
            work[_SCRATCH, i], work[_SUM, i] = quick_exp(-abs(x)), ONE
        for k in range(1, top + 1):
            rising, falling = f32(math.exp(max(levels[k], -40))), f32(math.exp(max(levels[top - k], -40)))
            for i in range(size):
                work[_SUM, i] = work[_SUM, i] * work[_SCRATCH, i] + (rising if work[_PREDICTOR, i] > ZERO else falling)
    else:
        for i in range(size):
            work[_PREDICTOR, i], work[_SCRATCH, i], work[_SUM, i] = _SCALE * work[_PREDICTOR, i] + offset, ZERO, ZERO
        for k in range(1, top + 1):
            for i in range(size):
                work[_SCRATCH, i] = max(work[_SCRATCH, i], f32(k) * work[_PREDICTOR, i] + levels[k])
        for k in range(top + 1):
            for i in range(size):
                work[_SUM, i] += quick_exp(f32(k) * work[_PREDICTOR, i] + levels[k] - work[_SCRATCH, i])
        for i in range(size):
            work[_LOGS, i] += passed * work[_PREDICTOR, i] - work[_SCRATCH, i]
    for i in range(size):
        work[_DENOMINATOR, i] *= work[_SUM, i]
    return min(highest, _WIDEST_POLYNOMIAL) + math.log(top + 1)


@compiled
def _fold_products(work: np.ndarray) -> None:
    for i in range(work.shape[1]):
        work[_LOGS, i] += log_positive(work[_NUMERATOR, i] / work[_DENOMINATOR, i])
    for i in range(work.shape[1]):
        work[_NUMERATOR, i] = work[_DENOMINATOR, i] = ONE


@compiled
def log_likelihood(
    answers: np.ndarray, models: ItemModels, draw: int, centre: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Of one person's coded answers, at each `centre + points[:, i]`, up to a constant that no point changes."""
    loadings, intercepts, lower, upper, kinds, tops, logistic = models
    factors, size = points.shape
    work = np.empty((6, size), np.float32)
    for i in range(size):
        work[_LOGS, i], work[_NUMERATOR, i], work[_DENOMINATOR, i] = ZERO, ONE, ONE
    bound = 0.0
    for item in range(len(answers)):
        if answers[item] == 0:
            continue
        if bound > _SAFE_LOG + math.log(_LEAST_FLOOR):
            _fold_products(work)
            bound = 0.0
        level, first = 0.0, f32(loadings[draw, item, 0])
        for factor in range(factors):
            level += loadings[draw, item, factor] * centre[factor]
        for i in range(size):
            work[_PREDICTOR, i] = f32(level) + first * points[0, i]
        for factor in range(1, factors):
            loading = f32(loadings[draw, item, factor])
            if loading != ZERO:
                for i in range(size):
                    work[_PREDICTOR, i] += loading * points[factor, i]
        score, top = max(answers[item], 0), tops[item]
        if kinds[item] == PARTIAL_CREDIT:
            bound += _add_partial_credit(work, intercepts[draw, item, :top], score)
        elif not logistic and 0 < score < top:
            bound += _add_probit_interval(work, intercepts[draw, item, score - 1], intercepts[draw, item, score])
        else:
            # A difference of two logistic curves is the product of a rising and a falling one, times a constant.
            floor = floor_of(lower[draw, item], upper[item], score > 0) if kinds[item] == BINARY else 0.0
            if score > 0:
                bound += _add_step(work, 1.0, intercepts[draw, item, score - 1], floor, logistic)
            if score < top:
                bound += _add_step(work, -1.0, intercepts[draw, item, score], floor, logistic)
    _fold_products(work)
    return work[_LOGS]
