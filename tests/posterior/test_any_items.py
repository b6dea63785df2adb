"""The posterior, Ψ and the gain beyond probit items, against grids and importance sampling."""

import json
import pickle

import numpy as np
import oracles
import pytest
from conftest import SHARED
from gymnasium.utils.env_checker import check_env
from kinds import KINDS, bank_of, some_answers
from oracles import grid_posterior, moments, observe, rms
from scipy import stats

import cat_gym
from cat_gym import CATEnv, ItemBank, Posterior, Task
from cat_gym.baselines import make_baseline
from cat_gym.features.quadrature import Blocks


def errors(bank, items, scores, points, weights):
    """Of the env's variances, relative; and the largest of the reported means."""
    mean, cov = moments(points, weights)
    row = np.full((1, bank.n_items), np.nan)
    row[0, items] = scores
    reported = np.array([Posterior(bank, items, scores).mean, cat_gym.score(bank, row).mean[0]])
    variances = np.diag(observe(Task(bank), items, scores)["posterior_cov"])
    return rms(variances / np.diag(cov) - 1), np.abs(reported - mean).max()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("factors", "slope", "size"), [(1, 2, 2001), (1, 30, 20001), (2, 2, 161), (2, 21, 401)])
def test_moments_match_a_grid_also_for_steep_items_and_contradictions(kind, factors, slope, size):
    bank, rng, found = bank_of(kind, factors, slope=slope), np.random.default_rng(1), []
    for count, contradictory in [(1, False), (6, False), (14, False), (8, True)]:
        if contradictory and slope > 2 and factors == 2:
            continue  # narrower than the grid
        items, scores = some_answers(bank, rng, count, contradictory)
        found.append(errors(bank, items, scores, *grid_posterior(bank, items, scores, size)))
    variances, means = np.transpose(found)
    assert rms(variances) < 0.02
    assert means.max() < 0.02


@pytest.mark.parametrize("factors", [1, 2, 5])
@pytest.mark.parametrize(("right", "slope", "difficulty"), [(3, 5, 2.4), (4, 30, 3.0), (6, 4, 3.6)])
def test_two_modes(factors, right, slope, difficulty):
    """Hard items were passed, by luck or by skill. All load along one direction, so a line gives the exact answer."""
    direction = np.ones(factors) / np.sqrt(factors)
    line = ItemBank(np.full((right, 1), slope), np.full(right, -slope * difficulty), link="logit", lower=0.2)
    items, scores = np.arange(right), np.ones(right)
    points, weights = grid_posterior(line, items, scores, 8001, reach=8)
    assert 0.1 < weights[points[:, 0] > difficulty - 1].sum() < 0.9
    mean, cov = moments(points, weights)
    bank = ItemBank(line.loadings * direction, line.intercepts, link="logit", lower=0.2)
    np.testing.assert_allclose(Posterior(bank, items, scores).mean, mean * direction, atol=0.02)
    found = np.diag(observe(Task(bank), items, scores)["posterior_cov"])
    assert rms(found / (1 + (cov[0, 0] - 1) / factors) - 1) < 0.02


@pytest.mark.parametrize("kind", ["logistic", "guessing", "mixed"])
def test_five_factors_match_importance_sampling(kind):
    bank, rng, found = bank_of(kind, 5, 40, slope=1.5), np.random.default_rng(2), []
    points = stats.qmc.MultivariateNormalQMC(np.zeros(5), seed=0).random(1 << 17)
    for count in (3, 8, 12, 16):
        items, scores = some_answers(bank, rng, count)
        weights = np.exp(
            sum(oracles.log_chances(bank, *pair, points)[:, score] for *pair, score in zip(items, scores, strict=True))
        )
        found.append(errors(bank, items, scores, points, weights / weights.sum()))
    variances, means = np.transpose(found)
    assert rms(variances) < 0.02
    assert means.max() < 0.02


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_answers_far_outside_the_prior(link):
    bank = ItemBank([[30], [20]], [[-360], [-230, -250]], link=link, prior_mean=[1], prior_cov=[[0.8]])
    assert max(errors(bank, [0, 1], [1, 1], *grid_posterior(bank, [0, 1], [1, 1], 40001, reach=16))) < 0.01


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("factors", "size", "psi_error", "gain_error"), [(1, 2001, 0.002, 0.002), (2, 121, 0.015, 0.01)]
)
def test_psi_and_gain_match_a_grid(kind, factors, size, psi_error, gain_error):
    bank, rng = bank_of(kind, factors), np.random.default_rng(3)
    for count in (0, 7):
        items, scores = some_answers(bank, rng, count)
        points, weights = grid_posterior(bank, items, scores, size)
        observation = observe(Task(bank), items, scores)
        assert rms(observation["psi"] - oracles.psi(oracles.chances(bank, points), weights)) < psi_error
        assert rms(observation["gain"] - oracles.gain_of(bank, points, weights)) < gain_error


@pytest.mark.parametrize("factors", [1, 2])
def test_parameter_draws_give_the_mixture(factors):
    banks = [bank_of("mixed", factors, 9, seed=seed) for seed in (0, 1, 2)]
    draws = {"loading": "loadings", "intercept": "intercepts", "lower": "lower"}
    bank = banks[0].replace(
        **{f"{name}_draws": [getattr(each, source) for each in banks] for name, source in draws.items()}
    )
    items, scores = [0, 1, 2, 3], [1, 3, 0, 1]
    grids = [grid_posterior(each, items, scores, 121) for each in banks]
    points, weights = np.concatenate([grid[0] for grid in grids]), np.concatenate([grid[1] for grid in grids]) / 3
    assert max(errors(bank, items, scores, points, weights)) < 0.02
    shares = np.concatenate([oracles.chances(each, grid[0]) for each, grid in zip(banks, grids, strict=True)])
    assert rms(observe(Task(bank), items, scores)["psi"][:, :2] - oracles.psi(shares, weights)[:, :2]) < 0.005


@pytest.mark.parametrize(("kind", "factors"), [("guessing", 1), ("mixed", 2)])
def test_intervals_cover(kind, factors):
    task = Task(bank_of(kind, factors, 40), fixed_length=6)
    summary = cat_gym.compare(
        {"rule": make_baseline("max-info", task)}, task, examinees=5000, curve_examinees=0
    ).summary
    assert summary["agents"]["rule"]["coverage"]["mean"] == pytest.approx(0.95, abs=0.01)


def test_the_env_takes_every_kind():
    assert (
        Task(bank_of("logistic", 2)).observation_space()
        == Task(bank_of("logistic", 2).nearest_probit()).observation_space()
    )
    bank = bank_of("mixed", 2)
    check_env(CATEnv(bank), skip_render_check=True)
    observation = observe(Task(bank), [1, 0], [3, 0])
    assert observation in Task(bank, max_items=3).observation_space()
    assert observation["responses"][:3].tolist() == [-1, 3, 0]
    steps = bank.intercepts[1]
    np.testing.assert_allclose(
        observation["history"][0, :-1], [*bank.loadings[1], steps[2], 0.75, steps[2] - steps[3], 0, 1], rtol=1e-6
    )


def test_the_skew_normal_stands_in_for_logistic_items_only():
    bank = bank_of("logistic", 2)
    with pytest.warns(UserWarning, match="nearest probit"):
        assert Task(bank, posterior="sun").bank.is_probit
    with pytest.warns(UserWarning, match="nearest probit"):
        np.testing.assert_array_equal(
            Posterior(bank, [0], [1]).sun.Delta, Posterior(bank.nearest_probit(), [0], [1]).sun.Delta
        )
    with pytest.raises(ValueError, match=r"two-parameter.*item1"):
        Task(bank_of("mixed"), posterior="sun")
    posterior = Posterior(bank_of("mixed", 2), [0, 1], [1, 3])
    with pytest.raises(ValueError, match="two-parameter"):
        _ = posterior.sun
    np.testing.assert_allclose(np.cov(posterior.sample(40_000, seed=0).T), posterior.cov, atol=0.02)


@pytest.mark.filterwarnings("ignore")
def test_agreement_with_catr():
    if not (SHARED / "real").exists():
        pytest.skip("catR's banks are not part of the project")
    for case in map(json.loads, (SHARED / "real" / "catr-cases.jsonl").read_text().splitlines()):
        task = Task(SHARED / "real" / "banks" / case["bank"])
        posterior = Posterior(task.bank, case["items"], case["responses"])
        assert [*posterior.mean, *posterior.sd] == pytest.approx([case["mean"], case["sd"]], abs=0.005)
        choice = make_baseline("max-info", task).predict(observe(task, case["items"], case["responses"]))[0]
        assert choice == case["most_informative_at_mean"]


def test_a_pickled_model_finds_its_blocks_under_their_former_path():
    assert pickle.loads(b"ccat_gym.features.nodes\nBlocks\n.") is Blocks
