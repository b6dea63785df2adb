"""Lattices of rising size, for posteriors that the first may fit badly."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cat_gym.posterior.lattice import make_lattice

_ABOVE_GAUSSIAN = 1.25  # a rung is trusted while its noise is within this factor of its noise on a Gaussian
_HARMLESS_NOISE = 0.04


class Rung(NamedTuple):
    """Row 0 of each array is one lattice. Row 1 is two, end to end: for the posterior's bulk, then for its tail."""

    points: np.ndarray  # (2, factors, size)
    log_weights: np.ndarray  # (2, size); each lattice integrates exp(−|x|²/2) to 1
    bulk_size: int
    width: float  # the standard deviation of the points


class Ladder(NamedTuple):
    rungs: tuple[Rung, Rung, Rung]
    first_final: int  # the rungs before this one only find the posterior
    tolerance: float  # the noise above which the next rung is tried


def _normalised(factors: int, size: int, variant: int) -> tuple[np.ndarray, np.ndarray]:
    points, log_weights = make_lattice(factors, size, variant)
    return points, log_weights - np.logaddexp.reduce(log_weights - (points**2).sum(axis=0) / 2)


@lru_cache(maxsize=128)
def _rung(factors: int, size: int, variant: int) -> Rung:
    tail_size = max(32, size // 4)
    whole, bulk, tail = (_normalised(factors, part, variant) for part in (size, size - tail_size, tail_size))
    points, log_weights = (np.stack([whole[part], np.hstack([bulk[part], tail[part]])]) for part in range(2))
    return Rung(points, log_weights, size - tail_size, float(bulk[0].std()))


def make_ladder(factors: int, sizes: tuple[int, int, int], first_final: int = 0, variant: int = 0) -> Ladder:
    low, middle, high = (_rung(factors, size, variant) for size in sizes)
    points, log_weights = _normalised(factors, sizes[first_final], variant)
    weights = np.exp(log_weights - (points**2).sum(axis=0) / 2)
    gaussian_noise = float(np.linalg.norm(weights * (points**2 - 1), axis=1).max())
    return Ladder((low, middle, high), first_final, max(_ABOVE_GAUSSIAN * gaussian_noise, _HARMLESS_NOISE))
