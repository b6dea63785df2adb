"""What is known about each examinee, and what each item would add."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import one_of, whole_number
from cat_gym.features.cumulants import summarise
from cat_gym.features.direct import PSI_COLUMNS, fill_all_items
from cat_gym.items.coding import distinct_rows
from cat_gym.numerics.threads import for_spans
from cat_gym.posterior.cloud import Cloud, item_parameters
from cat_gym.posterior.lattice import make_lattice, steep_items
from cat_gym.posterior.qmc import QMCPosterior
from cat_gym.posterior.sun import SampledPosterior

METHODS = ("qmc", "sun")
MAX_POINTS = 1 << 20
_MOST_REFINED = 1 << 16
_CLOUD_BYTES = 8 << 20
_VECTOR_WIDTH = 64


class Belief(NamedTuple):
    """One row a person."""

    mean: np.ndarray  # (people, factors)
    cov: np.ndarray  # (people, factors, factors)
    psi: np.ndarray  # (people, items, 11) float32
    gain: np.ndarray  # (people, items, factors) float32

    @classmethod
    def zeros(cls, people: int, bank: ItemBank) -> "Belief":
        items, factors = bank.loadings.shape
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
    """Turns signed answers into beliefs. `thresholds` has each factor's stopping variance, or infinity."""

    def __init__(
        self, bank: ItemBank, method: str = "qmc", points: int | None = None, thresholds: np.ndarray | None = None
    ) -> None:
        check_points(method, points)
        self.bank = bank
        self.posterior = QMCPosterior(bank, points) if method == "qmc" else SampledPosterior(bank, points)
        self.parameters = item_parameters(bank)
        self._expansion: tuple | None = None
        if isinstance(self.posterior, QMCPosterior) and not self.posterior.is_mixture:
            loadings, intercepts = self.posterior.loadings[0], self.posterior.intercepts[0]
            columns = np.pad(self.parameters[..., 0].T, ((0, 0), (0, -bank.n_items % _VECTOR_WIDTH)))
            self._expansion = (
                (loadings, intercepts, self.parameters, np.ascontiguousarray(columns), steep_items(bank)),
                self.posterior.prior,
                self.posterior.lattice,
                make_lattice(bank.n_factors, min(4 * self.posterior.size, max(self.posterior.size, _MOST_REFINED))),
                np.full(bank.n_factors, np.inf) if thresholds is None else thresholds,
            )

    def belief(self, answers: np.ndarray, seeds: np.ndarray | None = None) -> Belief:
        belief = Belief.zeros(len(answers), self.bank)
        self.update(belief, np.ascontiguousarray(answers, dtype=np.int8), np.arange(len(answers)), seeds)
        return belief

    def update(self, belief: Belief, answers: np.ndarray, rows: np.ndarray, seeds: np.ndarray | None = None) -> None:
        """Recompute the given rows of `belief` from the same rows of `answers` and `seeds`."""
        if (expansion := self._expansion) is not None:
            arguments: tuple = (*expansion, tuple(belief))
            for_spans(lambda start, stop: summarise(answers, rows[start:stop], *arguments), len(rows))
        elif isinstance(self.posterior, QMCPosterior):
            first, back = distinct_rows(answers[rows])
            self.update_from_points(belief, answers, rows[first])
            for array in belief:
                array[rows] = array[rows[first][back]]
        else:
            self.update_from_points(belief, answers, rows, seeds)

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

        def work(start: int, stop: int) -> None:
            cov, points, weights = (array[start:stop] for array in cloud[1:])
            fill_all_items(self.parameters, cov, points, weights, rows[start:stop], belief.psi, belief.gain)

        for_spans(work, len(rows), grain=1)
