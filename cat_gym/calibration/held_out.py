"""How well a structure predicts the answers of people who were not used to fit it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cat_gym.calibration.marginal import log_likelihoods
from cat_gym.calibration.model import Model
from cat_gym.calibration.point import point_estimate
from cat_gym.checks import finite_array, whole_number
from cat_gym.io.storage import PathLike, damaged, entry, read_json

_MOST_BLOCKS = 200


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A cross-validated log-likelihood. People are summed in fixed blocks, so that two fits can be paired."""

    folds: int
    people: int
    answers_digest: str
    blocks: np.ndarray

    @property
    def log_likelihood(self) -> float:
        """For each person, on average. Higher is better."""
        return float(self.blocks.sum() / self.people)

    def gain_over(self, other: "HeldOut") -> tuple[float, float]:
        """How much higher this log-likelihood is than another fit's, and the standard error of that.

        :param other: from a fit of the same answers, with as many folds.
        """
        if (self.answers_digest, len(self.blocks)) != (other.answers_digest, len(other.blocks)):
            raise ValueError("held-out likelihoods compare only between fits of the same answers")
        if self.folds != other.folds:
            raise ValueError(f"held-out likelihoods compare only at equal folds, not {self.folds} and {other.folds}")
        sizes = np.bincount(np.arange(self.people) % len(self.blocks))
        gain = self.log_likelihood - other.log_likelihood
        residuals = self.blocks - other.blocks - gain * sizes
        return gain, float(residuals.std(ddof=1) * np.sqrt(len(sizes)) / self.people)

    def describe(self) -> dict[str, Any]:
        return {"log_likelihood": self.log_likelihood, **vars(self)}

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """That of a stored fit.

        :param path: a `NAME.fit.json` file.
        """
        stored = read_json(path, "calibration").get("held_out")
        if stored is None:
            raise ValueError(f"{path} has no held-out likelihood: fit it again with --folds")
        with damaged(path):
            people = whole_number(entry(stored, "people", int), "people", 2, 10**9)
            blocks = finite_array(entry(stored, "blocks", list), "blocks", (min(people, _MOST_BLOCKS),), 1e15)
            return cls(entry(stored, "folds", int), people, entry(stored, "answers_digest", str), blocks)


def cross_validate(model: Model, folds: int, rng: np.random.Generator) -> HeldOut:
    """Each fold is scored under a point estimate from the other folds, which starts afresh."""
    people = model.answers.n_people
    order = np.random.default_rng(0).permutation(people)  # not the fit's seed: every fit gets the same folds
    values = np.empty(people)
    for fold in range(folds):
        held = order % folds == fold
        fitted = point_estimate(replace(model, answers=model.answers.of_people(~held)), rng).state
        tested = replace(model, answers=model.answers.of_people(held))
        values[held] = log_likelihoods(tested, fitted.items, fitted.correlation, rng)
    return HeldOut(folds, people, model.answers.digest(), np.bincount(order % _MOST_BLOCKS, values))
