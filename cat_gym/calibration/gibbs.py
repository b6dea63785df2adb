"""Sweeps of Albert and Chib's sampler, with extra exact moves along the directions where it is slow.

`items` holds each item's loadings with its intercept last. `traits` is (factors + 1, people); its last row is ones.
`answers` is (items, people), signed. `precision` is that of the items' independent zero-mean normal priors.
"""

import math

import numpy as np

from cat_gym.calibration.bifactor import bifactor_groups, turn_groups
from cat_gym.items.probit import log_success_probability
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ZERO, f32, normal_above
from cat_gym.posterior.propagation import cholesky

_WALK_STEPS = 6


@compiled
def _solve_lower(root: np.ndarray, vector: np.ndarray) -> None:
    for a in range(len(vector)):
        for b in range(a):
            vector[a] -= root[a, b] * vector[b]
        vector[a] /= root[a, a]


@compiled
def _add_noise_and_solve_upper(root: np.ndarray, vector: np.ndarray, rng: np.random.Generator) -> None:
    """After `_solve_lower`, this leaves a draw of N(P⁻¹ b, P⁻¹), where P = root root′."""
    for a in range(len(vector) - 1, -1, -1):
        vector[a] += rng.standard_normal()
        for b in range(a + 1, len(vector)):
            vector[a] -= root[b, a] * vector[b]
        vector[a] /= root[a, a]


@compiled
def _log_likelihoods(values: np.ndarray, signed: np.ndarray, result: np.ndarray) -> None:
    """`signed` is the design times the answers, so a missing answer adds a constant."""
    for i in range(len(result)):
        result[i] = ZERO
    for a in range(len(values)):
        value = f32(values[a])
        for i in range(len(result)):
            result[i] += value * signed[a, i]
    for i in range(len(result)):
        result[i] = log_success_probability(result[i])


@compiled
def _random_walk(
    values: np.ndarray,
    design: np.ndarray,
    answers: np.ndarray,
    precision: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps with the latent responses integrated out, which free steep and very easy items.

    Step sizes are drawn over a wide range, so nothing needs tuning. Every other step rescales the whole item.
    """
    size, people = design.shape
    signed = np.empty((size, people), np.float32)
    for a in range(size):
        for i in range(people):
            signed[a, i] = design[a, i] * answers[i]
    current, proposed = np.empty(people, np.float32), np.empty(people, np.float32)
    _log_likelihoods(values, signed, current)
    trial = np.empty(size)
    for step in range(_WALK_STEPS):
        reach, log_ratio = math.exp(2.0 * rng.random()), 0.0
        if step % 2:
            stretch = 1.5 * reach * rng.standard_normal() / root[size - 1, size - 1]
            log_ratio = size * stretch
            for a in range(size):
                trial[a] = values[a] * math.exp(stretch)
        else:
            trial.fill(0.0)
            _add_noise_and_solve_upper(root, trial, rng)
            for a in range(size):
                trial[a] = values[a] + reach * trial[a]
        _log_likelihoods(trial, signed, proposed)
        for i in range(people):
            log_ratio += np.float64(proposed[i] - current[i])
        for a in range(size):
            log_ratio -= 0.5 * precision[a] * (trial[a] ** 2 - values[a] ** 2)
        if rng.standard_exponential() > -log_ratio:
            for a in range(size):
                values[a] = trial[a]
            current, proposed = proposed, current


@compiled
def _draw_item(
    item: np.ndarray,
    free: np.ndarray,
    answers: np.ndarray,
    traits: np.ndarray,
    precision: np.ndarray,
    latent: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw one item's free parameters, and leave its latent responses in `latent`, zero where missing."""
    used = np.nonzero(free)[0]
    size, people = len(used), len(answers)
    values, design, gram = item[used], np.empty((size, people)), np.empty((size, size))
    for a in range(size):
        row = traits[used[a]]
        for i in range(people):
            design[a, i] = row[i] * abs(answers[i])
        for b in range(a + 1):
            total = 0.0
            for i in range(people):
                total += design[a, i] * design[b, i]
            gram[a, b] = total
        gram[a, a] += precision[used[a]]
    root = cholesky(gram)
    _random_walk(values, design, answers, precision[used], root, rng)
    latent.fill(0.0)
    for a in range(size):
        for i in range(people):
            latent[i] += values[a] * design[a, i]
    for i in range(people):
        if answers[i] != 0:
            latent[i] += answers[i] * normal_above(-answers[i] * latent[i], rng)
    for a in range(size):
        total = 0.0
        for i in range(people):
            total += design[a, i] * latent[i]
        values[a] = total
    _solve_lower(root, values)
    _add_noise_and_solve_upper(root, values, rng)
    for a in range(size):
        item[used[a]] = values[a]


@compiled
def _draw_traits(
    items: np.ndarray, by_person: np.ndarray, residuals: np.ndarray, traits: np.ndarray, rng: np.random.Generator
) -> None:
    factors = len(traits) - 1
    pull = np.zeros((factors, len(by_person)))
    for item in range(len(items)):
        for a in range(factors):
            loading = items[item, a]
            for i in range(len(by_person) if loading else 0):
                pull[a, i] += loading * residuals[item, i]
    gram, vector = np.empty((factors, factors)), np.empty(factors)
    root = gram
    for person in range(len(by_person)):
        same_items = person > 0
        for item in range(len(items) if person else 0):
            same_items &= (by_person[person, item] != 0) == (by_person[person - 1, item] != 0)
        if not same_items:
            for a in range(factors):
                for b in range(a + 1):
                    total = 1.0 if a == b else 0.0
                    for item in range(len(items)):
                        total += abs(by_person[person, item]) * items[item, a] * items[item, b]
                    gram[a, b] = total
            root = cholesky(gram)
        for a in range(factors):
            vector[a] = pull[a, person]
        _solve_lower(root, vector)
        _add_noise_and_solve_upper(root, vector, rng)
        for a in range(factors):
            traits[a, person] = vector[a]


@compiled
def _move_axes(
    items: np.ndarray, free: np.ndarray, traits: np.ndarray, precision: np.ndarray, rng: np.random.Generator
) -> None:
    """Shift, shear and stretch each factor, with the items making up for it. Only the priors feel these moves."""
    factors, people = len(traits) - 1, traits.shape[1]
    for a in range(factors):
        for b in range(factors + 1):
            keeps_zeros = a != b
            for item in range(len(items)):
                keeps_zeros &= free[item, b] or not free[item, a]
            if not keeps_zeros:
                continue
            curvature, slope = 0.0, 0.0
            for i in range(people):
                curvature += traits[b, i] ** 2
                slope -= traits[a, i] * traits[b, i]
            for item in range(len(items)):
                curvature += precision[b] * items[item, a] ** 2
                slope += precision[b] * items[item, a] * items[item, b]
            shear = slope / curvature + rng.standard_normal() / math.sqrt(curvature)
            for i in range(people):
                traits[a, i] += shear * traits[b, i]
            for item in range(len(items)):
                items[item, b] -= shear * items[item, a]
        trait_energy, item_energy, excess = 0.0, 0.0, people
        for i in range(people):
            trait_energy += traits[a, i] ** 2
        for item in range(len(items)):
            item_energy += precision[a] * items[item, a] ** 2
            excess -= free[item, a]
        scale = 1.0
        for _ in range(8):
            trial = scale * math.exp(1.5 * rng.standard_normal() / math.sqrt(people + len(items)))
            change = trait_energy * (trial**2 - scale**2) + item_energy * (trial**-2 - scale**-2)
            if rng.standard_exponential() > 0.5 * change - excess * math.log(trial / scale):
                scale = trial
        for i in range(people):
            traits[a, i] *= scale
        for item in range(len(items)):
            items[item, a] /= scale


@compiled
def _draw_items(
    items: np.ndarray,
    free: np.ndarray,
    answers: np.ndarray,
    traits: np.ndarray,
    precision: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Update every item, and return the latent responses less the intercepts, zero where missing."""
    latent, residuals = np.empty(answers.shape[1]), np.empty(answers.shape, np.float32)
    for item in range(len(items)):
        _draw_item(items[item], free[item], answers[item], traits, precision, latent, rng)
        intercept = items[item, -1]
        for i in range(len(latent)):
            residuals[item, i] = latent[i] - intercept * abs(answers[item, i])
    return residuals


class Sampler:
    """The data and the model, shared by all chains. `answers` is (people, items) here."""

    def __init__(self, answers: np.ndarray, free_loadings: np.ndarray, precision: np.ndarray) -> None:
        self.by_person, self.by_item = np.ascontiguousarray(answers), np.ascontiguousarray(answers.T)
        self.free = np.ascontiguousarray(np.column_stack([free_loadings, np.ones(len(free_loadings), bool)]))
        self.precision, self.group_of = precision, bifactor_groups(free_loadings)

    def sweep(self, items: np.ndarray, traits: np.ndarray, rng: np.random.Generator) -> None:
        """Update one chain's `items` and `traits` in place."""
        residuals = _draw_items(items, self.free, self.by_item, traits, self.precision, rng)
        if len(self.group_of):
            turn_groups(items, self.group_of, residuals, self.by_item, traits, rng)
        _draw_traits(items, self.by_person, residuals, traits, rng)
        _move_axes(items, self.free, traits, self.precision, rng)
