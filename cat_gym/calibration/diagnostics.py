"""Whether the chains have converged, and whether each item follows the model."""

import numpy as np

from cat_gym.items.probit import simulate_answers

_REPLICATES = 200
_FIT_CELLS = 300_000
_SCORE_GROUPS = 6


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and effective sample size of each column of `draws` (chains, samples, parameters)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    means = halves.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(halves - means, 2 * half, axis=1)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(axis=0), axis=0)[:half] / half
    within = autocovariance[0] * half / (half - 1)
    pooled = autocovariance[0] + means[:, 0].var(axis=0, ddof=1)
    correlation = 1 - (within - autocovariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags count while they stay positive and falling.
    pairs = correlation[: half // 2 * 2].reshape(half // 2, 2, -1).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=0), 0).sum(axis=0) - 1
    return np.sqrt(pooled / within), len(halves) * half / np.maximum(time, 0.5)


def _proportions(answers: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's share right, and its count, within groups of people by their score on the other items."""
    right, observed = answers > 0, answers != 0
    rest = (right.sum(axis=1, keepdims=True) - right) / np.maximum(observed.sum(axis=1, keepdims=True) - 1, 1)
    cells = (np.searchsorted(cuts, rest) + np.arange(answers.shape[1]) * _SCORE_GROUPS).ravel()
    passed, count = (np.bincount(cells, kind.ravel(), answers.shape[1] * _SCORE_GROUPS) for kind in (right, observed))
    return ((passed + 0.5) / (count + 1)).reshape(-1, _SCORE_GROUPS), count.reshape(-1, _SCORE_GROUPS)


def item_fit(
    answers: np.ndarray, loadings: np.ndarray, intercepts: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A posterior predictive check of each item's curve against the rest score.

    Returns the root mean square gap between observed and predicted shares right, and the chance that data
    simulated from the fit has a gap as large.
    """
    answers = answers[rng.permutation(len(answers))[: max(_FIT_CELLS // answers.shape[1], 500)]]
    observed = answers != 0
    scores = (answers > 0).sum(axis=1) / np.maximum(observed.sum(axis=1), 1)
    cuts = np.quantile(scores, np.arange(1, _SCORE_GROUPS) / _SCORE_GROUPS)
    seen, counts = _proportions(answers, cuts)
    replicas = np.empty((_REPLICATES, *seen.shape))
    for replica, draw in enumerate(rng.integers(len(loadings), size=_REPLICATES)):
        traits, noise = rng.standard_normal((len(answers), loadings.shape[2])), rng.standard_normal(answers.shape)
        replicas[replica] = _proportions(
            simulate_answers(loadings[draw], intercepts[draw], traits, noise) * observed, cuts
        )[0]
    expected, spread = replicas.mean(axis=0), replicas.var(axis=0) + 1e-6
    real, simulated = (((values - expected) ** 2 / spread).sum(axis=-1) for values in (seen, replicas))
    gap = np.sqrt((counts * (seen - expected) ** 2).sum(axis=1) / np.maximum(counts.sum(axis=1), 1))
    return gap, ((simulated >= real).sum(axis=0) + 1) / (_REPLICATES + 1)
