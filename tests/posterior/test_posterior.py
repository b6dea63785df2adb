import json

import numba
import numpy as np
import oracles
import pytest
from conftest import DATA
from oracles import grid_posterior, moments, observe, rms
from scipy import special, stats

import cat_gym
from cat_gym import ItemBank, Posterior, Task
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.features.belief import BeliefModel
from cat_gym.numerics import normal
from cat_gym.posterior import tilting
from cat_gym.scripts.timing.accuracy import posterior_errors

CASES = [json.loads(line) for line in (DATA / "posterior-cases.jsonl").read_text().splitlines()]


def random_bank(rng, items, factors, steepness=2.0):
    root = rng.normal(size=(factors, factors))
    prior = {"prior_mean": rng.normal(size=factors) / 2, "prior_cov": root @ root.T / factors + 0.5 * np.eye(factors)}
    return ItemBank(rng.uniform(-steepness, steepness, (items, factors)), rng.uniform(-1.5, 1.5, items), **prior)


def test_normal_functions_follow_scipy():
    # These two exist only inside kernels: called from Python, they crash it.
    cdf, log_cdf = numba.njit(lambda x: normal.cdf(x)), numba.njit(lambda x: normal.log_cdf(x))
    for x in np.linspace(-8, 8, 161, dtype=np.float32):
        assert cdf(x) == pytest.approx(special.ndtr(float(x)), rel=1e-4)
        assert log_cdf(x) == pytest.approx(special.log_ndtr(float(x)), rel=1e-3, abs=1e-4)
    for x in (-1000.0, -40.0, -19.0, 0.0, 5.0):
        assert log_cdf(np.float32(x)) == pytest.approx(special.log_ndtr(x), rel=1e-3, abs=1e-4)
        assert normal.log_cdf64(x) == pytest.approx(special.log_ndtr(x), rel=1e-8)
        assert normal.inverse_mills64(x) == pytest.approx(np.exp(stats.norm.logpdf(x) - special.log_ndtr(x)), rel=1e-8)


@pytest.mark.parametrize("factors", [1, 2, 3, 5, 7, 10, 20])
def test_one_answer_matches_the_skew_normal_closed_form(factors):
    bank = random_bank(np.random.default_rng(factors), 3, factors, 2 / np.sqrt(factors))
    along = bank.prior_cov @ bank.loadings[0]
    scale = np.sqrt(1 + bank.loadings[0] @ along)
    z = (bank.loadings[0] @ bank.prior_mean + bank.intercepts[0]) / scale
    ratio = stats.norm.pdf(z) / stats.norm.cdf(z)
    mean = bank.prior_mean + along * ratio / scale
    cov = bank.prior_cov - np.outer(along, along) * ratio * (ratio + z) / scale**2
    observation = observe(Task(bank), [0], [1])
    np.testing.assert_allclose(observation["posterior_mean"], mean, atol=0.015)
    np.testing.assert_allclose(observation["posterior_cov"], cov, atol=0.02)
    draws = Posterior(bank, [0], [1]).sample(40_000, seed=0)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.atleast_2d(np.cov(draws.T)), cov, atol=0.08)


@pytest.mark.parametrize("seed", range(12))
def test_random_banks_and_priors_match_a_grid(seed):
    rng = np.random.default_rng(seed)
    bank = random_bank(rng, 20, 1 + seed % 2)
    items = rng.permutation(20)[: rng.integers(0, 15)]
    responses = rng.integers(2, size=len(items))
    points, weights = grid_posterior(bank, items, responses, 4001 if bank.n_factors == 1 else 251)
    mean, cov = moments(points, weights)
    observation = observe(Task(bank), items, responses)
    np.testing.assert_allclose(observation["posterior_mean"], mean, atol=0.005)
    np.testing.assert_allclose(np.diag(observation["posterior_cov"]), np.diag(cov), rtol=0.01)
    probabilities = oracles.chances(bank, points)
    assert rms(observation["psi"] - oracles.psi(probabilities, weights)) < 0.01
    assert rms(observation["gain"] - oracles.gain(probabilities, points, weights)) < 0.02
    posterior = Posterior(bank, items, responses)
    levels, level_of = np.unique(points[:, 0], return_inverse=True)
    ends = oracles.quantiles(levels, np.bincount(level_of, weights), [0.025, 0.975])
    np.testing.assert_allclose(posterior.interval()[0], ends, atol=0.015)
    draws = posterior.sample(20_000, seed=seed)
    np.testing.assert_allclose(draws.var(axis=0), np.diag(cov), rtol=0.05)


@pytest.mark.parametrize(
    ("loadings", "intercepts", "responses"),
    [
        ([30, 30, 50], [10, -10, 0], [1, 0, 1]),  # steep: nearly a box
        ([100, 1, 1], [0, 0, 0], [1, 1, 0]),
        ([2] * 40, np.linspace(-4, 4, 40), [1] * 40),
        ([2] * 40, np.linspace(-4, 4, 40), [0] * 40),
        ([8, 8, 8, 8], [-16, -16, 16, 16], [1, 1, 0, 0]),  # right on hard items, wrong on easy ones
        ([3, 3], [-40, 40], [1, 0]),
    ],
)
def test_hard_patterns_are_finite_and_right(loadings, intercepts, responses):
    bank = ItemBank(np.array(loadings)[:, None], intercepts)
    items = range(len(responses))
    points, weights = grid_posterior(bank, items, responses, 40_001, 8)
    mean, cov = moments(points, weights)
    observation = observe(Task(bank), items, responses)
    assert observation["posterior_mean"] == pytest.approx(mean, abs=0.02 * cov[0, 0] ** 0.5)
    assert observation["posterior_cov"][0, 0] == pytest.approx(cov[0, 0], rel=0.015)
    assert rms(observation["psi"] - oracles.psi(oracles.chances(bank, points), weights)) < 0.01
    draws = Posterior(bank, items, responses).sample(20_000, seed=0)
    assert draws.var() == pytest.approx(cov[0, 0], rel=0.06)


def test_steep_items_in_two_dimensions():
    bank = random_bank(np.random.default_rng(3), 12, 2, steepness=25)
    responses = (bank.loadings @ [0.3, -0.2] + bank.intercepts > 0).astype(int)[:4]
    points, weights = grid_posterior(bank, range(4), responses, 801)
    observation = observe(Task(bank), range(4), responses)
    np.testing.assert_allclose(np.diag(observation["posterior_cov"]), np.diag(moments(points, weights)[1]), rtol=0.015)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['bank']}-{len(case['items'])}")
def test_independent_cases(case):
    observation = observe(Task(case["bank"]), case["items"], case["responses"])
    np.testing.assert_allclose(observation["posterior_mean"], case["mean"], atol=0.01)
    assert rms(np.diag(observation["posterior_cov"]) / case["variance"] - 1) < 0.015
    assert rms(observation["psi"][case["psi_items"]] - case["psi"]) < 0.01
    draws = Posterior(case["bank"], case["items"], case["responses"]).sample(10_000, seed=1)
    np.testing.assert_allclose(draws.mean(axis=0), case["mean"], atol=0.04)
    np.testing.assert_allclose(draws.var(axis=0), case["variance"], rtol=0.06)


@pytest.mark.parametrize("bank", cat_gym.BUILTIN_BANKS)
def test_stated_accuracy_on_built_in_banks(bank):
    errors = posterior_errors(Task(bank), 8)
    assert 0 < errors["variance"] < 0.015
    assert 0 < errors["psi"] < 0.01


def test_finished_tests_really_reached_the_threshold():
    task = Task(max_items=50)
    played = play(make_baseline("a-optimal", task), task, draw_sample(task, 400))
    clouds = BeliefModel(task.bank, points=32_768).clouds(played.responses[played.success])
    worst = np.concatenate([task.target_variances(cloud.cov).max(axis=1) for _, cloud in clouds])
    assert len(worst) > 350
    assert np.mean(worst > 1.03 * task.threshold) < 0.01


def test_sun_parameters_are_those_of_the_theorem():
    bank, items, responses = cat_gym.load_bank("paper-sim"), [7, 3, 90], np.array([1, 0, 1])
    c1 = np.diag(2 * responses - 1) @ bank.loadings[items]
    c2 = np.diag(2 * responses - 1) @ bank.intercepts[items]
    c3_inverse = np.diag((np.linalg.norm(bank.loadings[items], axis=1) ** 2 + 1) ** -0.5)
    sun = Posterior(bank, items, responses).sun
    np.testing.assert_array_equal(sun.mu, np.zeros(5))
    np.testing.assert_array_equal(sun.Omega, np.eye(5))
    np.testing.assert_allclose(sun.Delta, c1.T @ c3_inverse)
    np.testing.assert_allclose(sun.gamma, c3_inverse @ c2)
    np.testing.assert_allclose(sun.Gamma, c3_inverse @ (c1 @ c1.T + np.eye(3)) @ c3_inverse)
    history = observe(Task(bank), items, responses)["history"]
    np.testing.assert_allclose(history[:3], np.column_stack([c1, c2, 1 / np.diag(c3_inverse)]), rtol=1e-6)
    assert not history[3:].any()


@pytest.mark.parametrize("pattern", ["simulated", "right", "wrong", "random"])
def test_exact_and_fast_agree_on_the_whole_bank(pattern):
    task = Task()
    responses = {
        "simulated": draw_sample(task, 1).answers[0] > 0,
        "right": np.ones(150),
        "wrong": np.zeros(150),
        "random": np.random.default_rng(0).integers(2, size=150),
    }[pattern]
    draws = Posterior(task.bank, range(150), responses).sample(5_000, seed=0)
    fast = cat_gym.score(task.bank, [responses])
    np.testing.assert_allclose(draws.std(axis=0), fast.sd[0], rtol=0.04)
    assert np.all(np.abs(draws.mean(axis=0) - fast.mean[0]) < 0.06 * fast.sd[0])
    assert abs(np.corrcoef(draws[1:, 0], draws[:-1, 0])[0, 1]) < 0.05


def test_collapsed_acceptance_is_reported(monkeypatch):
    monkeypatch.setattr(tilting, "LEAST_ACCEPTANCE", 0.999)
    monkeypatch.setattr(tilting, "_PROPOSALS_BEFORE_JUDGING", 1)
    with pytest.raises(cat_gym.AcceptanceError, match="acceptance collapsed"):
        Posterior("paper-sim", range(30), np.ones(30)).sample(20_000, seed=0)
    with pytest.warns(RuntimeWarning, match="acceptance collapsed"):
        observation = observe(Task(posterior="sun", points=8_000), range(6), np.ones(6))
    exact = Posterior("paper-sim", range(6), np.ones(6))
    np.testing.assert_allclose(np.diag(observation["posterior_cov"]), exact.sd**2, rtol=0.1)


def test_sampled_env_agrees_with_the_default():
    items, responses = [4, 9, 70, 33], [1, 0, 0, 1]
    sampled, default = (observe(task, items, responses) for task in (Task(posterior="sun", points=20_000), Task()))
    for key, tolerance in {"posterior_mean": 0.03, "posterior_cov": 0.04, "psi": 0.05, "gain": 0.03}.items():
        np.testing.assert_allclose(sampled[key], default[key], atol=tolerance)


def test_order_of_answers_does_not_matter():
    one, other = observe(Task(), [5, 6, 7], [1, 0, 1]), observe(Task(), [7, 5, 6], [1, 1, 0])
    for key in ("psi", "gain", "posterior_mean", "posterior_cov"):
        np.testing.assert_array_equal(one[key], other[key])


def test_wrong_answers_never_raise_the_estimate():
    bank = ItemBank(np.full((10, 1), 1.5), np.linspace(-6, 0, 10))
    means = [Posterior(bank, range(count), np.zeros(count)).mean[0] for count in range(11)]
    assert np.all(np.diff(means) < 1e-4)
    assert means[-1] < -0.5


def test_one_item_leaves_other_factors_uncertain_unless_correlated():
    loadings = np.eye(10)
    assert Posterior(ItemBank(loadings, np.zeros(10)), [0], [1]).sd[1:] == pytest.approx(1, abs=0.005)
    correlated = Posterior(ItemBank(loadings, np.zeros(10), prior_cov=0.4 * np.eye(10) + 0.6), [0], [1])
    assert correlated.mean[1] == pytest.approx(0.6 * correlated.mean[0], abs=0.005)


@pytest.mark.parametrize(("draws", "method"), [(3, "qmc"), (60, "qmc"), (3, "sun")])
def test_parameter_draws_are_averaged(draws, method):
    rng = np.random.default_rng(draws)
    bank = random_bank(rng, 8, 2)
    loadings, intercepts = bank.loadings + 0.4 * rng.normal(size=(draws, 8, 2)), rng.normal(size=(draws, 8))
    members = [bank.replace(loadings=b, intercepts=d) for b, d in zip(loadings, intercepts, strict=True)]
    grids = [grid_posterior(member, [0, 1, 2], [1, 0, 1], 61) for member in members]
    points, weights = np.concatenate([grid[0] for grid in grids]), np.concatenate([grid[1] for grid in grids]) / draws
    probabilities = np.concatenate([oracles.chances(member, grids[0][0]) for member in members])
    uncertain = bank.replace(loading_draws=loadings, intercept_draws=intercepts)
    task = Task(uncertain, posterior=method, points=20_000 if method == "sun" else None)
    observation = observe(task, [0, 1, 2], [1, 0, 1])
    mean, cov = moments(points, weights)
    np.testing.assert_allclose(observation["posterior_mean"], mean, atol=0.02)
    np.testing.assert_allclose(np.diag(observation["posterior_cov"]), np.diag(cov), rtol=0.03)
    assert rms(observation["psi"] - oracles.psi(probabilities, weights)) < 0.012
    spread = make_baseline("max-var", task).scores({key: value[None] for key, value in observation.items()})[0]
    np.testing.assert_allclose(spread[3:], oracles.psi(probabilities, weights)[3:, 1], rtol=0.06)
    exact = Posterior(uncertain, [0, 1, 2], [1, 0, 1]).sample(20_000, seed=0)
    np.testing.assert_allclose(exact.var(axis=0), np.diag(cov), rtol=0.05)
