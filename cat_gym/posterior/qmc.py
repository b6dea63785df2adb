"""The default posterior: a pure function of the answers, integrated on fixed points."""

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.items.parameters import ItemModels
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import f32
from cat_gym.numerics.threads import for_spans
from cat_gym.posterior.adaptive import integrate_any
from cat_gym.posterior.cloud import Cloud
from cat_gym.posterior.integration import Integral, Points, Prior, integrate, make_workspace
from cat_gym.posterior.ladder import Ladder, make_ladder
from cat_gym.posterior.lattice import default_size, make_lattice

_MIXTURE_POINTS = 8192
_MIXTURE_VARIANTS = 16
_MIXTURE_TOLERANCE = 0.5  # a draw's error averages out, so only a failed integral is tried again
_GOLDEN = 0.6180339887498949

CloudArrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class QMCPosterior:
    """Integrates the exact density. Parameter draws are averaged with equal weights."""

    def __init__(self, bank: ItemBank, points: int | None = None) -> None:
        self.bank = bank
        factors, sets = bank.n_factors, max(bank.n_draws, 1)
        whitener = np.tril(np.linalg.inv(np.linalg.cholesky(bank.prior_cov)))
        self.prior = (np.array(bank.prior_mean), np.array(bank.prior_cov), np.ascontiguousarray(whitener))
        self.size = size = points or default_size(bank)
        self.is_mixture = sets > 1
        if self.is_mixture:
            self.size = sets * -(-max(_MIXTURE_POINTS, size) // sets)
            # Errors average out over draws that use different lattices, so each draw needs fewer points.
            size = 64 * max(2, size // 384, size // (8 * sets))
        variants = range(min(sets, _MIXTURE_VARIANTS))
        self._lattices: list[Points] | list[Ladder]
        if bank.is_probit:
            self._lattices = [make_lattice(factors, size, variant) for variant in variants]
        elif self.is_mixture:
            ladders = (make_ladder(factors, (size, 4 * size, 4 * size), 0, variant) for variant in variants)
            self._lattices = [ladder._replace(tolerance=_MIXTURE_TOLERANCE) for ladder in ladders]
        else:
            pilot = min(size, default_size(bank))
            self._lattices = [make_ladder(factors, (pilot, size, size), int(pilot < size))]

    def cloud(self, answers: np.ndarray, seeds: np.ndarray | None = None) -> Cloud:
        """The posterior of each row of coded `answers`. `seeds` is unused: nothing here is random."""
        answers = np.ascontiguousarray(answers, dtype=np.int8)
        cloud = Cloud.empty(len(answers), self.bank.n_factors, self.size)
        fill = _fill_probit if self.bank.is_probit else _fill_any

        def work(start: int, stop: int) -> None:
            part = tuple(array[start:stop] for array in cloud)
            for variant, lattice in enumerate(self._lattices):
                fill(answers[start:stop], self.bank.models, self.prior, lattice, variant, part)  # type: ignore[arg-type]

        for_spans(work, len(answers), grain=1 if self.size > 4096 else 8)
        if self.is_mixture:
            cloud.cov[:] -= cloud.mean[:, :, None] * cloud.mean[:, None]
        return cloud


@compiled
def _fill_probit(
    answers: np.ndarray, models: ItemModels, prior: Prior, lattice: Points, variant: int, cloud: CloudArrays
) -> None:
    """Fill in the parameter sets that use this variant of the lattice."""
    sets, no_stop = len(models.loadings), np.full(len(prior[0]), np.inf)
    work = make_workspace(answers.shape[1], len(no_stop), len(lattice[1]), np.int64(0))
    for draw in range(variant, sets, _MIXTURE_VARIANTS):
        loadings, intercepts = models.loadings[draw], models.intercepts[draw].ravel()
        for person in range(len(answers)):
            integrate(answers[person], loadings, intercepts, prior, (lattice, lattice), no_stop, work)
            store_integral((work.mean, work.cov, *work.coarse), draw, sets, cloud, person)


@compiled
def _fill_any(
    answers: np.ndarray, models: ItemModels, prior: Prior, ladder: Ladder, variant: int, cloud: CloudArrays
) -> None:
    sets, no_stop = len(models.loadings), np.full(len(prior[0]), np.inf)
    for draw in range(variant, sets, _MIXTURE_VARIANTS):
        for person in range(len(answers)):
            store_integral(
                integrate_any(answers[person], models, draw, prior, ladder, no_stop), draw, sets, cloud, person
            )


@compiled
def store_integral(integral: Integral, draw: int, sets: int, cloud: CloudArrays, person: int) -> None:
    """Of several draws, the covariances gather the raw second moments, and the points are a systematic resample."""
    mean, cov, points, weights = integral
    means, covs, all_points, all_weights = cloud
    factors, size = len(mean), all_weights.shape[1]
    for a in range(factors):
        means[person, a] = (means[person, a] if draw else 0.0) + mean[a] / sets
        for b in range(factors):
            moment = cov[a, b] + mean[a] * mean[b] if sets > 1 else cov[a, b]
            covs[person, a, b] = (covs[person, a, b] if draw else 0.0) + moment / sets
    if sets == 1:
        for a in range(factors):
            for i in range(size):
                all_points[person, a, i] = points[a, i] + f32(mean[a])
        for i in range(size):
            all_weights[person, i] = weights[i]
        return
    kept, source, reached = size // sets, 0, np.float64(weights[0])
    for slot in range(kept):
        while reached * kept < slot + ((draw + 1) * _GOLDEN) % 1.0 and source < len(weights) - 1:
            source += 1
            reached += weights[source]
        all_weights[person, slot * sets + draw] = 1.0 / size
        for a in range(factors):
            all_points[person, a, slot * sets + draw] = points[a, source] + mean[a]
