"""How often 95% intervals cover the trait, judged from real answers, whose traits nobody knows.

Two halves of a person's answers pull the estimate apart as much as, together, they pull it off the trait. So their
disagreement, over what the model expects, shows by how much the model understates its errors. The pulls are taken at a
draw from the posterior. If the model holds, that draw is as good as the trait itself, and the ratio is one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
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
    pulls = _Pulls(bank, answers, rng)
    found = (_coverage(pulls, factor) for factor in (bank.targets if factors is None else factors))
    return [coverage for coverage in found if coverage is not None]


def _pulls_at_a_draw(model: BeliefModel, answers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(3, answers given): the item's predictor, the log-likelihood's slope in it, and that slope's variance."""
    cloud, models = model.posterior.cloud(answers), model.bank.point_models
    reached = cloud.weights.cumsum(axis=1)
    chosen = (reached >= rng.random((len(answers), 1), np.float32) * reached[:, -1:]).argmax(axis=1)
    traits, given = cloud.points[np.arange(len(answers)), :, chosen].astype(float), answers != 0
    above, below = (
        score_chances(models._replace(intercepts=models.intercepts + step), traits, 0)[given] + 1e-12
        for step in (_STEP, -_STEP)
    )
    by_score = (above - below) / (above + below) / _STEP
    slopes = by_score[np.arange(len(by_score)), answers[given].clip(0)]
    return np.array([(traits @ model.bank.loadings.T)[given], slopes, (by_score**2 * (above + below) / 2).sum(axis=1)])


class _Pulls:
    """How each answer pulls its person's estimate. Values are flat, one for each answer given, person by person."""

    def __init__(self, bank: ItemBank, answers: np.ndarray, rng: np.random.Generator) -> None:
        self.bank, self._shape, model, loadings = bank, answers.shape, BeliefModel(bank), bank.loadings
        self.people, self.items = np.nonzero(answers)
        self._starts = np.searchsorted(self.people, np.arange(len(answers) + 1))
        parts = np.array_split(answers, len(answers) // LEAST_PEOPLE)  # small ones, to save memory
        self.predictors, slopes, self.variances = np.hstack([_pulls_at_a_draw(model, part, rng) for part in parts])
        variances, precision = self.table(self.variances), np.linalg.inv(bank.prior_cov)
        information = np.stack([variances @ (column[:, None] * loadings) for column in loadings.T], axis=1)
        self.posterior_cov = np.linalg.inv(information + precision)
        self._error_cov = np.linalg.inv(information + _RIDGE * precision)
        # What all of a person's answers agree on is no disagreement, so it is taken out.
        self.residuals = slopes - self.variances * self.explained(slopes)

    def table(self, values: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((values, self.items, self._starts), self._shape)

    def by_person(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.people, values)

    def along_loadings(self, vectors: np.ndarray) -> np.ndarray:
        """For each answer, its person's row of `vectors` (people, factors) times its item's loadings."""
        return (vectors @ self.bank.loadings.T)[self.people, self.items]

    def explained(self, slopes: np.ndarray) -> np.ndarray:
        """The change in each predictor that these slopes would ask for."""
        return self.along_loadings(np.einsum("pab,pb->pa", self._error_cov, self.table(slopes) @ self.bank.loadings))


def _coverage(pulls: _Pulls, factor: int) -> Coverage | None:
    row = pulls.posterior_cov[:, factor]
    weights = pulls.along_loadings(row / np.sqrt(row[:, [factor]]))  # of each slope in the estimate, in its sds
    moves = weights * pulls.residuals
    shared = pulls.table(_without_item_errors(pulls, moves, weights * pulls.variances))
    # Halves that were chosen on a person's own answers would disagree by chance, so each fold gets the other's.
    folds = (slice(0, None, 2), slice(1, None, 2))
    sides = np.array([_halves(shared[fold].tocsc()) for fold in folds[::-1]])[pulls.people % 2, pulls.items]
    contrast = sides * weights - pulls.explained(sides * weights * pulls.variances)
    seen, expected = pulls.by_person(sides * moves) ** 2, pulls.by_person(contrast**2 * pulls.variances)
    if (people := int((expected > _TELLING).sum())) < LEAST_PEOPLE:
        return None
    ratio = seen.sum() / expected.sum()
    # The folds chose each other's halves, so their errors are added as if they went together.
    error = sum(np.linalg.norm((seen - ratio * expected)[fold]) for fold in folds) / expected.sum()
    from_answers = pulls.by_person(weights**2 * pulls.variances)  # the rest of the posterior variance is the prior's
    ratios = ratio * np.exp(_Z * error / max(ratio, 1e-9) * np.array([[0], [1], [-1]]))
    covered = 2 * ndtr(_Z / np.sqrt(1 + (ratios - 1) * from_answers[expected > _TELLING])) - 1
    estimate, low, high = covered.mean(axis=1).tolist()
    return Coverage(pulls.bank.factor_names[factor], estimate, low, high, people)


def _without_item_errors(pulls: _Pulls, moves: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Less each item's own trend. Such errors mostly cancel in a score, but halves chosen by them would add them up."""
    trends: list[np.ndarray] = []
    for values in (scales, scales * pulls.predictors, scales * pulls.predictors**2, moves):
        for trend in trends:
            slopes = np.bincount(pulls.items, values * trend) / (np.bincount(pulls.items, trend**2) + 1e-30)
            values = values - trend * slopes[pulls.items]
        trends.append(values)
    return trends[-1]


def _halves(moves: sparse.csc_array) -> np.ndarray:
    """±1 for each item, such that items which err together are in one half. Random halves would hide them."""
    by_item = list(zip(*(np.split(part, moves.indptr[1:-1]) for part in (moves.indices, moves.data)), strict=True))
    sides = np.where(np.arange(len(by_item)) < len(by_item) / 2, 1.0, -1.0)
    gaps = moves @ sides
    for _ in range(_MOST_SWEEPS):
        before = sides.copy()
        for item, (people, move) in enumerate(by_item):
            if sides[item] * (move @ gaps[people]) < move @ move:
                sides[item] *= -1
                gaps[people] += 2 * sides[item] * move
        if (sides == before).all():
            break
    return sides
