"""The examinees of an evaluation, the same for every agent."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.checks import finite_array, whole_number
from cat_gym.episode.task import Task

STANDARD_EXAMINEES = 10_000
STANDARD_MAX_ITEMS = 50
MAX_CELLS = 200_000_000
_BLOCK = 1_000

# Branches of the seed. Envs use the unbranched seed, so no seed can make any two of the three overlap.
EVALUATION, VALIDATION = 101, 102


@dataclass(frozen=True)
class Sample:
    answers: np.ndarray  # (people, items) coded
    traits: np.ndarray | None  # (people, factors); None for real people
    ids: list[str]
    sampling_seeds: np.ndarray

    def __len__(self) -> int:
        return len(self.answers)

    def head(self, count: int) -> "Sample":
        traits = None if self.traits is None else self.traits[:count]
        return Sample(self.answers[:count], traits, self.ids[:count], self.sampling_seeds[:count])


def draw_sample(
    task: Task, count: int | None = None, seed: int = 0, branch: int = EVALUATION, traits: Any = None
) -> Sample:
    """The task's real people, or simulated ones. A smaller `count` gives the first people of a larger one."""
    population, bank = task.population, task.bank
    whole_number(seed, "seed", 0)
    if count is not None:
        whole_number(count, "the number of examinees", 1, MAX_CELLS // max(bank.n_items, task.max_items))
    for_traits, for_answers, for_sampling = (
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(branch, part))) for part in range(3)
    )
    if population.answers is not None:
        if traits is not None:
            raise ValueError("traits describes simulated examinees, so it cannot go with responses")
        rows = population.testable[:count]
        answers, ids = population.answers[rows], [population.ids[row] for row in rows]
    else:
        if traits is None:
            noise = for_traits.standard_normal((count or STANDARD_EXAMINEES, bank.n_factors))
            traits = population.mean + noise @ population.root.T
        traits = finite_array(traits, "traits", (None, bank.n_factors))[:count]
        answers = np.empty((len(traits), bank.n_items), np.int8)
        for start in range(0, len(traits), _BLOCK):
            part = slice(start, start + _BLOCK)
            noise = for_answers.standard_normal(answers[part].shape)
            answers[part] = bank.answers_from(traits[part], noise)
        ids = [str(row + 1) for row in range(len(traits))]
    return Sample(answers, traits, ids, for_sampling.integers(2**62, size=len(answers)))
