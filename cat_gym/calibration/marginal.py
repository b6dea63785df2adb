"""Each person's posterior under fixed items, and the likelihood of their answers with the traits integrated out."""

from functools import partial

import numpy as np
from scipy.special import gammaln

from cat_gym.calibration.hamiltonian import Leapfrog, inverse_roots, times, transposed_times
from cat_gym.calibration.model import FitState, Model, trait_precision

_MOST_STEPS, _AT_MODE = 30, 0.01
_DRAWS, _DEGREES = 128, 8


def at_modes(model: Model, items: np.ndarray, correlation: np.ndarray) -> tuple[FitState, np.ndarray]:
    """The state with each person at their posterior mode, and the roots of their covariances there."""
    state = FitState(items, np.zeros((model.factors, model.answers.n_people), np.float32), correlation)
    natural, precision, lengths = model.natural(items), trait_precision(state), np.ones(model.answers.n_people)
    values, slopes = model.trait_density(natural, precision, state.traits)
    for _ in range(_MOST_STEPS):
        roots = inverse_roots(model.information(state)[0])
        whitened = transposed_times(roots, slopes) * lengths
        if np.square(whitened).sum(axis=0).max() < _AT_MODE:
            break
        trial = (state.traits + times(roots, whitened)).astype(np.float32)
        new_values, new_slopes = model.trait_density(natural, precision, trial)
        better = new_values > values
        state.traits, slopes = np.where(better, trial, state.traits), np.where(better, new_slopes, slopes)
        values, lengths = np.where(better, new_values, values), np.where(better, 1, lengths / 3)
    return state, roots


class TraitSampler:
    """A chain for each person, from their posterior mode. Traits are (factors, people)."""

    def __init__(self, model: Model, items: np.ndarray, correlation: np.ndarray) -> None:
        state = at_modes(model, items, correlation)[0]
        self.modes, self._traits = state.traits.copy(), state.traits
        self._mover = Leapfrog(model.information(state)[0], np.float32)
        self._density = partial(model.trait_density, model.natural(items), trait_precision(state))

    def draw(self, rng: np.random.Generator, moves: int = 1) -> np.ndarray:
        for _ in range(moves):
            self._traits = self._mover.move(self._density, self._traits, rng)
        return self._traits


def loading_errors(model: Model, state: FitState) -> np.ndarray:
    """(items, factors): rough standard errors of a point estimate, widened by how little is known of the traits."""
    of_people, of_items = model.information(state)
    reliability = 1 - np.linalg.inv(of_people).diagonal(axis1=1, axis2=2).mean(axis=0)
    variances = np.linalg.inv(of_items).diagonal(axis1=1, axis2=2)[:, : model.factors]
    return np.sqrt(variances / np.maximum(reliability, 1e-3)) * model.free


def log_likelihoods(model: Model, items: np.ndarray, correlation: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One for each person, by importance sampling from a t distribution about the mode, in mirrored pairs."""
    state, roots = at_modes(model, items, correlation)
    natural, precision, (factors, people) = model.natural(items), trait_precision(state), state.traits.shape
    total = np.full(people, -np.inf)
    for _ in range(_DRAWS // 2):
        noise = rng.standard_normal((factors, people)) * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, people))
        log_proposal = -0.5 * (_DEGREES + factors) * np.log1p(np.square(noise).sum(axis=0) / _DEGREES)
        offset = times(roots, noise).astype(np.float32)
        for traits in (state.traits + offset, state.traits - offset):
            total = np.logaddexp(total, model.trait_density(natural, precision, traits)[0] - log_proposal)
    constant = gammaln(_DEGREES / 2) - gammaln((_DEGREES + factors) / 2) + 0.5 * factors * np.log(_DEGREES / 2)
    volume = np.log(roots.diagonal()).sum(axis=1) - 0.5 * np.linalg.slogdet(correlation)[1]
    return total - np.log(_DRAWS) + constant + volume
