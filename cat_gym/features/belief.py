"""What is known about each examinee, and what each item would add."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import one_of, whole_number
from cat_gym.features.cumulants import probit_items, summarise
from cat_gym.features.direct import PSI_COLUMNS, fill_all_items, fill_any_items
from cat_gym.features.line import Tables, make_tables, summarise_line
from cat_gym.features.quadrature import make_blocks, summarise_any
from cat_gym.items.coding import distinct_rows
from cat_gym.numerics.threads import for_spans, spread_rows
from cat_gym.posterior.cloud import Cloud, point_items
from cat_gym.posterior.integration import rule_out_stops
from cat_gym.posterior.ladder import make_ladder
from cat_gym.posterior.lattice import make_lattice
from cat_gym.posterior.qmc import QMCPosterior
from cat_gym.posterior.sun import SampledPosterior

METHODS = ("qmc", "sun")
MAX_POINTS = 1 << 20
_MOST_REFINED = 1 << 16
_CLOUD_BYTES = 8 << 20
_TRIAL_TESTS, _LONGEST_TRIAL, _LEAST_MARGIN = 2_000, 30, 1.1


class Belief(NamedTuple):
    """One row a person."""

    mean: np.ndarray  # (people, factors)
    cov: np.ndarray  # (people, factors, factors)
    psi: np.ndarray  # (people, items, 11) float32
    gain: np.ndarray  # (people, items, factors) float32

    @classmethod
    def zeros(cls, people: int, bank: ItemBank, item_features: bool = True) -> "Belief":
        """Without `item_features`, Ψ and `gain` have no items, and an update skips them."""
        items, factors = bank.n_items * item_features, bank.n_factors
        return cls(
            np.zeros((people, factors)),
            np.zeros((people, factors, factors)),
            np.zeros((people, items, PSI_COLUMNS), np.float32),
            np.zeros((people, items, factors), np.float32),
        )


def check_points(method: str, points: int | None) -> None:
    one_of(method, "posterior", METHODS)
    if points is not None:
        whole_number(points, "points", 64, MAX_POINTS)
        if method == "qmc" and points % 64:
            raise ValueError(f"points must be a multiple of 64 for the 'qmc' posterior, not {points}")


class BeliefModel:
    """Turns coded answers into beliefs. `thresholds` has each factor's stopping variance, or infinity."""

    def __init__(
        self, bank: ItemBank, method: str = "qmc", points: int | None = None, thresholds: np.ndarray | None = None
    ) -> None:
        check_points(method, points)
        self.bank = bank
        self.posterior = QMCPosterior(bank, points) if method == "qmc" else SampledPosterior(bank, points)
        self.items = point_items(bank.models)
        self._summarise: Callable[..., None] | None = None
        self._may_use_tables = method == "qmc" and points is None
        if isinstance(self.posterior, QMCPosterior) and not self.posterior.is_mixture:
            self._thresholds = np.full(bank.n_factors, np.inf) if thresholds is None else thresholds
            self._prior, size = self.posterior.prior, self.posterior.size
            finer, finest = (min(times * size, max(size, _MOST_REFINED)) for times in (4, 16))
            self._bank_arrays: tuple
            self._lattices: tuple
            if bank.is_probit:
                self._summarise, self._bank_arrays = summarise, probit_items(bank)
                self._thresholds = self._thresholds[None]
                self._lattices = (make_lattice(bank.n_factors, size), make_lattice(bank.n_factors, finer))
            else:
                self._summarise, self._bank_arrays = summarise_any, (bank.models, make_blocks(bank.models), self.items)
                self._lattices = make_ladder(bank.n_factors, (size, finer, finest))

    @cached_property
    def _tables(self) -> Tables | None:
        """Made at the first update: a model that only gives clouds never reads them."""
        return make_tables(self.bank) if self._may_use_tables else None

    def belief(self, answers: np.ndarray, seeds: np.ndarray | None = None, item_features: bool = True) -> Belief:
        belief = Belief.zeros(len(answers), self.bank, item_features)
        self.update(belief, np.ascontiguousarray(answers, dtype=np.int8), np.arange(len(answers)), seeds)
        return belief

    def update(self, belief: Belief, answers: np.ndarray, rows: np.ndarray, seeds: np.ndarray | None = None) -> None:
        """Recompute the given rows of `belief` from the same rows of `answers` and `seeds`."""
        if (tables := self._tables) is not None:
            is_left = np.empty(len(rows), bool)
            spread_rows(summarise_line, (answers, tables, tuple(belief)), (rows, is_left))
            if not is_left.any():
                return
            rows = rows[is_left]
        if (kernel := self._summarise) is not None:
            arguments = (self._bank_arrays, self._prior, self._lattices, self._thresholds, tuple(belief))
            for_spans(lambda start, stop: kernel(answers, rows[start:stop], *arguments), len(rows))
        elif isinstance(self.posterior, QMCPosterior):
            first, back = distinct_rows(answers[rows])
            self.update_from_points(belief, answers, rows[first])
            for array in belief:
                array[rows] = array[rows[first][back]]
        else:
            self.update_from_points(belief, answers, rows, seeds)

    def update_for_stop(self, belief: Belief, answers: np.ndarray, rows: np.ndarray, seeds: np.ndarray) -> None:
        """`update`, but a test that is clearly short of its thresholds may get only rough moments."""
        if self._summarise is summarise and self._tables is None:
            rows = rows[self._fit_gaussians(belief, answers, rows, self._clearly_above * self._thresholds[0])]
        self.update(belief, answers, rows, seeds)

    def _fit_gaussians(self, belief: Belief, answers: np.ndarray, rows: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        is_near, (loadings, intercepts) = np.empty(len(rows), bool), (each[0] for each in self._bank_arrays[:2])
        fixed = (answers, loadings, intercepts, self._prior, bounds, belief.mean, belief.cov)
        spread_rows(rule_out_stops, fixed, (rows, is_near))
        return is_near

    @cached_property
    def _clearly_above(self) -> float:
        """A Gaussian overstates a variance more on steeper items. This is twice the most that it does in a trial."""
        bank, rng = self.bank, np.random.default_rng(0)
        traits = rng.multivariate_normal(bank.prior_mean, bank.prior_cov, _TRIAL_TESTS)
        items = rng.integers(bank.n_items, size=(_TRIAL_TESTS, _LONGEST_TRIAL))
        people, places = np.nonzero(np.arange(_LONGEST_TRIAL) < _LONGEST_TRIAL * rng.random((_TRIAL_TESTS, 1)) ** 2)
        items, answers = items[people, places], np.zeros((_TRIAL_TESTS, bank.n_items), np.int8)
        predictors = (bank.loadings[items] * traits[people]).sum(axis=1) + bank.intercepts[items]
        answers[people, items] = np.where(predictors > rng.standard_normal(len(items)), 1, -1)
        exact, rough = self.belief(answers, item_features=False), Belief.zeros(_TRIAL_TESTS, bank, False)
        self._fit_gaussians(rough, answers, np.arange(_TRIAL_TESTS), self._thresholds[0])
        ratios = rough.cov.diagonal(axis1=1, axis2=2) / exact.cov.diagonal(axis1=1, axis2=2)
        return max(2 * ratios[:, np.isfinite(self._thresholds[0])].max(initial=1) - 1, _LEAST_MARGIN)

    def update_from_points(
        self, belief: Belief, answers: np.ndarray, rows: np.ndarray, seeds: np.ndarray | None = None
    ) -> None:
        """`update`, with every item's features summed over the points."""
        for part, cloud in self.clouds(answers[rows], None if seeds is None else seeds[rows]):
            self._update_from_cloud(belief, rows[part], cloud)

    def clouds(self, answers: np.ndarray, seeds: np.ndarray | None = None) -> Iterator[tuple[slice, Cloud]]:
        """The posteriors' points, a few people at a time so that memory stays small."""
        people = max(2, _CLOUD_BYTES // (4 * self.posterior.size * (self.bank.n_factors + 1)))
        for start in range(0, len(answers), people):
            part = slice(start, start + people)
            yield part, self.posterior.cloud(answers[part], None if seeds is None else seeds[part])

    def _update_from_cloud(self, belief: Belief, rows: np.ndarray, cloud: Cloud) -> None:
        belief.mean[rows], belief.cov[rows] = cloud.mean, cloud.cov
        fill = fill_all_items if self.bank.is_probit else fill_any_items

        def work(start: int, stop: int) -> None:
            cov, points, weights = (array[start:stop] for array in cloud[1:])
            fill(self.items, cov, points, weights, rows[start:stop], belief.psi, belief.gain)

        if belief.psi.shape[1]:
            for_spans(work, len(rows), grain=1)
