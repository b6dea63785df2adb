"""Who is tested: simulated people, or real ones replayed."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.bank.answer_matrix import answer_matrix
from cat_gym.checks import covariance, finite_array, listed, real_number, whole_number
from cat_gym.fingerprints import name_of
from cat_gym.frozen import Frozen
from cat_gym.items.coding import coded_answers

VALIDATION_SHARE = 0.2  # what the command and suites set aside, unless told otherwise
_BLOCK = 1_000  # people whose answers are simulated at once

People = Callable[[np.random.Generator, ItemBank, int], tuple[Any, Any]]


class Examinee(NamedTuple):
    answers: np.ndarray  # (items,) coded; 0 where the person has no answer
    sampling_seed: int  # for the "sun" posterior
    identity: dict[str, Any]  # added to the last `info`


def one_row_from_each(
    generators: Sequence[np.random.Generator], uniforms: int, normals: int
) -> tuple[np.ndarray, np.ndarray]:
    # Single numbers take a third of the time of filling an array.
    uniform = np.array([[rng.random() for rng in generators] for _ in range(uniforms)]).T
    normal = np.empty((len(generators), normals))
    for rng, row in zip(generators, normal, strict=True):
        rng.standard_normal(out=row)
    return uniform, normal


class Population(Frozen):
    """A Gaussian over the traits, the prior by default; a user's function; or a table of real answers."""

    people: People | None = None

    def __init__(
        self,
        bank: ItemBank,
        mean: Any = None,
        cov: Any = None,
        responses: Any = None,
        held_out: float | None = None,
        validation_share: float | None = None,
        people: People | None = None,
    ) -> None:
        self.bank, self.people = bank, people
        if people is not None and not callable(people):
            raise ValueError(f"people takes a function (rng, bank, n) that gives traits and scores, not {people!r}")
        if people is not None and any(other is not None for other in (mean, cov, responses)):
            raise ValueError(
                "people draws the examinees, so responses, population_mean and population_cov cannot apply"
            )
        factors = bank.n_factors
        self.mean = bank.prior_mean if mean is None else finite_array(mean, "population_mean", (factors,))
        self.cov = bank.prior_cov if cov is None else covariance(cov, "population_cov", factors)
        self.root = np.linalg.cholesky(self.cov)
        self.answers: np.ndarray | None = None
        self.ids: list[str] = []
        if responses is not None:
            if mean is not None or cov is not None:
                raise ValueError("responses replays real people, so population_mean and population_cov cannot apply")
            self.answers, self.ids = answer_matrix(responses, bank)
            has_answers = self.answers.any(axis=1)
            self.testable = np.flatnonzero(has_answers)
            if not has_answers.any():
                raise ValueError("responses has no answers: every entry is missing")
            if not has_answers.all():
                empty = listed(self.ids[row] for row in np.flatnonzero(~has_answers))
                warnings.warn(f"people with no answers cannot be tested and are left out: {empty}", stacklevel=2)
        self.held_out = self._share(held_out, "held_out")
        self.validation_share = self._share(validation_share, "validation_share")
        self.validating = np.zeros(0, int)  # the rows that only a training run's validation tests
        if self.validation_share:
            self._set_aside(self.validation_share)
        if self.held_out and np.count_nonzero(np.asarray(self.answers)[self.testable], axis=1).max() < 2:
            raise ValueError("held_out needs people with at least two answers")
        self._freeze()

    @property
    def is_prior(self) -> bool:
        """Whether its people follow the very model that scores them."""
        is_same = np.array_equal(self.mean, self.bank.prior_mean) and np.array_equal(self.cov, self.bank.prior_cov)
        return is_same and self.answers is None and self.people is None

    def draw(
        self, count: int, rng: np.random.Generator, for_answers: np.random.Generator | None = None, traits: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The traits and the coded answers of simulated people. Given `traits` take the place of those drawn."""
        if self.people is not None:
            if traits is not None:
                raise ValueError(f"the task's people, {name_of(self.people)}, bring their own traits, so give none")
            return self._checked(self.people(rng, self.bank, count), count)
        drawn = self.mean + rng.standard_normal((count, self.bank.n_factors)) @ self.root.T
        traits = drawn if traits is None else traits
        return traits, self.answers_of(traits, for_answers or rng)

    def one_from_each(self, generators: Sequence[np.random.Generator]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sampling seeds, traits and answers that `ExamineeStream.next` would draw from a Gaussian, but at once."""
        uniform, normal = one_row_from_each(generators, 1, self.bank.n_factors + self.bank.n_items)
        standard, noise = normal[:, : self.bank.n_factors], np.ascontiguousarray(normal[:, self.bank.n_factors :])
        traits = self.mean + (standard[:, None] * self.root).sum(axis=2)  # a product would round by the batch's size
        return (uniform[:, 0] * 2**53).astype(np.int64), traits, self.bank.answers_from(traits, noise)

    def answers_of(self, traits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Coded answers under the bank's model."""
        answers = np.empty((len(traits), self.bank.n_items), np.int8)
        for start in range(0, len(traits), _BLOCK):
            part = slice(start, start + _BLOCK)
            answers[part] = self.bank.answers_from(traits[part], rng.standard_normal(answers[part].shape))
        return answers

    def _checked(self, drawn: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
        name = name_of(self.people)
        if not isinstance(drawn, tuple | list) or len(drawn) != 2:
            raise ValueError(f"{name} must return a pair: traits (n, factors), and scores (n, items) from 0 or NaN")
        traits = finite_array(drawn[0], f"the traits from {name}", (count, self.bank.n_factors)).copy()
        answers = coded_answers(drawn[1], self.bank.top_scores, f"the scores from {name}")
        if len(answers) != count or not answers.any(axis=1).all():
            raise ValueError(f"{name} must give scores for {count:,} people, and at least one for each")
        return traits, answers

    def _share(self, value: Any, name: str) -> float | None:
        if value is None:
            return None
        if self.answers is None:
            raise ValueError(f"{name} is a share of real answers, so it needs responses")
        if real_number(value, name) >= 1:
            raise ValueError(f"{name} must be above 0 and below 1, not {value}")
        return float(value)

    def _set_aside(self, share: float) -> None:
        """Evenly through the rows, which may be sorted. They are the same people for every seed."""
        is_aside = np.diff(np.floor(np.arange(len(self.testable) + 1) * share + 1e-9)) > 0
        if is_aside.all() or not is_aside.any():
            raise ValueError(f"validation_share={share:g} of {len(is_aside):,} people leaves one side with nobody")
        self.validating, self.testable = self.testable[is_aside], self.testable[~is_aside]


class ExamineeStream:
    """The people of one env, in turn. Real people come in a seeded order, each once before any comes again."""

    def __init__(self, population: Population) -> None:
        self.population = population
        self.restart()

    def restart(self) -> None:
        self._left = self._place = self._stride = 0

    def next(self, rng: np.random.Generator, options: Mapping[str, Any] | None = None) -> Examinee:
        population, bank = self.population, self.population.bank
        options = options or {}
        if not set(options) <= {"theta", "responses"} and set(options) != {"examinee"}:
            raise ValueError(f"options takes 'examinee', or 'theta', 'responses' or both; not {listed(options)}")
        seed, known = int(rng.random() * 2**53), {}
        if "theta" in options:
            known["theta"] = finite_array(options["theta"], "options['theta']", (bank.n_factors,)).copy()
        if "responses" in options:
            answers = coded_answers(options["responses"], bank.top_scores, "options['responses']", dimensions=1)
            if not answers.any():
                raise ValueError("options['responses'] has no answers: every entry is missing")
            return Examinee(answers, seed, known)
        if population.answers is not None and "theta" not in options:
            row = options["examinee"] if "examinee" in options else self._next_row(rng)
            row = whole_number(row, "options['examinee']", 0, len(population.answers) - 1)
            if not population.answers[row].any():
                raise ValueError(f"examinee {row} has no answers: every entry is missing")
            return Examinee(population.answers[row], seed, {"examinee": row})
        if "examinee" in options:
            raise ValueError("options['examinee'] picks a row of responses, but this env simulates its examinees")
        traits, answers = population.draw(1, rng, traits=known["theta"][None] if known else None)
        return Examinee(answers[0], seed, {"theta": traits[0]})

    def _next_row(self, rng: np.random.Generator) -> int:
        # A stride coprime to the count visits everyone without storing a permutation for each env.
        count = len(self.population.testable)
        if self._left == 0:
            self._left, self._place, self._stride = count, int(rng.integers(count)), int(rng.integers(count)) + 1
            while math.gcd(self._stride, count) != 1:
                self._stride += 1
        self._left -= 1
        self._place = (self._place + self._stride) % count
        return int(self.population.testable[self._place])
