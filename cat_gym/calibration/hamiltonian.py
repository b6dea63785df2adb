"""Hamiltonian moves for many independent columns at once: every person given the items, or the reverse."""

from collections.abc import Callable

import numpy as np

from cat_gym.calibration.model import Density

# A path is about three quarters of a half turn, so it ends on the far side of the centre. People and items then
# swing each other along their slow directions, where independent draws would only creep.
_LEAPS = 3
LONG_LEAPS = 11  # one turn more: for a curved ridge, which is far longer than a fixed metric can know
_LONGEST_STEP = 0.9  # in standard deviations
_AIM = 0.8  # the share of paths accepted
_SHORT_SHARE = 0.1
_JITTER = 0.3


def inverse_roots(information: np.ndarray) -> np.ndarray:
    """(size, size, columns): R with R R′ the inverse of each matrix in (columns, size, size)."""
    # The ridge keeps float32 rounding from making a matrix indefinite.
    ridged = information * (1 + 1e-4 * np.eye(information.shape[1]))
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(ridged)).transpose(2, 1, 0))


def times(roots: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.einsum("abn,bn->an", roots, columns)


def transposed_times(roots: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.einsum("abn,an->bn", roots, columns)


class Leapfrog:
    """Each column has its own metric and step, and is accepted or refused alone, so no steep item holds up the rest."""

    def __init__(
        self, information: np.ndarray, dtype: type, active: np.ndarray | None = None, leaps: int | None = None
    ) -> None:
        self._leaps = leaps or _LEAPS
        self._dtype, self._active, self._information = dtype, active, information
        self.steps = np.full(len(information), _LONGEST_STEP)
        self.learn_metric(information, 1.0)

    def learn_metric(self, information: np.ndarray, weight: float) -> None:
        """Move the metric this share of the way to a new curvature."""
        self._information = (1 - weight) * self._information + weight * information
        roots = inverse_roots(self._information)
        self.roots: np.ndarray = (roots if self._active is None else roots * self._active).astype(self._dtype)

    def move(
        self, density: Callable[[np.ndarray], Density], start: np.ndarray, rng: np.random.Generator, tuning: float = 0.0
    ) -> np.ndarray:
        """The columns after one transition. `tuning` is the rate at which the steps adapt; at zero it is exact."""
        # A few steps are far shorter, for a column that stands where its density is steeper than its metric knows.
        chance = rng.random(len(self.steps))
        steps = (self.steps * np.minimum(chance / _SHORT_SHARE, 1 - _JITTER + _JITTER * chance)).astype(self._dtype)
        momentum = rng.standard_normal(start.shape, self._dtype)
        values, slopes = density(start)
        gain = 0.5 * np.einsum("an,an->n", momentum, momentum) - values
        position = start
        with np.errstate(all="ignore"):  # a path that diverges is refused
            for leap in range(self._leaps):
                momentum += (steps if leap else steps / 2) * transposed_times(self.roots, slopes)
                position = position + steps * times(self.roots, momentum)
                values, slopes = density(position)
            momentum += steps / 2 * transposed_times(self.roots, slopes)
            gain += values - 0.5 * np.einsum("an,an->n", momentum, momentum)
            accepted = (rng.standard_exponential(len(steps)) > -gain) & np.isfinite(gain)
        if tuning:
            self.steps = np.minimum(self.steps * np.exp(tuning * (accepted - _AIM)), _LONGEST_STEP)
        return np.where(accepted, position, start)
