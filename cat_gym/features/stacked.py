"""Beliefs about people who each have a probit bank of their own. The banks share a shape and a prior."""

from collections.abc import Sequence

import numpy as np

from cat_gym.features.belief import Belief, BeliefModel
from cat_gym.features.cumulants import summarise
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.threads import spread_rows
from cat_gym.posterior.cloud import Cloud
from cat_gym.posterior.integration import Points, Prior, integrate
from cat_gym.posterior.qmc import store_integral


class StackedModel:
    """`BeliefModel.update` for banks with no steep item. It reads the arrays, a row for each person, at every call."""

    def __init__(
        self,
        first: BeliefModel,
        loadings: np.ndarray,
        intercepts: np.ndarray,
        threshold: np.ndarray,
        targets: Sequence[int],
    ) -> None:
        self._banks = (loadings, intercepts, threshold, np.array(targets))
        self._shared = (first._bank_arrays[3].shape[1], first._prior, first._lattices)

    def update(self, belief: Belief, answers: np.ndarray, rows: np.ndarray, seeds: np.ndarray | None = None) -> None:
        spread_rows(_summarise_each, (answers, self._banks, *self._shared, tuple(belief)), [rows])


@compiled
def _summarise_each(
    answers: np.ndarray,
    banks: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    width: int,
    prior: Prior,
    lattices: tuple[Points, Points],
    belief: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
) -> None:
    loadings, intercepts, threshold, targets = banks
    items, factors = loadings.shape[1:]
    parameters, columns = np.empty((items, factors + 1, 1), np.float32), np.zeros((factors + 1, width), np.float32)
    steep, thresholds = np.zeros(items, np.bool_), np.full(factors, np.inf)
    for place, row in enumerate(rows):
        for item in range(items):
            for a in range(factors):
                parameters[item, a, 0] = columns[a, item] = loadings[row, item, a]
            parameters[item, factors, 0] = columns[factors, item] = intercepts[row, item]
        for target in targets:
            thresholds[target] = threshold[row, 0]
        bank = (loadings[row], intercepts[row], parameters, columns, steep)
        summarise(answers, rows[place : place + 1], bank, prior, lattices, thresholds, belief)


def stacked_cloud(first: BeliefModel, loadings: np.ndarray, intercepts: np.ndarray, answers: np.ndarray) -> Cloud:
    """Each person's posterior under their own row of the arrays. `first` is the model of any one of the banks."""
    lattice = first._lattices[0]
    cloud = Cloud.empty(len(answers), *lattice[0].shape)
    banks = (np.array(each, float, order="C") for each in (loadings, intercepts))
    spread_rows(_fill_clouds, (first._prior, lattice), (answers, *banks, *cloud))
    return cloud


@compiled
def _fill_clouds(
    prior: Prior,
    lattice: Points,
    answers: np.ndarray,
    loadings: np.ndarray,
    intercepts: np.ndarray,
    means: np.ndarray,
    covs: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
) -> None:
    no_stop = np.full(len(prior[0]), np.inf)
    for person in range(len(answers)):
        integral = integrate(answers[person], loadings[person], intercepts[person], prior, lattice, lattice, no_stop)
        store_integral(integral, np.int64(0), np.int64(1), (means, covs, points, weights), person)  # type: ignore[arg-type]
