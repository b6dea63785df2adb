"""Run the chains for as long as they need, and pool their draws on one orientation."""

from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from cat_gym.calibration.alignment import orientations
from cat_gym.calibration.chains import Chains
from cat_gym.calibration.diagnostics import convergence, is_converged
from cat_gym.calibration.model import FitState, Model

_MOST_EXTENSION = 4


class ChainPlan(NamedTuple):
    chains: int
    warmup: int
    samples: int
    thinning: int
    may_extend: bool


class Draws(NamedTuple):
    """The diagnostics are NaN for whatever is not fitted."""

    items: np.ndarray  # (draws, parameters, items), natural
    correlations: np.ndarray  # (draws, factors, factors)
    rhat: np.ndarray
    effective_size: np.ndarray
    correlation_rhat: np.ndarray
    correlation_effective_size: np.ndarray
    thinning: int

    @property
    def converged(self) -> bool:
        return is_converged(
            np.append(self.rhat, self.correlation_rhat), np.append(self.effective_size, self.correlation_effective_size)
        )

    def agreeing_with(self, signs: np.ndarray) -> "Draws":
        """With each factor turned the way of a key (items, factors). The items are turned in place."""
        loadings = self.items[:, : signs.shape[1]]
        turns = np.where((loadings.mean(axis=0) * signs.T).sum(axis=1) < 0, -1.0, 1.0)
        loadings[:] = loadings * turns[:, None] + 0.0
        return self._replace(correlations=self.correlations * np.outer(turns, turns) + 0.0)


def sample(model: Model, start: FitState, plan: ChainPlan, rng: np.random.Generator, bar: tqdm) -> Draws:
    chains, thinning = Chains(model, start, rng.spawn(plan.chains), bar), plan.thinning
    items, correlations = chains.run(plan.warmup, plan.samples, thinning)
    draws = _pooled(model, items, correlations, thinning)
    while plan.may_extend and thinning < _MOST_EXTENSION * plan.thinning and not draws.converged:
        thinning *= 2
        more = chains.run(0, plan.samples // 2, thinning)
        items, correlations = (
            np.hstack([old[:, 1::2], new]) for old, new in zip((items, correlations), more, strict=True)
        )
        draws = _pooled(model, items, correlations, thinning)
    return draws


def single_draw(model: Model, state: FitState) -> Draws:
    """A point estimate, on the orientation that draws would have."""
    return _pooled(model, model.natural(state.items)[None, None], state.correlation[None, None], 1)


def _pooled(model: Model, items: np.ndarray, correlations: np.ndarray, thinning: int) -> Draws:
    """From arrays that begin (chains, samples). The items are turned in place."""
    factors, (chains, samples) = model.factors, items.shape[:2]
    items, correlations = (array.reshape(chains * samples, *array.shape[2:]) for array in (items, correlations))
    turns = orientations(items[:, :factors], model.rotates)
    items[:, :factors] = turns @ items[:, :factors] + 0.0
    if model.correlated:
        correlations[:] = turns @ correlations @ turns.mT
    rhat, effective_size = _judged(items, model.active, chains)
    of_correlations = _judged(correlations, ~np.eye(factors, dtype=bool) & model.correlated, chains)
    return Draws(items, correlations, rhat, effective_size, of_correlations[0], of_correlations[1], thinning)


def _judged(draws: np.ndarray, fitted: np.ndarray, chains: int) -> np.ndarray:
    """(2, *fitted.shape): R-hat and the effective size."""
    result = np.full((2, *fitted.shape), np.nan)
    for column, rows in enumerate(fitted.T if len(draws) > 1 else ()):
        if rows.any():
            result[:, rows, column] = convergence(draws[:, rows, column].reshape(chains, -1, rows.sum()))
    return result
