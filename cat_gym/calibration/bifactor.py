"""A move along the ridge of a bifactor model, where plain Gibbs sampling crawls.

Within a group, general and specific loadings can turn into each other at little cost in fit. Given the latent
responses, the traits integrate out in closed form, so many Metropolis steps on those angles are cheap.
"""

import math

import numpy as np

from cat_gym.numerics.jit import compiled
from cat_gym.posterior.propagation import cholesky

_STEPS_PER_GROUP = 40


@compiled
def _log_likelihood(angles: np.ndarray, gram: np.ndarray, scatter: np.ndarray, people: int) -> float:
    """Of residuals that are N(0, B B′ + I), for loadings B = W R(angles); `gram` is W′W and `scatter` is W′SW.

    Column 2g of W has group g's general loadings, and column 2g + 1 its specific ones. Group 0 has no factor.
    """
    factors = len(angles)
    turn = np.zeros((factors, 2 * factors))
    for group in range(factors):
        turn[0, 2 * group], turn[0, 2 * group + 1] = math.cos(angles[group]), math.sin(angles[group])
        if group:
            turn[group, 2 * group], turn[group, 2 * group + 1] = -turn[0, 2 * group + 1], turn[0, 2 * group]
    precision = np.zeros((factors, factors))
    for a in range(factors):
        precision[a, a] = 1.0
        for b in range(a + 1):
            precision[a, b] += _form(turn[a], gram, turn[b])
    root, total = cholesky(precision), 0.0
    for a in range(factors):
        for c in range(2 * factors):
            for b in range(a):
                turn[a, c] -= root[a, b] * turn[b, c]
            turn[a, c] /= root[a, a]
        total += 0.5 * _form(turn[a], scatter, turn[a]) - people * math.log(root[a, a])
    return total


@compiled
def _form(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for a in range(len(left)):
        if left[a] != 0.0:
            for b in range(len(right)):
                total += left[a] * matrix[a, b] * right[b]
    return total


@compiled
def turn_groups(
    items: np.ndarray,
    group_of: np.ndarray,
    residuals: np.ndarray,
    answers: np.ndarray,
    traits: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Turn each group's loadings in place. `residuals` are latent responses less intercepts. Draw the traits next."""
    factors, people = len(traits) - 1, traits.shape[1]
    gram, scatter = np.zeros((2 * factors, 2 * factors)), np.empty((2 * factors, 2 * factors))
    projected = np.zeros((2 * factors, people))
    for item, group in enumerate(group_of):
        pair = (items[item, 0], items[item, group] if group else 0.0)
        for i in range(people):
            value = np.float64(residuals[item, i])
            if answers[item, i] == 0:
                value = pair[0] * traits[0, i] + pair[1] * traits[group, i] + rng.standard_normal()
            projected[2 * group, i] += pair[0] * value
            projected[2 * group + 1, i] += pair[1] * value
        for a in range(2):
            for b in range(2):
                gram[2 * group + a, 2 * group + b] += pair[a] * pair[b]
    for a in range(2 * factors):
        for b in range(a + 1):
            total = 0.0
            for i in range(people):
                total += projected[a, i] * projected[b, i]
            scatter[a, b] = scatter[b, a] = total
    angles = np.zeros(factors)
    current = _log_likelihood(angles, gram, scatter, people)
    for step in range(_STEPS_PER_GROUP * min(factors - 1, 3)):
        trial = angles.copy()
        for turned in (step, int(rng.random() * factors)):
            trial[1 + turned % (factors - 1)] += 2.0 * rng.standard_normal() / math.sqrt(people)
        proposed = _log_likelihood(trial, gram, scatter, people)
        if rng.standard_exponential() > current - proposed:
            angles, current = trial, proposed
    for item, group in enumerate(group_of):
        if group:
            cosine, sine, general, specific = (
                math.cos(angles[group]),
                math.sin(angles[group]),
                items[item, 0],
                items[item, group],
            )
            items[item, 0], items[item, group] = cosine * general + sine * specific, cosine * specific - sine * general


def bifactor_groups(free: np.ndarray) -> np.ndarray:
    """Each item's specific factor, or 0 for none; empty if the pattern of free loadings is not a bifactor one."""
    if free.shape[1] < 2 or not free[:, 0].all() or free.sum(axis=1).max() > 2 or free.all():
        return np.zeros(0, np.int64)
    return free.astype(np.int64) @ np.arange(free.shape[1])
