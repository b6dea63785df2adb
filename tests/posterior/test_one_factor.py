"""The tables of a one-factor bank, against sums on a fine grid."""

import numpy as np
import pytest

from cat_gym import ItemBank, Task, generate_bank
from cat_gym.features.belief import BeliefModel

KINDS = [{}, {"link": "logit", "guessing": 0.2}, {"kind": "graded"}, {"kind": "mixed", "link": "logit"}]


def by_brute_force(bank, answers):
    grid = bank.prior_mean + np.linspace(-12, 12, 6_001) * bank.prior_cov[0] ** 0.5
    chances = bank.chances(grid[:, None])
    given = np.flatnonzero(answers)
    log_weights = np.log(chances[:, given, answers[given].clip(0)] + 1e-300).sum(axis=1)
    weights = np.exp(log_weights - log_weights.max() - (grid - bank.prior_mean) ** 2 / (2 * bank.prior_cov[0]))
    weights /= weights.sum()
    mean, shares = weights @ grid, chances @ np.arange(chances.shape[2]) / bank.top_scores
    variance = weights @ (grid - mean) ** 2
    deciles = np.sort(shares[np.searchsorted(weights.cumsum(), np.arange(1, 10) / 10)], axis=0)
    psi = np.column_stack([weights @ shares, weights @ shares**2 - (weights @ shares) ** 2, deciles.T])
    leans, each = np.einsum("g,gjs->js", weights * (grid - mean), chances), np.einsum("g,gjs->js", weights, chances)
    return mean, variance, psi, (leans**2 / (each + 1e-12)).sum(axis=1) / variance


@pytest.mark.parametrize("kind", KINDS)
def test_the_tables_give_the_posterior_psi_and_gain(kind):
    bank, rng = generate_bank(40, 1, "one-factor", loading_range=(0.3, 1.6), **kind), np.random.default_rng(0)
    bank = bank.replace(loadings=bank.loadings * rng.choice([-1, 1], (40, 1)), prior_mean=[0.4], prior_cov=[[1.5]])
    answers = Task(bank).population.draw(8, rng)[1] * (rng.random((8, 40)) < np.linspace(0, 0.8, 8)[:, None])
    model = BeliefModel(bank)
    assert model._tables is not None
    for row, *found in zip(answers, *model.belief(answers), strict=True):
        mean, variance, psi, gain = by_brute_force(bank, row)
        assert (found[0][0], found[1][0, 0]) == (pytest.approx(mean, abs=1e-3), pytest.approx(variance, rel=1e-3))
        np.testing.assert_allclose(found[2], psi, atol=3e-3)
        np.testing.assert_allclose(found[3][:, 0], gain, atol=2e-3)


@pytest.mark.parametrize(("items", "intercept"), [(300, 0.0), (60, -12.0)], ids=["narrow", "far out"])
def test_a_posterior_that_the_grid_cannot_hold_is_still_right(items, intercept):
    bank = ItemBank(np.full((items, 1), 1.5), np.full(items, intercept), link="logit")
    answers = np.where(np.arange(items) % 2, 1, -1).astype(np.int8)
    belief, (mean, variance, *_) = BeliefModel(bank).belief(answers[None]), by_brute_force(bank, answers)
    assert (belief.mean[0, 0], belief.cov[0, 0, 0]) == (
        pytest.approx(mean, abs=1e-3),
        pytest.approx(variance, rel=5e-3),
    )
