"""Who is tested: simulated people, or real ones replayed."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.bank.answer_matrix import answer_matrix
from cat_gym.checks import covariance, finite_array, listed, real_number, whole_number
from cat_gym.items.coding import coded_answers

VALIDATION_SHARE = 0.2  # what the command and suites set aside, unless told otherwise


class Examinee(NamedTuple):
    answers: np.ndarray  # (items,) coded; 0 where the person has no answer
    sampling_seed: int  # for the "sun" posterior
    identity: dict[str, Any]  # added to the last `info`


class Population:
    """A Gaussian over the traits, the prior by default, or a table of real answers."""

    def __init__(
        self,
        bank: ItemBank,
        mean: Any = None,
        cov: Any = None,
        responses: Any = None,
        held_out: float | None = None,
        validation_share: float | None = None,
    ) -> None:
        self.bank = bank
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
        if len(options) > 1 or not set(options) <= {"theta", "responses", "examinee"}:
            raise ValueError(f"options takes one of 'theta', 'responses' and 'examinee', not {listed(options)}")
        seed = int(rng.random() * 2**53)
        if "responses" in options:
            answers = coded_answers(options["responses"], bank.top_scores, "options['responses']", dimensions=1)
            if not answers.any():
                raise ValueError("options['responses'] has no answers: every entry is missing")
            return Examinee(answers, seed, {})
        if population.answers is not None and "theta" not in options:
            row = options["examinee"] if "examinee" in options else self._next_row(rng)
            row = whole_number(row, "options['examinee']", 0, len(population.answers) - 1)
            if not population.answers[row].any():
                raise ValueError(f"examinee {row} has no answers: every entry is missing")
            return Examinee(population.answers[row], seed, {"examinee": row})
        if "examinee" in options:
            raise ValueError("options['examinee'] picks a row of responses, but this env simulates its examinees")
        noise = rng.standard_normal(bank.n_factors + bank.n_items)
        theta = population.mean + population.root @ noise[: bank.n_factors]
        if "theta" in options:
            theta = finite_array(options["theta"], "options['theta']", (bank.n_factors,)).copy()
        answers = bank.answers_from(theta, noise[bank.n_factors :])
        return Examinee(answers, seed, {"theta": theta})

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
