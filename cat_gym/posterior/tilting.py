"""Independent draws of a Gaussian truncated from below, by minimax tilting (Botev, 2017)."""

import math

import numpy as np

from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import inverse_mills64, log_cdf64, normal_above

MAX_DIMENSION = 1_000
LEAST_ACCEPTANCE = 1e-4
_PROPOSALS_PER_CALL = 5_000
_PROPOSALS_BEFORE_JUDGING = 50_000


class AcceptanceError(RuntimeError):
    """Exact sampling accepts too few proposals to finish."""


def truncated_normal(cov: np.ndarray, lower: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` draws of N(0, cov) given that every coordinate is above `lower`, as (count, dimension)."""
    dimension = len(lower)
    if dimension > MAX_DIMENSION:
        raise ValueError(f"exact sampling takes at most {MAX_DIMENSION:,} answers, not {dimension:,}")
    root, order = _ordered_cholesky(np.array(cov), np.array(lower))
    unit = np.ascontiguousarray(root / np.diag(root)[:, None])
    bounds = lower[order] / np.diag(root)
    tilt, log_bound = _saddle_point(unit, bounds)
    accepted = np.empty((count, dimension))
    found = proposed = 0
    while found < count:
        found += _accept(unit, bounds, tilt, log_bound, accepted[found:], rng)
        proposed += _PROPOSALS_PER_CALL
        if found < count and proposed >= _PROPOSALS_BEFORE_JUDGING and found < LEAST_ACCEPTANCE * proposed:
            raise AcceptanceError(
                f"acceptance collapsed: minimax tilting kept {found} of {proposed:,} proposals for {dimension} "
                "answers; the 'qmc' posterior integrates the same density without sampling"
            )
    draws = np.empty_like(accepted)
    draws[:, order] = accepted @ root.T
    return draws


@compiled
def _ordered_cholesky(cov: np.ndarray, lower: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Cholesky factor that takes the tightest remaining bound first, which raises acceptance."""
    size = len(lower)
    columns, order = np.zeros((size, size)), np.arange(size)
    variance, expected = np.empty(size), np.zeros(size)
    for row in range(size):
        variance[row] = cov[row, row]
    for step in range(size):
        tightest, chosen = -np.inf, step
        for place in range(step, size):
            row = order[place]
            bound = (lower[row] - expected[row]) / math.sqrt(max(variance[row], 1e-14))
            if bound > tightest:
                tightest, chosen = bound, place
        order[step], order[chosen] = order[chosen], order[step]
        pivot = order[step]
        columns[pivot, step] = math.sqrt(max(variance[pivot], 1e-14))
        truncated_mean = inverse_mills64(-tightest)
        for place in range(step + 1, size):
            row = order[place]
            value = cov[row, pivot]
            for earlier in range(step):
                value -= columns[row, earlier] * columns[pivot, earlier]
            columns[row, step] = value / columns[pivot, step]
            variance[row] -= columns[row, step] ** 2
            expected[row] += columns[row, step] * truncated_mean
    return columns[order], order


def _saddle_point(unit: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
    """The minimax tilt and the largest log-likelihood ratio under it.

    With w each coordinate's margin over its bound and P = φ(w)/Φ(w), both gradients vanish where
    w = (U U′ − I) P − bounds. Damped Newton steps solve that.
    """
    from scipy.special import erfcx, log_ndtr

    identity = np.eye(len(bounds))
    coupling = unit @ unit.T - identity

    def ratio_and_residual(margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = math.sqrt(2 / math.pi) / erfcx(-np.minimum(margin, 30) / math.sqrt(2))
        return ratio, margin - coupling @ ratio + bounds

    margin = np.zeros(len(bounds))
    ratio, residual = ratio_and_residual(margin)
    for _ in range(300):
        if np.abs(residual).max() < 1e-8 * (1 + np.abs(margin).max()):
            tilt, point = (unit - identity).T @ ratio, unit.T @ ratio
            return tilt, float(np.sum(log_ndtr(margin) + tilt**2 / 2 - point * tilt))
        step = np.linalg.solve(identity + coupling * np.clip(ratio * (ratio + margin), 0, 1), -residual)
        for length in 0.5 ** np.arange(30):
            trial = ratio_and_residual(margin + length * step)
            if np.linalg.norm(trial[1]) < np.linalg.norm(residual):
                break
        margin = margin + length * step
        ratio, residual = trial
    raise AcceptanceError("minimax tilting found no acceptance bound for these answers; use the 'qmc' posterior")


@compiled
def _accept(
    unit: np.ndarray,
    bounds: np.ndarray,
    tilt: np.ndarray,
    log_bound: float,
    accepted: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Try a bounded number of proposals, fill rows of `accepted`, and return how many."""
    found = 0
    for _ in range(_PROPOSALS_PER_CALL):
        log_ratio = 0.0
        for row in range(len(bounds)):
            margin = tilt[row] - bounds[row]
            for earlier in range(row):
                margin += unit[row, earlier] * accepted[found, earlier]
            value = tilt[row] + normal_above(-margin, rng)
            accepted[found, row] = value
            log_ratio += log_cdf64(margin) + tilt[row] * (0.5 * tilt[row] - value)
        if rng.standard_exponential() > log_bound - log_ratio:
            found += 1
            if found == len(accepted):
                break
    return found
