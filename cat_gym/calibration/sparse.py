"""Find how many factors there are, and which loadings are zero.

For each number of factors in turn, an exploratory estimate is rotated to its sparsest axes, and a spike-and-slab
model chooses its zeros. The patterns are then refitted, and compared by their approximate posterior probability.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, expit, logit
from tqdm import tqdm

from cat_gym.calibration.marginal import at_modes, log_likelihoods
from cat_gym.calibration.model import FitState, Model
from cat_gym.calibration.point import point_estimate
from cat_gym.calibration.rotation import sparsest_axes
from cat_gym.io.tables import notice

_LEAST_ITEMS = 3  # fewer do not identify a factor
_PATIENCE = 2  # further factors that are tried after the best pattern so far
_RATE_STEPS = 30


class Candidate(NamedTuple):
    tried: int  # the exploratory fit's factors
    factors: int  # those that kept enough items
    loadings: int
    log_likelihood: float
    score: float  # less the price of the loadings and of their pattern


def find_pattern(model: Model, rng: np.random.Generator, bar: tqdm) -> tuple[Model, FitState, list[Candidate]]:
    """The best pattern with at most `model`'s factors, its point estimate, and every pattern's figures."""
    candidates: list[Candidate] = []
    best: tuple[Candidate, Model, FitState] | None = None
    for factors in range(1, model.factors + 1):
        bar.set_postfix_str(f"trying {factors} factor(s)")
        exploratory = replace(model, free=model.free[:, :factors], correlated=False)
        free, start = _chosen_zeros(exploratory, point_estimate(exploratory, rng).state, model.correlated, rng)
        trial = replace(model, free=free, correlated=model.correlated and free.shape[1] > 1)
        if free.size and not (trial.correlated and trial.nested.any()):
            state = point_estimate(trial, rng, start).state
            fit, sizes = log_likelihoods(trial, state.items, state.correlation, rng).sum(), free.sum(axis=0)
            candidates.append(Candidate(factors, len(sizes), int(sizes.sum()), fit, fit - _price(trial)))
            if best is None or candidates[-1].score > best[0].score:
                best = candidates[-1], trial, state
        if factors >= (best[0].factors if best else 0) + _PATIENCE and factors > (best[0].tried if best else 0):
            break
    bar.set_postfix_str("")
    if best is None:
        raise ValueError(f"the answers show no factor: none has {_LEAST_ITEMS} items that clearly load on it")
    if best[0].factors == model.factors > 1:
        notice(f"all {model.factors} factors that were allowed are used, so there may be more: raise factors")
    return best[1], best[2], candidates


def _price(model: Model) -> float:
    """Schwarz's price for each parameter; and that of each factor's choice of items, whose rate has a flat prior."""
    sizes, items = model.free.sum(axis=0), len(model.free)
    correlations = model.correlated * model.factors * (model.factors - 1) / 2
    schwarz = model.free.sum(axis=1) @ np.log(model.answers.answered) + correlations * np.log(model.answers.n_people)
    return float(schwarz / 2 - betaln(sizes + 1, items - sizes + 1).sum())


def _chosen_zeros(
    model: Model, state: FitState, oblique: bool, rng: np.random.Generator
) -> tuple[np.ndarray, FitState]:
    """The free loadings (items, factors kept), the largest factor first, and the state turned to match."""
    factors = model.factors
    # Modes vary only as far as the answers reveal the traits, so a factor that is mostly noise gets wide errors.
    information = model.information(at_modes(model, state.items, state.correlation)[0], with_people=False)[1]
    covariance = np.linalg.inv(information)[:, :factors, :factors]
    typical_error = np.sqrt(np.median(np.linalg.eigvalsh(covariance), axis=1))
    matrix = sparsest_axes(state.items[:factors] / typical_error, oblique, rng)
    loadings, variances = matrix @ state.items[:factors], np.einsum("ab,jbc,ac->aj", matrix, covariance, matrix)
    slab = variances + model.loading_sd**2
    evidence = 0.5 * (loadings**2 * (1 / variances - 1 / slab) - np.log(slab / variances))
    rates = np.full((factors, 1), 0.5)
    for _ in range(_RATE_STEPS):
        included = expit(evidence + logit(rates))
        rates = (included.sum(axis=1, keepdims=True) + 1) / (loadings.shape[1] + 2)
    free = included > 0.5
    order = np.argsort(-(free * loadings**2).sum(axis=1))
    for place, factor in enumerate(order):  # two factors with the same items could be turned into each other
        while free[factor].any() and (free[order[:place]] == free[factor]).all(axis=1).any():
            free[factor, np.where(free[factor], evidence[factor], np.inf).argmin()] = False
    kept = order[free[order].sum(axis=1) >= _LEAST_ITEMS]
    axes = np.linalg.inv(matrix).T[kept]
    items = np.vstack([(loadings * free)[kept], state.items[factors:]])
    correlation = axes @ axes.T if oblique else np.eye(len(kept))
    return free[kept].T, FitState(items, (axes @ state.traits).astype(np.float32), correlation)
