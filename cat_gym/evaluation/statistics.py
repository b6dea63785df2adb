"""Summaries over examinees."""

import numpy as np
from scipy.special import stdtrit


def mean_with_interval(values: np.ndarray) -> dict[str, float]:
    """The mean and its 95% t interval, whose ends are NaN for a single value."""
    count, mean = len(values), float(np.mean(values))
    margin = float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)) if count > 1 else np.nan
    return {"mean": mean, "low": mean - margin, "high": mean + margin}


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
