"""A quick point estimate, by stochastic EM with parameter expansion. The traits are integrated out."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cat_gym.calibration.alignment import nearest_rotation
from cat_gym.calibration.hamiltonian import Leapfrog
from cat_gym.calibration.model import FitState, Model, trait_moments, trait_precision

_WINDOW, _MOST_WINDOWS = 20, 25
# One factor and many answers a person leave no slow direction and little noise, so short windows are enough.
_SHORT_WINDOW, _LONG_TEST, _MANY_PEOPLE = 7, 20, 500
_ENOUGH_PEOPLE, _ENOUGH_ANSWERS, _MOST_COPIES = 4_000, 60_000, 12
_LONGEST_STEP = 0.5  # of any parameter in one Newton step, times the item's largest loading if that is above 1
_SETTLED = 0.4  # the mean squared change between windows, in standard errors, times their length
_METRIC_EVERY = 10


class Estimate(NamedTuple):
    state: FitState  # its traits are one draw for each person
    iterations: int
    settled: bool


def point_estimate(model: Model, rng: np.random.Generator, start: FitState | None = None) -> Estimate:
    """The mean of the last two windows of iterations, once the windows' means have stopped moving one way."""
    start = start or _first_state(model, rng)
    # A small table's people are drawn several times over, or the iterations would be noisy.
    wanted = min(_ENOUGH_PEOPLE / model.answers.n_people, _ENOUGH_ANSWERS / len(model.answers.scores))
    window, copies = (_SHORT_WINDOW, 1) if _is_easy(model) else (_WINDOW, min(int(np.ceil(wanted)), _MOST_COPIES))
    model = model.with_copies(copies)
    state = FitState(start.items.copy(), start.traits.repeat(copies, axis=1), start.correlation)
    people = Leapfrog(model.information(state)[0], np.float32)
    means, settled = [state.items.copy()], False
    correlations: list[np.ndarray] = []
    while len(correlations) < _MOST_WINDOWS and not settled:
        total, correlation = np.zeros_like(state.items), np.zeros_like(state.correlation)
        for iteration in range(window):
            density = partial(model.trait_density, model.natural(state.items), trait_precision(state))
            state.traits = people.move(density, state.traits, rng, tuning=0.2)
            refreshes = iteration % (_METRIC_EVERY if correlations else 2) == 0
            of_people, of_items = model.information(state, refreshes)
            if refreshes:
                people.learn_metric(of_people, 0.5)
            _newton_step(model, state, of_items)
            _standardise(model, state)
            if model.rotates:
                model.change_axes(state, nearest_rotation(state.items[: model.factors], means[-1][: model.factors]))
            total += state.items
            correlation += state.correlation
        means.append(total / window)
        correlations.append(correlation / window)
        if len(means) > 3:
            earlier, latest = np.diff(means[-3:], axis=0)
            scaled = np.einsum("jab,bj->aj", of_items, latest) / model.active.sum()
            settled = bool((scaled * latest).sum() < _SETTLED / window or (scaled * earlier).sum() < 0)
    traits = np.ascontiguousarray(state.traits[:, ::copies])
    state = FitState(np.mean(means[-2:], axis=0), traits, np.mean(correlations[-2:], axis=0))
    return Estimate(state, window * len(correlations), settled)


def _is_easy(model: Model) -> bool:
    people, answers = model.answers.n_people, len(model.answers.scores)
    return model.factors == 1 and not model.guessing and people >= _MANY_PEOPLE and answers >= _LONG_TEST * people


def _newton_step(model: Model, state: FitState, information: np.ndarray) -> None:
    slopes = model.item_density(state.traits, state.items)[1]
    step = np.linalg.solve(information, slopes.T[..., None])[..., 0].T
    longest = _LONGEST_STEP * np.maximum(np.abs(state.items[: model.factors]).max(axis=0), 1)
    state.items += step / np.maximum(np.abs(step).max(axis=0) / longest, 1)


def _standardise(model: Model, state: FitState) -> None:
    """Give the traits the mean and spread of their prior, in every way that keeps the pattern's zeros."""
    moments = trait_moments(state.traits) / state.traits.shape[1]
    mean = moments[-1, :-1]
    covariance, matrix = moments[:-1, :-1] - np.outer(mean, mean), np.eye(model.factors)
    for factor, wider in enumerate(np.tril(model.nested) if model.rotates else model.nested):
        if wider.any() and not model.correlated:
            matrix[factor, wider] = -np.linalg.solve(covariance[np.ix_(wider, wider)], covariance[wider, factor])
    matrix /= np.sqrt(np.diag(matrix @ covariance @ matrix.T))[:, None]
    model.change_axes(state, matrix, -matrix @ mean)
    if model.correlated:
        # One more person, with uncorrelated traits, keeps the matrix positive definite.
        share = model.copies / (state.traits.shape[1] + model.copies)
        state.correlation = (1 - share) * matrix @ covariance @ matrix.T + share * np.eye(model.factors)


def _first_state(model: Model, rng: np.random.Generator) -> FitState:
    traits = 0.9 * _component_scores(model, rng) + 0.4 * rng.standard_normal((model.factors, model.answers.n_people))
    state = FitState(model.flat_items(), np.ascontiguousarray(traits, np.float32), np.eye(model.factors))
    for _ in range(3):
        _newton_step(model, state, model.information(state, with_people=False)[1])
    return state


def _component_scores(model: Model, rng: np.random.Generator) -> np.ndarray:
    """(factors, people): principal components, turned toward the pattern's zeros."""
    answers, factors = model.answers, model.factors
    centred = answers.scores - answers.mean_scores().astype(np.float32).repeat(answers.answered)
    centred /= answers.tops.astype(np.float32).repeat(answers.answered)
    shape = (len(answers.tops), answers.n_people)
    table = sparse.csr_array((centred, answers.people.view(np.int32), answers.starts.astype(np.int32)), shape)
    basis = rng.standard_normal((answers.n_people, factors + 5), np.float32)
    for _ in range(6):
        basis = np.linalg.qr(table.T @ (table @ basis))[0]
    scores = basis @ np.linalg.svd(table @ basis, full_matrices=False)[2][:factors].T
    loadings, axes, remaining = table @ scores, np.eye(factors), np.eye(factors)
    for factor in () if model.rotates else np.argsort(model.free.sum(axis=0)):
        if model.correlated:  # the first component of the factor's own items
            axes[:, factor] = np.linalg.svd(loadings[model.free[:, factor]], full_matrices=False)[2][0]
            continue
        meant_zero = loadings[~model.free[:, factor]] @ remaining
        directions = remaining @ np.linalg.eigh(meant_zero.T @ meant_zero)[1]
        axes[:, factor], remaining = directions[:, 0], directions[:, 1:]
    return np.sqrt(answers.n_people) * (scores @ axes).T
