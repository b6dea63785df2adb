"""The posterior density of items and traits, in coordinates that have no bounds.

An item is a column: its loadings; its first intercept; the log of each gap down to the next intercept; and the logit
of its guessing chance. Entries that an item does not have stay at zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit, ndtri

from cat_gym.calibration.answers import Answers
from cat_gym.calibration.likelihood import add_information, add_slopes
from cat_gym.calibration.structure import nested_factors

Density = tuple[np.ndarray, np.ndarray]  # each column's log density, and the gradient

_SKIP, _NO_TRAITS, _NO_ITEMS = np.zeros(0), np.zeros((0, 0), np.float32), np.zeros((0, 0))
_NEARLY_ZERO = 1e-9  # the kernels take a loading of exactly zero as fixed
_LARGEST_LOG = 30.0


@dataclass
class FitState:
    items: np.ndarray  # (parameters, items)
    traits: np.ndarray  # (factors, people) float32
    correlation: np.ndarray  # (factors, factors)


@dataclass(frozen=True, eq=False)
class Model:
    answers: Answers
    free: np.ndarray  # (items, factors) booleans
    loading_sd: float = 1.5
    correlated: bool = False
    guessing: tuple[float, float] | None = None  # the two parameters of its beta prior
    copies: int = 1  # how many times each person stands in `answers`; the items count them once

    @property
    def factors(self) -> int:
        return self.free.shape[1]

    @cached_property
    def rotates(self) -> bool:
        """Whether turning the factors leaves the posterior as it is."""
        return self.factors > 1 and bool(self.free.all())

    @cached_property
    def active(self) -> np.ndarray:
        """(parameters, items): the entries that are fitted."""
        tops = self.answers.tops
        return np.vstack([self.free.T, np.arange(tops.max())[:, None] < tops, (tops == 1) & bool(self.guessing)])

    @cached_property
    def precision(self) -> np.ndarray:
        """(parameters, items): that of the normal priors. More intercepts need more room, so their sd is top + 1."""
        precision = np.zeros(self.active.shape)
        precision[: self.factors], precision[self.factors : -1] = self.loading_sd**-2, (self.answers.tops + 1.0) ** -2
        return precision * self.active

    @cached_property
    def nested(self) -> np.ndarray:
        return nested_factors(self.free)

    @cached_property
    def _gaps(self) -> slice:
        return slice(self.factors + 1, -1)

    @cached_property
    def _is_graded(self) -> bool:
        return bool(self.answers.tops.max() > 1)

    def with_copies(self, copies: int) -> "Model":
        return replace(self, answers=self.answers.repeated(copies), copies=copies)

    def flat_items(self) -> np.ndarray:
        """Items that give the observed shares of each score to everyone."""
        tops = self.answers.tops
        counts = self.answers.score_counts().T + 0.5 * (np.arange(tops.max() + 1)[:, None] <= tops)
        values = np.full(self.active.shape, _NEARLY_ZERO)
        values[self.factors : -1] = ndtri(np.maximum(1 - counts.cumsum(axis=0)[:-1] / counts.sum(axis=0), _NEARLY_ZERO))
        values[-1] = self.guessing[0] / sum(self.guessing) if self.guessing else 0
        return self.unbounded(values)

    def unbounded(self, natural: np.ndarray) -> np.ndarray:
        """Undoes `natural`."""
        items = natural.copy()
        items[self._gaps] = np.log(np.maximum(-np.diff(natural[self.factors : -1], axis=0), _NEARLY_ZERO))
        items[-1] = logit(np.maximum(natural[-1], _NEARLY_ZERO))
        return items * self.active

    def natural(self, items: np.ndarray) -> np.ndarray:
        """Loadings, intercepts and guessing chances."""
        values = items.copy()
        if self._is_graded:
            values[self._gaps] = items[self.factors] - self._widths(items).cumsum(axis=0)
        if self.guessing:
            values[-1] = expit(items[-1].clip(-_LARGEST_LOG, _LARGEST_LOG)) * self.active[-1]
        return values

    def _widths(self, items: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(items[self._gaps], _LARGEST_LOG)) * self.active[self._gaps]

    def trait_density(self, natural: np.ndarray, precision: np.ndarray, traits: np.ndarray) -> Density:
        """Each person's, given the items and the precision of the traits' prior."""
        values, slopes = _normal_density(precision, traits)
        add_slopes(self.answers, natural, traits, values, slopes, _SKIP, _NO_ITEMS)
        return values, slopes

    def item_density(self, traits: np.ndarray, items: np.ndarray) -> Density:
        """Each item's, given the traits."""
        natural, values, slopes = self.natural(items), np.zeros(items.shape[1]), np.zeros(items.shape)
        add_slopes(self.answers, natural, traits, _SKIP, _NO_TRAITS, values, slopes)
        pull = self.precision * natural
        values, slopes = values / self.copies - 0.5 * (pull * natural).sum(axis=0), slopes / self.copies - pull
        if self._is_graded:
            steps = slice(self.factors, -1)
            slopes[steps] = slopes[steps][::-1].cumsum(axis=0)[::-1]
            slopes[self._gaps] = self.active[self._gaps] - slopes[self._gaps] * self._widths(items)
            values += items[self._gaps].sum(axis=0)  # the Jacobian
        if self.guessing:
            right, weight = self.guessing[0], sum(self.guessing)
            values += (right * items[-1] - weight * np.logaddexp(0, items[-1])) * self.active[-1]
            slopes[-1] += (right - weight * natural[-1]) * self.active[-1]
        return values, slopes

    def information(self, state: FitState, with_people: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The curvature of each person's density and each item's: (people, factors, factors), (items, size, size)."""
        natural, (size, count), factors = self.natural(state.items), state.items.shape, self.factors
        of_people = np.zeros((factors * with_people, factors, self.answers.n_people), np.float32)
        of_items, diagonal = np.zeros((count, size, size)), np.arange(size)
        add_information(self.answers, natural, state.traits, of_people, of_items)
        of_items = _symmetric(of_items) / self.copies
        of_items[:, diagonal, diagonal] += self.precision.T
        if self._is_graded:
            jacobian = np.tile(np.eye(size), (count, 1, 1))
            columns = np.vstack([np.ones(count), -self._widths(state.items)]).T
            jacobian[:, factors:-1, factors:-1] = np.tri(columns.shape[1]) * columns[:, None]
            of_items = jacobian.mT @ of_items @ jacobian
            of_items[:, diagonal[self._gaps], diagonal[self._gaps]] += 1  # all that an unused score's gap has
        if self.guessing:
            of_items[:, -1, -1] += np.prod(self.guessing) / sum(self.guessing)
        of_items *= self.active.T[:, None] & self.active.T[:, :, None]
        of_items[:, diagonal, diagonal] += ~self.active.T
        if not with_people:
            return of_people, of_items
        return _symmetric(of_people.transpose(2, 0, 1).astype(float)) + np.linalg.inv(state.correlation), of_items

    def change_axes(self, state: FitState, matrix: np.ndarray, shift: np.ndarray | None = None) -> None:
        """Make the traits `matrix @ traits + shift`, with items under which every chance stays the same."""
        loadings = state.items[: self.factors] = np.linalg.inv(matrix).T @ state.items[: self.factors] * self.free.T
        state.traits = matrix.astype(np.float32) @ state.traits
        if shift is not None:
            state.traits += shift.astype(np.float32)[:, None]
            state.items[self.factors] -= shift @ loadings


def trait_precision(state: FitState) -> np.ndarray:
    return np.linalg.inv(state.correlation).astype(np.float32)


def trait_moments(traits: np.ndarray) -> np.ndarray:
    """Sums of products of the traits and, last, of a constant one."""
    rows = np.ones((len(traits) + 1, traits.shape[1]))
    rows[:-1] = traits
    return rows @ rows.T


def _normal_density(precision: np.ndarray, traits: np.ndarray) -> Density:
    slopes = np.dot(-precision, traits)
    return 0.5 * np.einsum("an,an->n", slopes, traits).astype(float), slopes


def _symmetric(lower: np.ndarray) -> np.ndarray:
    return lower + np.tril(lower, -1).mT
