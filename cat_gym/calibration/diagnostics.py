"""Whether the chains have converged."""

import numpy as np

MOST_RHAT, LEAST_EFFECTIVE_SIZE = 1.05, 100
_TAILS = (0.05, 0.95)
_ROUNDING = 1e-10


def is_converged(rhat: np.ndarray, effective_size: np.ndarray) -> bool:
    return bool(np.nanmax(rhat) <= MOST_RHAT and np.nanmin(effective_size) >= LEAST_EFFECTIVE_SIZE)


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `draws` (chains, samples, parameters): rank-normalised R-hat, and the lesser of the bulk and
    tail effective sizes. They are infinity and zero if a chain stood still, which ArviZ may take for perfect mixing."""
    from arviz_stats.base import array_stats  # takes seconds to import, and a quick fit can do without

    by_parameter = np.ascontiguousarray(np.moveaxis(draws, 2, 0))
    moved = (np.ptp(by_parameter, axis=2) > _ROUNDING).all(axis=1)
    rhat, size = np.full(len(moved), np.inf), np.zeros(len(moved))
    if moved.any():
        chains, half = by_parameter[moved], draws.shape[1] // 2
        several = chains if len(draws) > 1 else np.hstack([chains[..., :half], chains[..., -half:]])
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat[moved] = array_stats.rhat(several, method="rank")
            bulk, tail = array_stats.ess(chains, method="bulk"), array_stats.ess(chains, method="tail", prob=_TAILS)
        size[moved] = np.minimum(bulk, tail)
    # Elsewhere NaN means that a parameter is not fitted, and is passed over.
    return np.where(np.isnan(rhat), np.inf, rhat), np.nan_to_num(size)
