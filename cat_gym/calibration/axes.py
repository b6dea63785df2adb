"""Exact moves of the factors' axes, with the items making up for them. Only the priors feel these moves.

Answers tie traits and items so tightly that updating each in turn would hardly move the origin, units and angles.
"""

import math

import numpy as np

from cat_gym.calibration.model import FitState, Model, trait_moments
from cat_gym.numerics.jit import compiled

_ROUNDS = 6


def move_axes(model: Model, state: FitState, rng: np.random.Generator) -> None:
    factors = model.factors
    natural, steps = model.natural(state.items), slice(factors, -1)
    loadings = natural[:factors]
    # The items' log prior is minus half a quadratic form in their loadings and intercepts.
    of_loadings = loadings @ loadings.T / model.loading_sd**2
    of_intercepts = (loadings * model.precision[steps].sum(axis=0)) @ loadings.T
    pull = loadings @ (model.precision[steps] * natural[steps]).sum(axis=0)

    moments = trait_moments(state.traits)
    people, sums, precision = moments[-1, -1], moments[-1, :-1], np.linalg.inv(state.correlation)
    curvature = people * precision + of_intercepts
    noise = np.linalg.cholesky(curvature) @ rng.standard_normal(factors)
    shift = np.linalg.solve(curvature, pull - precision @ sums + noise)
    scatter = moments[:-1, :-1] + np.outer(shift, sums) + np.outer(sums + people * shift, shift)

    counts = model.free.sum(axis=0).astype(float)
    if model.correlated:
        root = np.linalg.cholesky(state.correlation)
        inverse = np.linalg.inv(root)
        _walk_covariance(root, inverse @ scatter @ inverse.T, of_loadings, counts, people, rng)
        units = np.linalg.norm(root, axis=1)
        matrix, state.correlation = np.diag(1 / units), root @ root.T / np.outer(units, units)
    else:
        matrix = np.eye(factors)
        _shear_and_stretch(matrix, scatter, of_loadings, model.nested, counts, people, rng)
    model.change_axes(state, matrix, matrix @ shift)


@compiled
def _add_line(matrix: np.ndarray, to: int, source: int, amount: float) -> None:
    """Update a matrix of products for variable `to` gaining `amount` times variable `source`."""
    for c in range(len(matrix)):
        matrix[to, c] += amount * matrix[source, c]
    for c in range(len(matrix)):
        matrix[c, to] += amount * matrix[c, source]


@compiled
def _shear_and_stretch(
    matrix: np.ndarray,
    scatter: np.ndarray,
    of_loadings: np.ndarray,
    nested: np.ndarray,
    counts: np.ndarray,
    people: float,
    rng: np.random.Generator,
) -> None:
    """For uncorrelated factors: Gibbs steps on shears that keep the zeros, and Metropolis steps on each unit."""
    factors = len(matrix)
    for turn in range(_ROUNDS * factors):
        a = turn % factors
        for b in range(factors):
            if a == b:
                log_scale = 1.5 * rng.standard_normal() / math.sqrt(people + counts[a])
                scale = math.exp(log_scale)
                change = scatter[a, a] * (scale**2 - 1) + of_loadings[a, a] * (scale**-2 - 1)
                if rng.standard_exponential() < 0.5 * change - (people - counts[a]) * log_scale:
                    continue
                amount, undoing = scale - 1, 1 / scale - 1
            elif nested[a, b]:
                curvature = scatter[b, b] + of_loadings[a, a]
                amount = (of_loadings[a, b] - scatter[a, b]) / curvature + rng.standard_normal() / math.sqrt(curvature)
                undoing = -amount
            else:
                continue
            _add_line(scatter, a, b, amount)
            _add_line(of_loadings, b, a, undoing)
            for c in range(factors):
                matrix[a, c] += amount * matrix[b, c]


@compiled
def _walk_covariance(
    root: np.ndarray,
    whitened: np.ndarray,
    of_loadings: np.ndarray,
    counts: np.ndarray,
    people: float,
    rng: np.random.Generator,
) -> None:
    """For correlated factors: free their variances, and walk on the Cholesky root of their covariance.

    A step adds a multiple of one column to itself or to an earlier one. `whitened` is the traits' scatter in the
    root's coordinates. The caller divides the variances out again; the correlations' prior is uniform.
    """
    factors = len(root)
    for turn in range(_ROUNDS * factors):
        a = turn % factors
        for b in range(a + 1):
            amount = (1.5 if a == b else 2.2) * rng.standard_normal() / math.sqrt(people + counts[a])
            if a == b:
                gain = (2 * (factors - a) - people) * amount  # the Jacobians, and the determinant
                amount, undoing = math.exp(amount) - 1, math.exp(-amount) - 1
            else:
                gain, undoing = 0.0, -amount
            gain -= undoing * whitened[a, b] + 0.5 * undoing**2 * whitened[b, b]
            for row in range(a, factors):
                variance = 0.0
                for c in range(row + 1):
                    variance += root[row, c] ** 2
                growth = (root[row, b] + amount * root[row, a]) ** 2 - root[row, b] ** 2
                gain += 0.5 * (counts[row] - factors - 1) * math.log1p(growth / variance)
                gain -= 0.5 * of_loadings[row, row] * growth
            if rng.standard_exponential() > -gain:
                _add_line(whitened, a, b, undoing)
                for row in range(a, factors):
                    root[row, b] += amount * root[row, a]
