"""Graded items, guessing, correlations, quick fits and sparse tables."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from conftest import SHARED
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_ndtr, logsumexp

import cat_gym
from cat_gym import calibrate
from cat_gym.scripts.paper.recovery import DESIGNS, errors_and_coverage

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not converged")
REAL = SHARED / "real"
BRIEF = {"chains": 1, "warmup": 40, "samples": 40}


def simulate(bank, people, seed=0):
    rng = np.random.default_rng(seed)
    traits = rng.multivariate_normal(bank.prior_mean, bank.prior_cov, people)
    return np.maximum(bank.answers_from(traits, rng.normal(size=(people, bank.n_items))), 0).astype(float)


@pytest.mark.parametrize("design", DESIGNS)
def test_recovery_and_coverage(design):
    found = errors_and_coverage(design, 0)
    assert len(found) == 2 + (design != "graded")
    assert np.hstack(list(found.values()))[1].mean() > 0.85
    for kind, (errors, _) in found.items():
        assert np.sqrt(np.mean(errors**2)) < (0.08 if kind in ("guessing", "correlations") else 0.3)


def test_the_quick_estimate_is_that_of_marginal_maximum_likelihood():
    scores = simulate(cat_gym.ItemBank(np.linspace(0.5, 1.2, 6)[:, None], np.linspace(-1, 1, 6)), 3000)
    (patterns, counts), (nodes, weights) = (
        np.unique(scores, axis=0, return_counts=True),
        np.polynomial.hermite_e.hermegauss(31),
    )

    def loss(values):
        signed = (2 * patterns - 1)[..., None] * (values[:6, None] * nodes + values[6:, None])
        return -counts @ logsumexp(log_ndtr(signed).sum(axis=1), axis=1, b=weights)

    fit = calibrate(scores, quick=True)
    np.testing.assert_allclose(fit.estimates.T.ravel(), minimize(loss, np.ones(12)).x, atol=0.04)
    assert fit.converged
    assert "not checked" in fit.summary()
    assert fit.report()["items"][0]["sd"] == [None, None]
    with pytest.raises(ValueError, match="no parameter draws"):
        fit.interval()


def test_a_mixed_bank_keeps_its_draws_through_a_file(tmp_path):
    loadings = np.repeat(np.eye(2), 4, axis=0)
    bank = cat_gym.ItemBank(loadings, [[0.0], [1, 0, -1]] * 4, prior_cov=[[1, -0.6], [-0.6, 1]])
    options = {"groups": list("aaaabbbb"), "correlated": True, "guessing": True, "guessing_prior": (3000, 7000)}
    fit = calibrate(simulate(bank, 400), **options, **BRIEF)
    assert fit.parameters == ["loading_a", "loading_b", "intercept_1", "intercept_2", "intercept_3", "lower"]
    cat_gym.save_bank(fit.bank_with_draws(20), tmp_path / "bank.npz")
    stored = cat_gym.load_bank(tmp_path / "bank.npz")
    assert stored.top_scores.tolist() == [1, 3] * 4
    assert stored.prior_cov[0, 1] == pytest.approx(-0.6, abs=0.15)
    np.testing.assert_allclose(stored.lower_draws, np.tile([0.3, 0], (20, 4)), atol=0.03)
    assert len(fit.all_diagnostics()[0]) == 8 + 16 + 4 + 1
    assert cat_gym.Posterior(stored, [1, 3], [3, 3]).mean[1] < -0.2


def test_a_score_that_nobody_got_is_named_and_given_almost_no_chance():
    scores = simulate(cat_gym.ItemBank(np.ones((5, 1)), [[1, 0, -1]] * 5), 300)
    scores[scores[:, 2] == 1, 2] = 2
    with pytest.warns(UserWarning, match="nobody got.*item3"):
        fit = calibrate(scores, **BRIEF)
    assert fit.bank.chances([[0.0]])[0, 2, 1] < 0.03


def test_few_people_and_many_steep_items_give_a_modest_estimate():
    with pytest.warns(UserWarning, match="everyone"):
        scores = simulate(cat_gym.generate_bank(150, 3), 40)
        scores[:, 0] = 1
        assert np.abs(calibrate(scores, 3, quick=True).estimates).max() < 8


def test_a_sparse_matrix_gives_the_same_fit():
    scores = simulate(cat_gym.generate_bank(8, 1, "one-factor", loading_range=(0.5, 1)), 100)
    scores[np.random.default_rng(0).random(scores.shape) < 0.3] = np.nan
    people, items = np.nonzero(~np.isnan(scores))
    stored = sparse.coo_array((scores[people, items], (people, items)), scores.shape)
    np.testing.assert_array_equal(calibrate(stored, **BRIEF).draws, calibrate(scores, **BRIEF).draws)


def test_a_table_of_mostly_missing_answers_is_never_laid_out():
    calibrate(np.eye(40, 8), quick=True)  # compiles
    rng, people, items = np.random.default_rng(0), 20_000, 500
    who, what = np.arange(people).repeat(4), (rng.integers(items, size=(people, 1)) + np.array([0, 1, 7, 50])) % items
    scores = 1.2 * rng.normal(size=(people, 1)) > rng.normal(size=what.shape)
    table = sparse.coo_array((scores.ravel(), (who, what.ravel())))
    tracemalloc.start()
    fit = calibrate(table, quick=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * people * items
    assert np.median(np.abs(fit.bank.loadings)) == pytest.approx(1.2, abs=0.15)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (np.eye(40, 8) / 2, {}, r"has 0.5 at index \[0, 0\]"),
        (-np.eye(40, 8), {}, "whole scores from 0 to 30"),
        (2 * np.eye(40, 8) + 1, {}, "subtract 1"),
        (np.arange(320).reshape(40, 8) % 3, {"guessing": True}, "all have several categories"),
        (sparse.eye_array(40, 8), {}, "stores no score of 0"),
        (sparse.coo_array(([0, 1], ([0, 0], [1, 1]))), {}, "two entries"),
        (np.ones(40), {}, "must have shape"),
        (sparse.coo_array((40, 10**9)), {}, "20,000 items"),
    ],
)
def test_bad_tables(table, options, cause):
    with pytest.raises(ValueError, match=cause):
        calibrate(table, **options)


@pytest.mark.skipif(not REAL.exists(), reason="the real answers are not distributed")
@pytest.mark.filterwarnings("ignore")
def test_agrees_with_published_fits():
    lsat = pd.read_csv(REAL / "answers/lsat7.csv", index_col=0).to_numpy()
    slopes = 1.702 * calibrate(lsat[:, :5].repeat(lsat[:, 5], axis=0), quick=True).bank.loadings[:, 0]
    np.testing.assert_allclose(slopes, [0.99, 1.08, 1.71, 0.77, 0.74], atol=0.12)
    scores, traits = np.loadtxt(REAL / "answers/flexmirt-g341.dat"), np.linspace(-1.5, 1.5, 7)[:, None]
    for name, guessing in (("flexmirt-2pl-prm.txt", False), ("flexmirt-3pl-prm.txt", True)):
        ours, theirs = calibrate(scores, quick=True, guessing=guessing).bank, cat_gym.load_bank(REAL / "banks" / name)
        assert np.sqrt(np.mean((ours.chances(traits) - theirs.chances(traits)) ** 2)) < 0.02
    people = cat_gym.load_responses(REAL / "answers/promis-anxiety.csv")
    banks = calibrate(people, quick=True).bank, REAL / "banks/promis-anxiety.csv"
    assert np.corrcoef([cat_gym.score(bank, people[:200]).mean[:, 0] for bank in banks])[0, 1] > 0.995
