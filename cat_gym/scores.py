"""Posteriors for given answers, outside any env."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cat_gym.bank import BankSource, ItemBank, load_bank
from cat_gym.bank.answer_matrix import answer_matrix
from cat_gym.checks import real_number, whole_number
from cat_gym.features.belief import BeliefModel
from cat_gym.items.coding import coded_answers, distinct_rows
from cat_gym.items.person_fit import MISFIT_BELOW, person_fit
from cat_gym.numerics.scale import Scale
from cat_gym.posterior.lattice import default_size
from cat_gym.posterior.qmc import QMCPosterior
from cat_gym.posterior.sun import SUN, probit_stand_in, sun_of

_MOST_POINTS = 1 << 16


def accurate_model(bank: ItemBank) -> BeliefModel:
    """Sixteen times the env's points, for estimates that are reported. Parameter draws bring many points already."""
    return BeliefModel(bank, points=None if bank.n_draws > 1 else min(16 * default_size(bank), _MOST_POINTS))


def central_levels(level: float) -> np.ndarray:
    tail = (1 - real_number(level, "level", high=0.999)) / 2
    return np.array([tail, 1 - tail])


class Posterior:
    """One person's posterior over the traits. It has `mean`, `cov` and `sd`.

    :param bank: an `ItemBank`, a built-in name or a path.
    :param items: those that were answered, by number or name.
    :param responses: a score for each of them, such as 1 for right and 0 for wrong.
    """

    def __init__(self, bank: BankSource, items: Sequence[int | str] = (), responses: ArrayLike = ()) -> None:
        self.bank = load_bank(bank)
        self.items = np.array([self.bank.item_index(item) for item in items], dtype=int)
        if len(set(self.items.tolist())) < len(self.items):
            raise ValueError("items must not name an item twice")
        self._answers = np.zeros((1, self.bank.n_items), np.int8)
        if len(self.items) or np.size(responses):
            self._answers[0, self.items] = coded_answers(responses, self.bank.top_scores[self.items], dimensions=1)
        self.items = self.items[self._answers[0, self.items] != 0]
        self._model = accurate_model(self.bank)
        self._cloud = self._model.posterior.cloud(self._answers)
        self.mean: np.ndarray = self._cloud.mean[0]
        self.cov: np.ndarray = self._cloud.cov[0]
        self.sd: np.ndarray = np.sqrt(np.diag(self.cov))

    def interval(self, level: float = 0.95) -> np.ndarray:
        """(factors, 2): each factor's central credible interval.

        :param level: the posterior probability between its ends, at most 0.999.
        """
        return self._cloud.quantiles(central_levels(level))[0]

    @cached_property
    def fit(self) -> float:
        """The answers' person fit: about standard normal, and below −2.33 if they do not fit. NaN if they are few."""
        return float(person_fit(self.bank.point_models, self._answers, self.mean[None])[0])

    @cached_property
    def psi(self) -> np.ndarray:
        """(items, 11): the paper's Ψ."""
        return self._model.belief(self._answers).psi[0]

    @cached_property
    def sun(self) -> SUN:
        """The five parameters of Theorem 3.2."""
        if self.bank.n_draws:
            raise ValueError("with parameter draws the posterior is a mixture of SUNs; see bank.without_draws()")
        return sun_of(probit_stand_in(self.bank), self.items, self._answers[0, self.items])

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Independent draws, (count, factors): exact on a probit bank, else from the integration's weighted points.

        :param count: how many draws.
        :param seed: a number or a NumPy generator.
        """
        rng = np.random.default_rng(seed)
        whole_number(count, "the number of draws", 1, 10**7)
        if not self.bank.is_probit:
            dense = QMCPosterior(self.bank, _MOST_POINTS).cloud(self._answers)
            weights = dense.weights[0].astype(float)
            return dense.points[0].T[rng.choice(len(weights), count, p=weights / weights.sum())].astype(float)
        owners = rng.integers(max(self.bank.n_draws, 1), size=count)
        draws = np.empty((count, self.bank.n_factors))
        for owner, share in zip(*np.unique(owners, return_counts=True), strict=True):
            draws[owners == owner] = self._component(owner).sample(share, rng)
        return draws

    def _component(self, parameter_set: int) -> SUN:
        return sun_of(self.bank, self.items, self._answers[0, self.items], parameter_set)


@dataclass(frozen=True, eq=False)
class Scores:
    """What `score` returns: one row a person. Someone with no answers gets the prior.

    :param ids: a name for each person.
    :param answered: (people,) how many items each answered.
    :param mean: (people, factors) the posterior means.
    :param sd: (people, factors) the posterior standard deviations.
    :param scale: the one that `scaled` applied; None for θ itself.
    :param fit: (people,) person fit, which is about standard normal under the model. NaN with too few answers.
    """

    ids: list[str]
    answered: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    scale: Scale | None = None
    fit: Any = None

    @property
    def misfits(self) -> np.ndarray:
        """(people,) whether the answers are so odd that the model gives such a `fit` to one person in a hundred."""
        return self.fit < MISFIT_BELOW

    def scaled(self, mean: float, sd: float) -> "Scores":
        """The same scores as `mean + sd × θ`: `scaled(50, 10)` gives T-scores. An earlier scale is replaced.

        :param mean: the score of θ = 0.
        :param sd: the points for one unit of θ.
        """
        old, new = self.scale or Scale(), Scale(mean, sd)
        return replace(
            self, mean=new.scores((self.mean - old.mean) / old.sd), sd=new.errors(self.sd / old.sd), scale=new
        )


def score(bank: BankSource, responses: Any) -> Scores:
    """Each person's posterior means and standard deviations.

    :param bank: an `ItemBank`, a built-in name or a path.
    :param responses: a matrix of scores and NaN, a data frame, an answers file, or `Responses`.
    """
    bank = load_bank(bank)
    answers, ids = answer_matrix(responses, bank)
    first, back = distinct_rows(answers)
    mean, variance = np.empty((2, len(first), bank.n_factors))
    for part, cloud in accurate_model(bank).clouds(answers[first]):
        mean[part], variance[part] = cloud.mean, cloud.cov.diagonal(axis1=1, axis2=2)
    fit = person_fit(bank.point_models, answers[first], mean)[back]
    return Scores(ids, np.count_nonzero(answers, axis=1), mean[back], np.sqrt(variance[back]), fit=fit)
