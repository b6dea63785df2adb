"""The exact posterior: the unified skew-normal (SUN) distribution of the paper's Theorem 3.2."""

import warnings
from dataclasses import dataclass

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import whole_number
from cat_gym.posterior.cloud import Cloud
from cat_gym.posterior.qmc import QMCPosterior
from cat_gym.posterior.tilting import AcceptanceError, truncated_normal

DEFAULT_DRAWS = 1_000


@dataclass(frozen=True, eq=False)
class SUN:
    """SUN(μ, Ω, Δ, γ, Γ) over K factors after T answers (the paper's Definition 3.1).

    :param mu: (K,) the prior's mean.
    :param Omega: (K, K) the prior's covariance.
    :param Delta: (K, T) the prior correlation of each factor with each answer's latent response.
    :param gamma: (T,) the latent responses' prior means, in standard deviations, negated for a wrong answer.
    :param Gamma: (T, T) the prior correlations of the latent responses.
    """

    mu: np.ndarray
    Omega: np.ndarray
    Delta: np.ndarray
    gamma: np.ndarray
    Gamma: np.ndarray

    @classmethod
    def from_tuples(cls, tuples: np.ndarray, prior_mean: np.ndarray, prior_cov: np.ndarray) -> "SUN":
        """Theorem 3.2, extended to any Gaussian prior, from rows (C1, C2, …); C3 follows from them.

        :param tuples: a row for each answer: the item's loadings and then its intercept, all negated if it was wrong.
        :param prior_mean: (K,).
        :param prior_cov: (K, K).
        """
        c1, c2 = tuples[:, : len(prior_mean)], tuples[:, len(prior_mean)]
        latent_cov = c1 @ prior_cov @ c1.T + np.eye(len(c2))
        c3 = np.sqrt(np.diag(latent_cov))
        delta = prior_cov @ c1.T / np.sqrt(np.diag(prior_cov))[:, None] / c3
        return cls(prior_mean, prior_cov, delta, (c1 @ prior_mean + c2) / c3, latent_cov / np.outer(c3, c3))

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Exact independent draws, (count, K). Raises `AcceptanceError` if they cannot be had in bounded time.

        :param count: how many draws.
        :param seed: a number or a NumPy generator.
        """
        whole_number(count, "the number of draws", 1, 10_000_000)
        rng = np.random.default_rng(seed)
        cross = np.sqrt(np.diag(self.Omega))[:, None] * self.Delta
        regression = np.linalg.solve(self.Gamma, cross.T)
        values, vectors = np.linalg.eigh(self.Omega - cross @ regression)
        draws = self.mu + rng.standard_normal((count, len(self.mu))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
        if len(self.gamma):
            draws += truncated_normal(self.Gamma, -self.gamma, count, rng) @ regression
        return draws


def probit_stand_in(bank: ItemBank) -> ItemBank:
    """The bank itself if it is probit; for a two-parameter logistic one, the nearest probit bank, with a note."""
    nearest = bank.nearest_probit()
    if nearest is not bank:
        warnings.warn(
            f"the unified skew-normal posterior needs probit items, so the nearest probit bank stands in for "
            f"{bank.name}, which is logistic; the 'qmc' posterior uses its exact curve",
            stacklevel=3,
        )
    return nearest


def sun_of(bank: ItemBank, items: np.ndarray, signs: np.ndarray, parameter_set: int = 0) -> SUN:
    """The posterior under one of the bank's `parameter_sets`, with answers in the order given."""
    loadings, intercepts = (array[parameter_set, items] for array in bank.parameter_sets())
    return SUN.from_tuples(signs[:, None] * np.column_stack([loadings, intercepts]), bank.prior_mean, bank.prior_cov)


class SampledPosterior:
    """Represents each posterior by exact independent draws, as the paper does."""

    def __init__(self, bank: ItemBank, draws: int | None = None) -> None:
        self.bank = bank
        self.sets = sets = max(bank.n_draws, 1)
        self.size = sets * -(-(draws or DEFAULT_DRAWS) // sets)

    def cloud(self, answers: np.ndarray, seeds: np.ndarray | None = None) -> Cloud:
        """The posterior of each row of signed `answers`; the same row and seed give the same draws."""
        cloud = Cloud.empty(len(answers), self.bank.n_factors, self.size)
        cloud.weights[:] = 1 / self.size
        for person, row in enumerate(answers):
            items = np.flatnonzero(row)
            seed = 0 if seeds is None else int(seeds[person])
            rng = np.random.default_rng([seed, *(2 * items + (row[items] > 0) + 1).tolist()])
            try:
                draws = self._draws(items, row[items], rng)
            except AcceptanceError as error:
                warnings.warn(f"{error}, and is used for this step", RuntimeWarning, stacklevel=2)
                draws = self._resampled(row, rng)
            cloud.points[person] = draws.T
            cloud.mean[person], cloud.cov[person] = draws.mean(axis=0), np.cov(draws.T)
        return cloud

    def _draws(self, items: np.ndarray, signs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        share = self.size // self.sets
        per_set = [sun_of(self.bank, items, signs, index).sample(share, rng) for index in range(self.sets)]
        return np.stack(per_set, axis=1).reshape(self.size, -1)

    def _resampled(self, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        dense = QMCPosterior(self.bank, 1 << 16).cloud(row[None])
        sets = self.sets
        points = dense.points[0].T.reshape(-1, sets, self.bank.n_factors)
        weights = dense.weights[0, ::sets].astype(float)
        return points[rng.choice(len(points), self.size // sets, p=weights / weights.sum())].reshape(self.size, -1)
