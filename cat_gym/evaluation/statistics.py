"""Summaries over examinees."""

import numpy as np
from scipy.special import ndtri, stdtrit

_FEWEST_PEOPLE = 20  # resampling fewer gives intervals that are too narrow


def mean_with_interval(values: np.ndarray, least: float = -np.inf, most: float = np.inf) -> dict[str, float]:
    """The mean and its 95% t interval, cut to the range that the values can have. Its ends are NaN for one value."""
    count, mean = len(values), float(np.mean(values))
    margin = float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)) if count > 1 else np.nan
    low, high = np.clip([mean - margin, mean + margin], least, most).tolist()
    return {"mean": mean, "low": low, "high": high}


def share_with_interval(hits: np.ndarray) -> dict[str, float] | None:
    """The share of true values and its 95% Wilson interval, which holds near 0 and 1 too. None if there are none."""
    if not (count := len(hits)):
        return None
    share, spread = float(np.mean(hits)), ndtri(0.975) ** 2 / count
    middle, margin = share + spread / 2, np.sqrt(spread * share * (1 - share) + spread**2 / 4)
    low, high = np.clip(np.array([middle - margin, middle + margin]) / (1 + spread), 0, 1).tolist()
    return {"mean": share, "low": low, "high": high, "count": count}


def resampling_weights(people: int, resamples: int) -> np.ndarray:
    """How often each person counts: once in the first row, which is the sample itself, and then in each resample."""
    rows = resamples if people >= _FEWEST_PEOPLE else 0
    drawn = np.random.default_rng(0).multinomial(people, np.full(people, 1 / people), rows)
    return np.vstack([np.ones((1, people)), drawn])


def with_resampled_interval(values: np.ndarray) -> dict[str, float]:
    """From a figure for each row of `resampling_weights`. An end that is not finite is stored as null."""
    resampled = values[1:]
    low, high = np.quantile(resampled, [0.025, 0.975], method="nearest") if len(resampled) else (np.nan, np.nan)
    return {"mean": values[0], "low": low, "high": high}


def correlations(estimates: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Pearson's r for each column; NaN where one side is constant."""
    a, b = estimates - estimates.mean(axis=0), reference - reference.mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))


def win_shares(errors: np.ndarray) -> np.ndarray:
    """(agents, factors): the share of people for whom each agent's error is the smallest. Ties are split."""
    wins = errors <= errors.min(axis=0) + 1e-12
    return (wins / wins.sum(axis=0)).mean(axis=1)


def overlap_rate(given: np.ndarray) -> float:
    """The items that two tests share on average, as a share of the mean test length."""
    people, uses = len(given), given.sum(axis=0, dtype=float)
    return float((uses * (uses - 1)).sum() / ((people - 1) * uses.sum())) if people > 1 and uses.any() else np.nan
