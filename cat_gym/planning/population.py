"""The examinees of a task as weighted points, from which the chance of any answers follows."""

from typing import NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.episode.task import Task
from cat_gym.posterior.lattice import make_lattice, steep_items

MOST_FACTORS = 6
_POINTS = {1: 512, 2: 2048, 3: 4096}
_MOST_POINTS = 16_384


class Points(NamedTuple):
    traits: np.ndarray  # (size, factors)
    weights: np.ndarray  # (size,), which sum to 1
    chances: np.ndarray  # (items, scores, size)


def gaussian_points(bank: ItemBank, mean: np.ndarray, cov: np.ndarray) -> Points:
    size = min(_POINTS.get(bank.n_factors, _MOST_POINTS) * (4 if steep_items(bank).any() else 1), _MOST_POINTS)
    standard, log_volumes = (array.astype(float) for array in make_lattice(bank.n_factors, size))
    weights = np.exp(log_volumes - (standard**2).sum(axis=0) / 2)
    traits = mean + standard.T @ np.linalg.cholesky(cov).T
    return Points(traits, weights / weights.sum(), np.ascontiguousarray(bank.chances(traits).transpose(1, 2, 0)))


def obstacle(task: Task) -> str | None:
    """Why the task's tests are no function of the answers alone, or have chances that cannot be summed."""
    obstacles = {
        "real answers have no known chances": task.population.answers is not None,
        "an exposure cap ties each test to the earlier ones": task.exposure_cap is not None,
        "posterior='sun' stops at random": task.posterior == "sun",
        "the bank has parameter draws; use bank.without_draws()": task.bank.n_draws > 0,
        f"the bank has {task.bank.n_factors} factors, and the limit is {MOST_FACTORS}": task.bank.n_factors
        > MOST_FACTORS,
    }
    return next((cause for cause, applies in obstacles.items() if applies), None)
