"""Fixed integration points: a shifted rank-1 lattice, mapped to a Gaussian wider than the posterior.

The extra width makes the integrand fade at the faces of the cube, so that it is nearly periodic. A lattice
then has about a third of the error of as many Sobol points with Student-t tails.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from cat_gym.bank import ItemBank

_STEEP = 6.0
_STEEP_LINE = 1024  # an even grid needs fewer points than a lattice
_SIZE_UP_TO_FACTORS = {2: 256, 4: 512, 5: 768, 6: 1024, 8: 2048, 12: 4096}


def steep_items(bank: ItemBank) -> np.ndarray:
    """Which items are nearly step functions on the scale of the prior."""
    return ((bank.loadings @ bank.prior_cov) * bank.loadings).sum(axis=1) > _STEEP**2


def default_size(bank: ItemBank) -> int:
    size = next((size for most, size in _SIZE_UP_TO_FACTORS.items() if bank.n_factors <= most), 8192)
    if not steep_items(bank).any():
        return size
    return _STEEP_LINE if bank.n_factors == 1 and not bank.is_probit else max(size, 8192)


def _uniform_stream(count: int, *key: int) -> np.ndarray:
    # Raw bits are the same in every NumPy release; the Generator's methods need not be.
    return (np.random.PCG64(key).random_raw(count) >> np.uint64(11)) / 2.0**53


@lru_cache(maxsize=64)
def _generating_vector(factors: int, size: int) -> np.ndarray:
    """Chosen one component at a time, to minimise the worst-case error over smooth periodic integrands."""
    steps = np.arange(size)
    position = steps / size
    kernel = 1 + min(0.3, 1.5 / factors) * 2 * np.pi**2 * (position**2 - position + 1 / 6)
    coprime = np.flatnonzero(np.gcd(steps[: size // 2], size) == 1)
    candidates = coprime[_uniform_stream(len(coprime), size).argsort()[: max(24, min(256, 2**20 // size))]]
    table = np.stack([kernel[candidate * steps % size] for candidate in candidates])
    product, chosen = kernel, [1]
    for _ in range(factors - 1):
        errors = table @ product
        best = np.argmax(errors <= errors.min() * (1 + 1e-11))  # exact ties must not hang on rounding
        chosen.append(candidates[best])
        product = product * table[best]
    return np.array(chosen)


@lru_cache(maxsize=128)
def make_lattice(factors: int, size: int, variant: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Points (factors, size) and log-weights, with `size` a multiple of 64. Variants are independent shifts.

    Σ exp(log_weights[i]) f(points[:, i]) is proportional to ∫ f, for any f near a standard normal density.
    """
    shift = _uniform_stream(factors, factors, size, variant)
    uniform = (np.outer(np.arange(size), _generating_vector(factors, size)) / size + shift) % 1
    width = 1 + min(3.4 / factors, 1.5) * min(1, (np.log2(size) - 4) / min(factors + 1, 6))
    standard = ndtri(uniform)
    points = width * standard
    log_weights = (1 - width**2) * (standard**2).sum(axis=1) / 2
    # Make the first two moments exact for a Gaussian, so that only the posterior's skew leaves any error.
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    points = points - weights @ points
    points = np.linalg.solve(np.linalg.cholesky((points.T * weights) @ points), points.T)
    log_weights += (points**2).sum(axis=0) / 2
    return (np.ascontiguousarray(points, dtype=np.float32), (log_weights - log_weights.min()).astype(np.float32))
