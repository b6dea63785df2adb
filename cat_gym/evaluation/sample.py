"""The examinees of an evaluation, the same for every agent."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.checks import finite_array, whole_number
from cat_gym.episode.held_out import hold_out
from cat_gym.episode.task import Task

STANDARD_EXAMINEES = 10_000
STANDARD_MAX_ITEMS = 50
MAX_CELLS = 200_000_000

# Branches of the seed. Envs use the unbranched seed, so no seed can make any two of them overlap.
EVALUATION, VALIDATION, SUMMING, CLOSING = 101, 102, 103, 104


@dataclass(frozen=True)
class Sample:
    answers: np.ndarray  # (people, items) coded
    traits: np.ndarray | None  # (people, factors); None for real people, unless they were given
    ids: list[str]
    sampling_seeds: np.ndarray
    held_out: np.ndarray | None = None  # (people, items) coded: answers that are not among `answers`

    def __len__(self) -> int:
        return len(self.answers)

    def head(self, count: int) -> "Sample":
        traits, held_out = (None if part is None else part[:count] for part in (self.traits, self.held_out))
        return Sample(self.answers[:count], traits, self.ids[:count], self.sampling_seeds[:count], held_out)

    def tests_of(self, people: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """What `EpisodeBatch.begin` needs to test them."""
        held_out = None if self.held_out is None else self.held_out[people]
        return self.answers[people], self.sampling_seeds[people], held_out

    def all_answers(self) -> np.ndarray:
        return self.answers if self.held_out is None else self.answers + self.held_out


def draw_sample(
    task: Task, count: int | None = None, seed: int = 0, branch: int = EVALUATION, traits: Any = None
) -> Sample:
    """The task's real people, or simulated ones. Of ours, a smaller `count` gives the first of a larger one."""
    population, bank = task.population, task.bank
    whole_number(seed, "seed", 0)
    if count is not None:
        whole_number(count, "the number of examinees", 1, MAX_CELLS // max(bank.n_items, task.max_items))
    for_traits, for_answers, for_sampling = (
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(branch, part))) for part in range(3)
    )
    if population.answers is not None:
        is_aside = branch == VALIDATION and population.validation_share
        rows = (population.validating if is_aside else population.testable)[:count]
        if is_aside and population.held_out:  # each comes again, with other answers held out
            rows = np.resize(rows, count or len(rows))
        answers, ids = population.answers[rows], [population.ids[row] for row in rows]
        if traits is not None:
            traits = finite_array(
                traits, "traits, a row for each of responses,", (len(population.ids), bank.n_factors)
            )[rows]
    else:
        traits = None if traits is None else finite_array(traits, "traits", (None, bank.n_factors))[:count]
        count = (count or STANDARD_EXAMINEES) if traits is None else len(traits)
        traits, answers = population.draw(count, for_traits, for_answers, traits)
        ids = [str(row + 1) for row in range(count)]
    seeds = for_sampling.integers(2**62, size=len(answers))
    offered, held_out = hold_out(answers, population.held_out, seeds) if population.held_out else (answers, None)
    return Sample(offered, traits, ids, seeds, held_out)
