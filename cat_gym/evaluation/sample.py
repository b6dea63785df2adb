"""The examinees of an evaluation, the same for every agent."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.checks import finite_array, whole_number
from cat_gym.episode.families.family import HELD_OUT_BANKS, TaskFamily
from cat_gym.episode.held_out import hold_out
from cat_gym.episode.task import Task

STANDARD_EXAMINEES = 10_000
STANDARD_MAX_ITEMS = 50
MAX_CELLS = 200_000_000

# Branches of the seed. Envs use the unbranched seed, so no seed can make any two of them overlap.
EVALUATION, VALIDATION, SUMMING, CLOSING, RATIONING = 101, 102, 103, 104, 105


@dataclass(frozen=True)
class Sample:
    answers: np.ndarray  # (people, items) coded
    traits: np.ndarray | None  # (people, factors); None for real people, unless they were given
    ids: list[str]
    sampling_seeds: np.ndarray
    held_out: np.ndarray | None = None  # (people, items) coded: answers that are not among `answers`
    banks: np.ndarray | None = None  # (people,) on a family: the number of each person's bank
    split: str | None = None  # of those banks
    cohort: int = 1  # how many people in turn share a pool, and so are not independent

    def __len__(self) -> int:
        return len(self.answers)

    def head(self, count: int) -> "Sample":
        return self.of(np.arange(len(self))[:count])

    def of(self, people: np.ndarray) -> "Sample":
        arrays = (self.traits, self.held_out, self.banks)
        traits, held_out, banks = (None if part is None else part[people] for part in arrays)
        ids = [self.ids[person] for person in people]
        return Sample(
            self.answers[people], traits, ids, self.sampling_seeds[people], held_out, banks, self.split, self.cohort
        )

    def episodes(self) -> np.ndarray:
        """Each person's: the number of their cohort, or their own."""
        return np.arange(len(self)) // self.cohort

    def by_episode(self, values: np.ndarray) -> np.ndarray:
        """The means of the people's values that vary independently."""
        return values if self.cohort == 1 else values.reshape(-1, self.cohort).mean(axis=1)

    def by_bank(self, task: Task) -> Iterator[tuple[Task, np.ndarray]]:
        """Each bank's task and its people. Only a family has more than one."""
        if not isinstance(task, TaskFamily) or self.banks is None:
            yield task, np.arange(len(self))
            return
        for number in np.unique(self.banks).tolist():
            yield task.task(number, self.split), np.flatnonzero(self.banks == number)

    def gathered(self, task: Task, work: Callable[[Task, np.ndarray], Any]) -> list[np.ndarray]:
        """`work` gives arrays with a row for each of one bank's people. These are those arrays for everyone."""
        parts = [(people, work(own, people)) for own, people in self.by_bank(task)]
        order = np.concatenate([people for people, _ in parts]).argsort()
        return [np.concatenate(arrays)[order] for arrays in zip(*(found for _, found in parts), strict=True)]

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
    if isinstance(task, TaskFamily):
        traits = None if traits is None else finite_array(traits, "traits", (None, bank.n_factors))[:count]
        people = np.arange((count or STANDARD_EXAMINEES) if traits is None else len(traits))
        split = split_for(task, branch)
        unused = HELD_OUT_BANKS * (branch == CLOSING)  # banks that no checkpoint was chosen on
        return sample_on(task, split, unused + people % min(task.size(split), HELD_OUT_BANKS), seed, branch, traits)
    for_traits, for_answers, for_sampling = _streams(seed, branch)
    size = task.people_an_episode
    if count is not None and count % size:
        if branch == EVALUATION:
            warnings.warn(f"whole cohorts make {whole_episodes(count, task):,} examinees, not {count:,}", stacklevel=3)
        count = whole_episodes(count, task)
    if population.answers is not None:
        is_aside = branch == VALIDATION and population.validation_share
        rows = (population.validating if is_aside else population.testable)[:count]
        if is_aside and population.held_out:  # each comes again, with other answers held out
            rows = np.resize(rows, count or len(rows))
        rows = rows[: _whole_cohorts(len(rows), size)]
        answers, ids = population.answers[rows], [population.ids[row] for row in rows]
        if traits is not None:
            traits = finite_array(
                traits, "traits, a row for each of responses,", (len(population.ids), bank.n_factors)
            )[rows]
    else:
        traits = None if traits is None else finite_array(traits, "traits", (None, bank.n_factors))[:count]
        traits = None if traits is None else traits[: _whole_cohorts(len(traits), size)]
        count = (count or whole_episodes(STANDARD_EXAMINEES, task)) if traits is None else len(traits)
        traits, answers = population.draw(count, for_traits, for_answers, traits)
        ids = [str(row + 1) for row in range(count)]
    seeds = for_sampling.integers(2**62, size=len(answers))
    offered, held_out = hold_out(answers, population.held_out, seeds) if population.held_out else (answers, None)
    return Sample(offered, traits, ids, seeds, held_out, cohort=size)


def whole_episodes(people: int, task: Task) -> int:
    """Rounded up to whole cohorts."""
    return people + -people % task.people_an_episode


def _whole_cohorts(people: int, size: int) -> int:
    if people < size:
        raise ValueError(f"a cohort has {size:,} people, but there are only {people:,}")
    if people % size:
        warnings.warn(
            f"the last {people % size:,} people make no whole cohort of {size:,}, and are left out", stacklevel=3
        )
    return people - people % size


def _streams(seed: int, *branch: int) -> list[np.random.Generator]:
    return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*branch, part))) for part in range(3)]


def split_for(family: TaskFamily, branch: int = EVALUATION) -> str:
    """Nothing is ever chosen on other banks than those for validation."""
    return (family.split or "test") if branch == EVALUATION else "validation"


def evaluated_tasks(family: TaskFamily) -> list[Task]:
    """Of the banks that a comparison uses."""
    split = split_for(family)
    return [family.task(number, split) for number in range(min(family.size(split), HELD_OUT_BANKS))]


def sample_on(family: TaskFamily, split: str, banks: np.ndarray, seed: int, branch: int, traits: Any = None) -> Sample:
    """A person for each of these banks' numbers."""

    def draw(task: Task, people: np.ndarray) -> tuple[np.ndarray, ...]:
        for_traits, for_answers, for_sampling = _streams(seed, branch, family._key(int(banks[people[0]]), split))
        drawn = task.population.draw(len(people), for_traits, for_answers, None if traits is None else traits[people])
        return *drawn, for_sampling.integers(2**62, size=len(people))

    ids = [str(person + 1) for person in range(len(banks))]
    drawn, answers, seeds = Sample(banks, None, ids, banks, None, banks, split).gathered(family, draw)
    return Sample(answers, drawn, ids, seeds, None, banks, split)
