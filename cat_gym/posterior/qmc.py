"""The default posterior: a pure function of the answers, by quasi-Monte Carlo."""

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import f32
from cat_gym.numerics.threads import for_spans
from cat_gym.posterior.cloud import Cloud
from cat_gym.posterior.integration import Points, Prior, integrate
from cat_gym.posterior.lattice import default_size, make_lattice

_MIXTURE_POINTS = 8192
_MIXTURE_VARIANTS = 16
_GOLDEN = 0.6180339887498949


class QMCPosterior:
    """Integrates the unified skew-normal density on fixed points. Parameter draws are averaged with equal weights."""

    def __init__(self, bank: ItemBank, points: int | None = None) -> None:
        if not bank.is_probit:
            raise ValueError("the posterior takes two-parameter probit items only")
        self.bank = bank
        factors = bank.n_factors
        self.loadings, self.intercepts = (np.array(array) for array in bank.parameter_sets())
        whitener = np.tril(np.linalg.inv(np.linalg.cholesky(bank.prior_cov)))
        self.prior = (np.array(bank.prior_mean), np.array(bank.prior_cov), np.ascontiguousarray(whitener))
        self.size = size = points or default_size(bank)
        self.lattice = make_lattice(factors, size)
        sets = len(self.loadings)
        self.is_mixture = sets > 1
        if self.is_mixture:
            # Errors average out over draws that use different lattices, so each draw needs fewer points.
            per_draw = 64 * max(2, size // 384, size // (8 * sets))
            lattices = [make_lattice(factors, per_draw, variant) for variant in range(min(sets, _MIXTURE_VARIANTS))]
            self._lattices = (
                np.stack([lattice[0] for lattice in lattices]),
                np.stack([lattice[1] for lattice in lattices]),
            )
            self.size = sets * -(-max(_MIXTURE_POINTS, size) // sets)

    def cloud(self, answers: np.ndarray, seeds: np.ndarray | None = None) -> Cloud:
        """The posterior of each row of signed `answers`. `seeds` is unused: nothing here is random."""
        answers = np.ascontiguousarray(answers, dtype=np.int8)
        cloud = Cloud.empty(len(answers), self.bank.n_factors, self.size)

        def work(start: int, stop: int) -> None:
            part = tuple(array[start:stop] for array in cloud)
            if self.is_mixture:
                _fill_mixtures(answers[start:stop], self.loadings, self.intercepts, self.prior, self._lattices, *part)
            else:
                _fill(answers[start:stop], self.loadings[0], self.intercepts[0], self.prior, self.lattice, *part)

        for_spans(work, len(answers), grain=1 if self.size > 4096 else 8)
        return cloud


@compiled
def _fill(
    answers: np.ndarray,
    loadings: np.ndarray,
    intercepts: np.ndarray,
    prior: Prior,
    lattice: Points,
    means: np.ndarray,
    covs: np.ndarray,
    all_points: np.ndarray,
    all_weights: np.ndarray,
) -> None:
    for person in range(len(answers)):
        mean, cov, points, weights = integrate(answers[person], loadings, intercepts, prior, lattice, lattice, prior[0])
        for a in range(len(mean)):
            means[person, a] = mean[a]
            for b in range(len(mean)):
                covs[person, a, b] = cov[a, b]
            for i in range(len(weights)):
                all_points[person, a, i] = points[a, i] + f32(mean[a])
        for i in range(len(weights)):
            all_weights[person, i] = weights[i]


@compiled
def _fill_mixtures(
    answers: np.ndarray,
    loadings: np.ndarray,
    intercepts: np.ndarray,
    prior: Prior,
    lattices: Points,
    means: np.ndarray,
    covs: np.ndarray,
    all_points: np.ndarray,
    all_weights: np.ndarray,
) -> None:
    """Moments come from every point of every draw; the cloud keeps a systematic resample of them."""
    sets, factors, size = len(loadings), means.shape[1], all_weights.shape[1]
    kept = size // sets
    means.fill(0.0)
    covs.fill(0.0)
    all_weights.fill(1.0 / size)
    for person in range(len(answers)):
        for draw in range(sets):
            lattice = (lattices[0][draw % len(lattices[0])], lattices[1][draw % len(lattices[0])])
            mean, cov, points, weights = integrate(
                answers[person], loadings[draw], intercepts[draw], prior, lattice, lattice, prior[0]
            )
            for a in range(factors):
                means[person, a] += mean[a] / sets
                for b in range(factors):
                    covs[person, a, b] += (cov[a, b] + mean[a] * mean[b]) / sets
            source, reached = 0, np.float64(weights[0])
            for slot in range(kept):
                while reached * kept < slot + ((draw + 1) * _GOLDEN) % 1.0 and source < len(weights) - 1:
                    source += 1
                    reached += weights[source]
                for a in range(factors):
                    all_points[person, a, slot * sets + draw] = points[a, source] + mean[a]
        for a in range(factors):
            for b in range(factors):
                covs[person, a, b] -= means[person, a] * means[person, b]
