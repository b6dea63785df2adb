"""The benchmark's random banks. A bank is a function of its recipe and a whole number, and takes microseconds to draw.

Nothing here may change: the test banks and their optima follow from it.
"""

import math
from dataclasses import dataclass

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.episode.task import Task
from cat_gym.episode.views import BankNumbers, listed_passages
from cat_gym.numerics.jit import compiled, inlined

_STEP, _FIRST_MIX, _SECOND_MIX = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_DRAWS_AN_ITEM = 8
_PEAK_INFORMATION, _INFORMATION_WIDTH = 0.64, 1.4  # a probit item's, as a Gaussian curve in its predictor
_BLUR = 0.3  # the variance of the traits around each probe


@dataclass(frozen=True)
class BankRecipe:
    """Probit items that load on one factor or on two, under a standard prior. A test may use the whole bank.

    :param items: how many.
    :param passage_size: the items of a passage; any that are left over stand alone. With 0, an item costs 1.
    :param reach: how far out the threshold is probed, in prior standard deviations.
    :param slack: the threshold over the mean variance that the whole bank would leave at the probes.
    :param factors: how many.
    :param targets: how many of the factors, from the first.
    """

    items: int
    passage_size: int
    reach: float
    slack: float
    factors: int = 2
    targets: int = 2

    @property
    def __name__(self) -> str:
        return f"random-{'passages' if self.passage_size else 'items'}-{self.items}"

    def numbers(self, keys: np.ndarray) -> BankNumbers:
        """A row for each key, which is any whole number from 0."""
        shape, size = (len(keys), self.items), self.passage_size
        passage = (
            np.where(np.arange(self.items) < self.items // size * size, np.arange(self.items) // size, -1)
            if size
            else -1
        )
        numbers = BankNumbers(
            np.zeros((*shape, self.factors)),
            np.empty(shape),
            np.empty((len(keys), 1)),
            np.ones(shape),
            np.full(shape, passage),
            np.zeros(shape),
        )
        _draw(np.asarray(keys, np.uint64), size, numbers[:6])
        loadings, intercepts, threshold, costs, _, entry = numbers[:6]
        # Rounded, so that processors agree and float32 holds every digit.
        for values, decimals in ((loadings, 3), (intercepts, 3), (costs, 2), (entry, 2)):
            values.round(decimals, out=values)
        _set_thresholds(loadings, intercepts, self.targets, self.reach, self.slack, threshold)
        threshold.round(4, out=threshold)
        return numbers

    def task(self, key: int) -> Task:
        loadings, intercepts, threshold, costs, passage, entry = (each[0] for each in self.numbers(np.array([key]))[:6])
        passages = listed_passages(passage, entry)
        prices = {"costs": costs, "passages": passages} if passages else {}
        bank = ItemBank(loadings, intercepts, name=f"random-{self.items}", targets=range(self.targets))
        return Task(bank, None, threshold[0], self.items, finite_horizon=True, observation="bank", **prices)


@inlined
def _mixed(state: np.uint64) -> np.uint64:
    """SplitMix64's output function. Unlike NumPy's generators it needs no set-up, and no release can change it."""
    state = (state ^ (state >> np.uint64(30))) * _FIRST_MIX
    state = (state ^ (state >> np.uint64(27))) * _SECOND_MIX
    return state ^ (state >> np.uint64(31))


@inlined
def _uniform(start: np.uint64, place: int) -> float:
    return (float(_mixed(start + np.uint64(place + 1) * _STEP) >> np.uint64(11)) + 0.5) / 2.0**53


@compiled
def _draw(keys: np.ndarray, passage_size: int, numbers: tuple[np.ndarray, ...]) -> None:
    loadings, intercepts, _, costs, passage, entry = numbers
    items, factors = loadings.shape[1:]
    shape = np.uint64((items * 64 + passage_size) * 64 + factors)
    for row in range(len(keys)):
        start = _mixed(_mixed(shape) + keys[row] * _STEP)
        for item in range(items):
            at = _DRAWS_AN_ITEM * item
            size, angle = 0.8 + 2 * _uniform(start, at), math.pi / 2 * _uniform(start, at + 1)
            pair = int(_uniform(start, at + 2) * factors * max(factors - 1, 1))
            first = pair % factors
            if factors == 1 or _uniform(start, at + 3) < 0.5:
                loadings[row, item, first] = size
            else:
                loadings[row, item, first] = size * math.cos(angle)
                loadings[row, item, (first + 1 + pair // factors) % factors] = size * math.sin(angle)
            radius = math.sqrt(-2 * math.log(_uniform(start, at + 4)))
            intercepts[row, item] = 0.9 * size * radius * math.cos(math.pi * _uniform(start, at + 5))
            if passage_size:
                costs[row, item] = 0.5 + _uniform(start, at + 6)
            if passage[row, item] >= 0:
                opener = _DRAWS_AN_ITEM * passage_size * passage[row, item]
                entry[row, item] = 1.5 + 2.25 * _uniform(start, opener + 7)


@compiled
def _set_thresholds(
    loadings: np.ndarray, intercepts: np.ndarray, targets: int, reach: float, slack: float, thresholds: np.ndarray
) -> None:
    """From the worst target's variance at probes on each axis and on the diagonal, by the whole bank's information."""
    items, factors = loadings.shape[1:]
    matrices = np.empty((2 * factors + 2, factors, factors))
    for row in range(len(loadings)):
        matrices.fill(0)
        for item in range(items):
            width, diagonal = _INFORMATION_WIDTH, 0.0
            for a in range(factors):
                width += _BLUR * loadings[row, item, a] ** 2
                diagonal += loadings[row, item, a] / math.sqrt(factors)
            peak = _PEAK_INFORMATION * math.sqrt(_INFORMATION_WIDTH / width)
            for probe in range(len(matrices)):
                along = loadings[row, item, probe // 2] if probe < 2 * factors else diagonal
                predictor = intercepts[row, item] + (reach if probe % 2 else -reach) * along
                weight = peak * math.exp(-predictor * predictor / (2 * width))
                for a in range(factors):
                    for b in range(factors):
                        matrices[probe, a, b] += weight * loadings[row, item, a] * loadings[row, item, b]
        total = 0.0
        for probe in range(len(matrices)):
            for a in range(factors):
                matrices[probe, a, a] += 1
            for pivot in range(factors):  # the sweep operator, which leaves minus the inverse
                scale = 1 / matrices[probe, pivot, pivot]
                for a in range(factors):
                    for b in range(factors):
                        if a != pivot and b != pivot:
                            matrices[probe, a, b] -= matrices[probe, a, pivot] * matrices[probe, pivot, b] * scale
                for a in range(factors):
                    matrices[probe, a, pivot] = matrices[probe, pivot, a] = matrices[probe, a, pivot] * scale
                matrices[probe, pivot, pivot] = -scale
            worst = 0.0
            for a in range(targets):
                worst = max(worst, -matrices[probe, a, a])
            total += worst
        thresholds[row, 0] = min(slack * total / len(matrices), 0.9)
