"""Who is tested: simulated people, or real ones replayed."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.bank.answer_matrix import answer_matrix
from cat_gym.checks import covariance, finite_array, listed, whole_number
from cat_gym.items.coding import coded_answers


class Examinee(NamedTuple):
    answers: np.ndarray  # (items,) coded; 0 where the person has no answer
    sampling_seed: int  # for the "sun" posterior
    identity: dict[str, Any]  # added to the last `info`


class Population:
    """A Gaussian over the traits, the prior by default, or a table of real answers."""

    def __init__(self, bank: ItemBank, mean: Any = None, cov: Any = None, responses: Any = None) -> None:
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
