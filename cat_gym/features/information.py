"""What each item's Fisher information is expected to be at the true trait."""

import math

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.items.exact import fisher_weights
from cat_gym.numerics.jit import compiled

_REACH, _STEPS = 6.0, 240  # of the table, in prior deviations of an item's predictor
_NODES = np.linspace(-2.5, 2.5, 11)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@compiled
def _averaged(table: np.ndarray, centres: np.ndarray, variances: np.ndarray) -> np.ndarray:
    found = np.zeros(centres.shape)
    for person in range(len(centres)):
        for item in range(len(table)):
            deviation = math.sqrt(max(variances[person, item], 0))
            for node in range(len(_NODES)):
                place = (centres[person, item] + deviation * _NODES[node] + _REACH) * (_STEPS / 2 / _REACH)
                place = min(max(place, 0), _STEPS - 1e-6)
                below, above = table[item, int(place)], table[item, int(place) + 1]
                found[person, item] += _WEIGHTS[node] * (below + (place - int(place)) * (above - below))
    return found


class WeightedInformation:
    """Fisher information, averaged over a Gaussian with the posterior's moments."""

    def __init__(self, bank: ItemBank, targets: tuple[int, ...]) -> None:
        models, self._bank, self._targets = bank.point_models, bank, list(targets)
        deviations = np.sqrt(((bank.loadings @ bank.prior_cov) * bank.loadings).sum(axis=1)).clip(1e-12)
        self._directions = bank.loadings / deviations[:, None]
        intercepts = models.intercepts + (bank.loadings @ bank.prior_mean)[:, None]
        alone = models._replace(loadings=deviations[None, :, None].copy(), intercepts=intercepts)
        self._table = np.ascontiguousarray(
            fisher_weights(alone, np.linspace(-_REACH, _REACH, _STEPS + 1)[:, None], 0).T
        )

    def removed(self, mean: np.ndarray, cov: np.ndarray, spread: float = 1.0) -> np.ndarray:
        """(people, items): to first order, what each item takes off the targets' summed variance.

        :param spread: of that Gaussian, as a share of the posterior's. At 0 the information is that at the mean.
        """
        mean, cov, directions = mean.astype(float), cov.astype(float), self._directions
        centres = np.einsum("pk,jk->pj", mean - self._bank.prior_mean, directions)
        variances = np.einsum("pjk,jk->pj", directions @ cov, directions) * spread**2
        leverage = ((self._bank.loadings @ cov[:, :, self._targets]) ** 2).sum(axis=2)
        return _averaged(self._table, np.ascontiguousarray(centres), np.ascontiguousarray(variances)) * leverage
