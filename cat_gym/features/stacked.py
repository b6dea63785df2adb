"""Beliefs about people who each have a probit bank of their own. The banks share a shape and a prior."""

from collections.abc import Sequence

import numpy as np

from cat_gym.features.belief import Belief, BeliefModel
from cat_gym.features.cumulants import summarise
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.threads import for_spans, spread_rows
from cat_gym.posterior.cloud import Cloud
from cat_gym.posterior.integration import Points, Prior, integrate, make_workspace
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
        self._banks, self._shared = (loadings, intercepts, first._bank_arrays[2]), (first._prior, first._lattices)
        self._threshold, self._is_target = threshold, np.isin(np.arange(loadings.shape[2]), targets)

    def update(self, belief: Belief, answers: np.ndarray, rows: np.ndarray, seeds: np.ndarray | None = None) -> None:
        arguments: tuple = (
            self._banks,
            *self._shared,
            np.where(self._is_target, self._threshold, np.inf),
            tuple(belief),
        )
        for_spans(lambda start, stop: summarise(answers, rows[start:stop], *arguments), len(rows))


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
    work = make_workspace(answers.shape[1], len(no_stop), len(lattice[1]), np.int64(0))
    for person in range(len(answers)):
        integrate(answers[person], loadings[person], intercepts[person], prior, (lattice, lattice), no_stop, work)
        integral = (work.mean, work.cov, *work.coarse)
        store_integral(integral, np.int64(0), np.int64(1), (means, covs, points, weights), person)  # type: ignore[arg-type]
