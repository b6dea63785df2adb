"""Whether the chains have converged."""

import numpy as np

MOST_RHAT, LEAST_EFFECTIVE_SIZE = 1.05, 100


def is_converged(rhat: np.ndarray, effective_size: np.ndarray) -> bool:
    return bool(np.nanmax(rhat) <= MOST_RHAT and np.nanmin(effective_size) >= LEAST_EFFECTIVE_SIZE)


def centre_and_spread(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`convergence` at its worse for the draws and for their distances from the median.

    Hamiltonian moves tend to jump across the centre, so the first alone would flatter the ends of intervals.
    """
    of_centre, of_spread = convergence(draws), convergence(np.abs(draws - np.median(draws, axis=(0, 1))))
    return np.maximum(of_centre[0], of_spread[0]), np.minimum(of_centre[1], of_spread[1])


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and effective sample size of each column of `draws` (chains, samples, parameters)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    means = halves.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(halves - means, 2 * half, axis=1)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(axis=0), axis=0)[:half] / half
    autocovariance[0] += 1e-30  # a short chain may never have moved
    within = autocovariance[0] * half / (half - 1)
    pooled = autocovariance[0] + means[:, 0].var(axis=0, ddof=1)
    correlation = 1 - (within - autocovariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags count while they stay positive and falling.
    pairs = correlation[: half // 2 * 2].reshape(half // 2, 2, -1).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=0), 0).sum(axis=0) - 1
    return np.sqrt(pooled / within), len(halves) * half / np.maximum(time, 0.5)
