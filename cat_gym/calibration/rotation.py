"""The axes on which the fewest loadings stand clear of zero."""

import itertools

import numpy as np

_STARTS, _MOST_SWEEPS = 6, 12
_LADDER = (8.0, 4.0, 2.0)  # in standard errors: a loading of this size counts as half a loading
_COARSE = np.linspace(-np.pi / 4, np.pi / 4, 31)
_ANGLES = np.concatenate([[0], _COARSE, _COARSE[10:21] / 6])[:, None]


def sparsest_axes(scores: np.ndarray, oblique: bool, rng: np.random.Generator) -> np.ndarray:
    """The matrix M, for which `M @ scores` has the least soft count of non-zero entries.

    `scores` is (factors, items): loadings on uncorrelated factors, over each item's standard error. The new factors'
    correlation is the inverse of M M′, which is the identity unless they are `oblique`.
    """
    factors, found = len(scores), []
    for start in range(_STARTS if factors > 1 else 1):
        matrix = np.linalg.qr(rng.standard_normal((factors, factors)))[0] if start else np.eye(factors)
        if oblique:
            _sweep(matrix, scores / _LADDER[0], oblique=False)
        for width in _LADDER:
            _sweep(matrix, scores / width, oblique)
        found.append(matrix)
    return min(found, key=lambda matrix: _count(matrix @ scores / _LADDER[-1]).sum())


def _count(scaled: np.ndarray) -> np.ndarray:
    squares = np.square(scaled)
    return (squares / (1 + squares)).sum(axis=-1)


def _sweep(matrix: np.ndarray, scaled: np.ndarray, oblique: bool) -> None:
    """Give each pair of axes in turn the best of all angles, until none gains."""
    pairs = list((itertools.permutations if oblique else itertools.combinations)(range(len(matrix)), 2))
    for _ in range(_MOST_SWEEPS):
        gained = 0.0
        for pair in map(list, pairs):
            moves = _shears(np.linalg.inv(matrix @ matrix.T)[pair[0], pair[1]]) if oblique else _TURNS
            counts = _count(moves @ (matrix[pair] @ scaled)).sum(axis=1)
            matrix[pair] = moves[counts.argmin()] @ matrix[pair]
            gained += counts[0] - counts.min()
        if gained < 0.05:
            return


def _moves(*entries: np.ndarray) -> np.ndarray:
    return np.hstack(entries).reshape(-1, 2, 2)


def _shears(correlation: float) -> np.ndarray:
    """What becomes of two rows of loadings when the second factor leans toward the first, at unit variance."""
    lean = np.tan(_ANGLES)
    return _moves(np.ones_like(lean), -lean, 0 * lean, np.sqrt(1 + 2 * lean * correlation + lean**2))


_TURNS = _moves(np.cos(_ANGLES), np.sin(_ANGLES), -np.sin(_ANGLES), np.cos(_ANGLES))
