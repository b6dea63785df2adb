"""The examinees of a task as weighted points, from which the chance of any answers follows."""

import warnings
from typing import NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.episode.task import Task
from cat_gym.evaluation.sample import SUMMING
from cat_gym.fingerprints import name_of
from cat_gym.items.coding import distinct_rows
from cat_gym.posterior.lattice import make_lattice, steep_items

MOST_FACTORS = 6
_POINTS = {1: 512, 2: 2048, 3: 4096}
_MOST_POINTS = 16_384
SAMPLED_PEOPLE = 500_000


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


def examinee_points(task: Task) -> Points:
    """A user's people have no known chances, so a large sample stands for them: a point for each pattern of answers."""
    bank, population = task.bank, task.population
    if population.people is None:
        return gaussian_points(bank, population.mean, population.cov)
    answers = population.draw(SAMPLED_PEOPLE, np.random.default_rng(np.random.SeedSequence(0, spawn_key=(SUMMING,))))[1]
    first, back = distinct_rows(answers)
    if not answers.all() or len(first) > _MOST_POINTS:
        raise ValueError(
            f"{name_of(population.people)} must answer every item, in at most {_MOST_POINTS:,} patterns, for a cost to "
            "be summed; use compare"
        )
    note = (
        f"the solver's costs are not quite exact: they sum {SAMPLED_PEOPLE:,} people from {name_of(population.people)}"
    )
    warnings.warn(note, stacklevel=1)
    chances = answers[first].clip(0).T[:, None] == np.arange(bank.top_scores.max() + 1)[:, None]
    return Points(np.zeros((len(first), 0)), np.bincount(back) / len(back), chances.astype(float))


def obstacle(task: Task) -> str | None:
    """Why the task's tests are no function of the answers alone, or have chances that cannot be summed."""
    obstacles = {
        "real answers have no known chances": task.population.answers is not None,
        "a cohort, an exposure cap, or a part that needs 'uses', ties tests together": task.referee.needs_uses,
        "posterior='sun' stops at random": task.posterior == "sun",
        "the bank has parameter draws; use bank.without_draws()": task.bank.n_draws > 0,
        f"the bank has {task.bank.n_factors} factors, and the limit is {MOST_FACTORS}": task.bank.n_factors
        > MOST_FACTORS,
    }
    return next((cause for cause, applies in obstacles.items() if applies), None)
