"""How often 95% intervals cover the trait, judged from real answers, whose traits nobody knows.

Two halves of a person's answers pull the estimate apart as much as, together, they pull it off the trait. So their
disagreement, over what the model expects, shows by how much the model understates its errors. The pulls are taken at a
draw from the posterior. If the model holds, that draw is as good as the trait itself, and the ratio is one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from cat_gym.bank import ItemBank
from cat_gym.features.belief import BeliefModel
from cat_gym.items.exact import score_chances

NOMINAL, SHORT_BELOW = 0.95, 0.93
LEAST_PEOPLE = 50
_MOST_PEOPLE, _MOST_CELLS, _ALWAYS_PEOPLE = 3_000, 2_000_000, 300
_Z = float(ndtri((1 + NOMINAL) / 2))
_STEP, _RIDGE, _MOST_SWEEPS = 1e-3, 1e-3, 8
_TELLING = 0.02  # halves that should disagree by less, as a share of the posterior variance, say nothing


class Coverage(NamedTuple):
    """The share of people whose 95% interval on a factor holds their trait, and a 95% interval for that share."""

    factor: str
    estimate: float
    low: float
    high: float
    people: int

    @property
    def is_short(self) -> bool:
        """Whether it is below 95% beyond chance, and by enough to matter."""
        return self.high < NOMINAL and self.estimate < SHORT_BELOW

    def __str__(self) -> str:
        return f"{self.estimate:.1%} ({self.low:.1%} to {self.high:.1%})"


def people_to_check(people: int, items: int, rng: np.random.Generator) -> np.ndarray:
    """The rows that `measure_coverage` has room for, in random order."""
    return rng.permutation(people)[: np.clip(_MOST_CELLS // items, _ALWAYS_PEOPLE, _MOST_PEOPLE)]


def measure_coverage(
    bank: ItemBank, answers: np.ndarray, factors: Sequence[int] | None = None, seed: int | np.random.Generator = 0
) -> list[Coverage]:
    """The coverage of the intervals that these answers give. A factor with too few answers to tell is left out.

    :param bank: its point estimates are used, and not its draws.
    :param answers: (people, items), coded, with 0 for none. They may be only those that an adaptive test asked for.
    :param factors: those to check; the bank's targets by default.
    :param seed: a number or a NumPy generator.
    """
    rng, several = np.random.default_rng(seed), np.flatnonzero(np.count_nonzero(answers, axis=1) > 1)
    if len(several) < LEAST_PEOPLE:
        return []
    bank = bank.without_draws() if bank.n_draws else bank
    answers = answers[several[people_to_check(len(several), bank.n_items, rng)]]
    pulls = _Pulls(bank, answers, _posterior_draws(bank, answers, rng))
    found = (_coverage(pulls, factor) for factor in (bank.targets if factors is None else factors))
    return [coverage for coverage in found if coverage is not None]


def _posterior_draws(bank: ItemBank, answers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    traits = np.empty((len(answers), bank.n_factors))
    for part, cloud in BeliefModel(bank).clouds(answers):
        reached = cloud.weights.cumsum(axis=1)
        chosen = (reached >= rng.random((len(reached), 1), np.float32) * reached[:, -1:]).argmax(axis=1)
        traits[part] = cloud.points[np.arange(len(chosen)), :, chosen]
    return traits


class _Pulls:
    """Each answer's slope of log-likelihood in its item's predictor, and that slope's variance under the model."""

    def __init__(self, bank: ItemBank, answers: np.ndarray, traits: np.ndarray) -> None:
        self.bank, models, loadings = bank, bank.point_models, bank.loadings
        slopes, self.variances = np.zeros((2, *answers.shape))
        for rows in np.array_split(np.arange(len(answers)), bank.top_scores.max()):
            above, below = (
                score_chances(models._replace(intercepts=models.intercepts + step), traits[rows], 0) + 1e-12
                for step in (_STEP, -_STEP)
            )
            by_score, given = (above - below) / (above + below) / _STEP, answers[rows] != 0
            slopes[rows] = given * np.take_along_axis(by_score, answers[rows, :, None].clip(0), axis=2)[..., 0]
            self.variances[rows] = given * (by_score**2 * (above + below) / 2).sum(axis=2)
        information = np.tensordot(self.variances, loadings[:, :, None] * loadings[:, None], 1)
        precision = np.linalg.inv(bank.prior_cov)
        self.posterior_cov = np.linalg.inv(information + precision)
        self.error_cov = np.linalg.inv(information + _RIDGE * precision)
        self.predictors = traits @ loadings.T
        # What all of a person's answers agree on is no disagreement, so it is taken out.
        self.residuals = slopes - self.variances * self.explained(slopes)

    def explained(self, values: np.ndarray) -> np.ndarray:
        """The change in each predictor that slopes of these `values` would ask for."""
        return np.einsum("pab,pb->pa", self.error_cov, values @ self.bank.loadings) @ self.bank.loadings.T


def _coverage(pulls: _Pulls, factor: int) -> Coverage | None:
    row = pulls.posterior_cov[:, factor]
    weights = row @ pulls.bank.loadings.T / np.sqrt(row[:, [factor]])  # of each slope in the estimate, in its sds
    moves = weights * pulls.residuals
    shared = _without_item_errors(moves, weights * pulls.variances, pulls.predictors)
    # Halves that were chosen on a person's own answers would disagree by chance, so each fold gets the other's.
    folds, sides = (slice(0, None, 2), slice(1, None, 2)), np.empty_like(moves)
    for fold, other in zip(folds, folds[::-1], strict=True):
        sides[fold] = _halves(shared[other])
    contrast = sides * weights - pulls.explained(sides * weights * pulls.variances)
    seen, expected = (sides * moves).sum(axis=1) ** 2, (contrast**2 * pulls.variances).sum(axis=1)
    if (people := int((expected > _TELLING).sum())) < LEAST_PEOPLE:
        return None
    ratio = seen.sum() / expected.sum()
    # The folds chose each other's halves, so their errors are added as if they went together.
    error = sum(np.linalg.norm((seen - ratio * expected)[fold]) for fold in folds) / expected.sum()
    from_answers = (weights**2 * pulls.variances).sum(axis=1)  # the rest of the posterior variance is the prior's
    ratios = ratio * np.exp(_Z * error / max(ratio, 1e-9) * np.array([[0], [1], [-1]]))
    covered = 2 * ndtr(_Z / np.sqrt(1 + (ratios - 1) * from_answers[expected > _TELLING])) - 1
    estimate, low, high = covered.mean(axis=1).tolist()
    return Coverage(pulls.bank.factor_names[factor], estimate, low, high, people)


def _without_item_errors(moves: np.ndarray, scales: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """Less each item's own trend. Such errors mostly cancel in a score, but halves chosen by them would add them up."""
    trends: list[np.ndarray] = []
    for values in (scales, scales * predictors, scales * predictors**2, moves):
        for trend in trends:
            values = values - trend * (np.einsum("pj,pj->j", values, trend) / (np.square(trend).sum(axis=0) + 1e-30))
        trends.append(values)
    return trends[-1]


def _halves(moves: np.ndarray) -> np.ndarray:
    """±1 for each item, such that items which err together are in one half. Random halves would hide them."""
    by_item = np.ascontiguousarray(moves.T)
    sides = np.where(np.arange(len(by_item)) < len(by_item) / 2, 1.0, -1.0)
    gap, own = sides @ by_item, np.square(by_item).sum(axis=1)
    for _ in range(_MOST_SWEEPS):
        before = sides.copy()
        for item, move in enumerate(by_item):
            if sides[item] * (move @ gap) < own[item]:
                sides[item] *= -1
                gap += 2 * sides[item] * move
        if (sides == before).all():
            break
    return sides
