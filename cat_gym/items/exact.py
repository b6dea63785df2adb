"""Every kind of item in float64: the chance of each score, simulated answers, and Fisher information."""

import math

import numpy as np

from cat_gym.items.parameters import BINARY, LOGISTIC_SCALE, PARTIAL_CREDIT, ItemModels
from cat_gym.numerics.jit import compiled, inlined

_ROOT_HALF, _PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)


@inlined
def _curve(x: float, logistic: bool) -> tuple[float, float, float]:
    """F(x), 1 − F(x) and F′(x), each with its full relative precision."""
    if logistic:
        odds = math.exp(-LOGISTIC_SCALE * abs(x))
        tail = odds / (1.0 + odds)
        slope = LOGISTIC_SCALE * tail * (1.0 - tail)
    else:
        tail, slope = 0.5 * math.erfc(abs(x) * _ROOT_HALF), _PEAK * math.exp(-0.5 * x * x)
    return (tail, 1.0 - tail, slope) if x < 0 else (1.0 - tail, tail, slope)


@compiled
def _fill(models: ItemModels, draw: int, traits: np.ndarray, chances: np.ndarray, slopes: np.ndarray) -> None:
    """For one person's traits: each score's chance, and its derivative in η, both (items, scores)."""
    loadings, intercepts, lower, upper, kinds, tops, logistic = models
    for item in range(len(tops)):
        top, predictor = tops[item], 0.0
        for factor in range(len(traits)):
            predictor += loadings[draw, item, factor] * traits[factor]
        if kinds[item] == BINARY:
            span = upper[item] - lower[draw, item]
            above, below, slope = _curve(predictor + intercepts[draw, item, 0], logistic)
            chances[item, 0], chances[item, 1] = 1.0 - upper[item] + span * below, lower[draw, item] + span * above
            slopes[item, 0], slopes[item, 1] = -span * slope, span * slope
        elif kinds[item] == PARTIAL_CREDIT:
            chances[item, 0] = largest = total = mean = 0.0
            for score in range(1, top + 1):
                step = LOGISTIC_SCALE * (predictor + intercepts[draw, item, score - 1])
                chances[item, score] = chances[item, score - 1] + step
                largest = max(largest, chances[item, score])
            for score in range(top + 1):
                chances[item, score] = math.exp(chances[item, score] - largest)
                total += chances[item, score]
                mean += score * chances[item, score]
            for score in range(top + 1):
                chances[item, score] /= total
                slopes[item, score] = LOGISTIC_SCALE * chances[item, score] * (score - mean / total)
        else:
            above, below, slope = 1.0, 0.0, 0.0
            for score in range(top):
                next_above, next_below, next_slope = _curve(predictor + intercepts[draw, item, score], logistic)
                chances[item, score] = above - next_above if next_above < 0.5 else next_below - below
                slopes[item, score] = slope - next_slope
                above, below, slope = next_above, next_below, next_slope
            chances[item, top], slopes[item, top] = above, slope


@compiled
def score_chances(models: ItemModels, traits: np.ndarray, draw: int) -> np.ndarray:
    """(people, items, scores) from traits (people, factors); zero past an item's top score."""
    chances = np.zeros((len(traits), len(models.tops), models.intercepts.shape[2] + 1))
    slopes = np.empty(chances.shape[1:])
    for person in range(len(traits)):
        _fill(models, draw, traits[person], chances[person], slopes)
    return chances


@compiled
def fisher_weights(models: ItemModels, traits: np.ndarray, draw: int) -> np.ndarray:
    """(people, items): an item's Fisher information about the traits is this times loadings ⊗ loadings."""
    tops = models.tops
    weights = np.zeros((len(traits), len(tops)))
    chances = np.empty((len(tops), models.intercepts.shape[2] + 1))
    slopes = np.empty_like(chances)
    for person in range(len(traits)):
        _fill(models, draw, traits[person], chances, slopes)
        for item in range(len(tops)):
            for score in range(tops[item] + 1):
                weights[person, item] += slopes[item, score] ** 2 / max(chances[item, score], 1e-300)
    return weights


@compiled
def draw_answers(models: ItemModels, traits: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Coded answers (people, items): the score is at least k where P(score ≥ k) > Φ(noise)."""
    tops = models.tops
    answers = np.empty(noise.shape, np.int8)
    chances = np.empty((len(tops), models.intercepts.shape[2] + 1))
    slopes = np.empty_like(chances)
    for person in range(len(traits)):
        _fill(models, 0, traits[person], chances, slopes)
        for item in range(len(tops)):
            score, left = tops[item], 0.5 * math.erfc(-noise[person, item] * _ROOT_HALF)
            while score > 0 and chances[item, score] <= left:
                left -= chances[item, score]
                score -= 1
            answers[person, item] = score if score else -1
    return answers
