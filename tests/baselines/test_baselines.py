import gymnasium as gym
import numpy as np
import oracles
import pytest
from scipy import stats
from scipy.special import log_ndtr, ndtr, rel_entr
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from cat_gym import ItemBank, Task
from cat_gym.agents import CATVecEnv
from cat_gym.baselines import BASELINES, make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample

ITEMS, RESPONSES, SIZE = [0, 1, 2], [1, 0, 1], 161


@pytest.fixture(scope="module")
def bank():
    rng = np.random.default_rng(4)
    return ItemBank(rng.uniform(-2, 2, (14, 2)), rng.uniform(-1.5, 1.5, 14), prior_cov=[[1, 0.3], [0.3, 1]])


def scores(name, bank, targets=None, **options):
    task = Task(bank, targets)
    observation = {key: value[None] for key, value in oracles.observe(task, ITEMS, RESPONSES).items()}
    return make_baseline(name, task, **options).scores(observation)[0, 3:]


def literal(name, loading, intercept, points, weights):
    """The paper's equations, term by term."""
    predictor = points @ loading + intercept
    total = 0.0
    for sign in (1, -1):
        likelihood = ndtr(sign * predictor)
        predictive = weights @ likelihood
        if name == "eap":
            at_estimate = ndtr(sign * (weights @ points @ loading + intercept))
            total += weights @ (at_estimate * (np.log(at_estimate) - log_ndtr(sign * predictor)))
        elif name == "max-pos":
            total += predictive * rel_entr(weights, weights * likelihood / predictive).sum()
        elif name == "mi":
            total += rel_entr(weights * likelihood, weights * predictive).sum()
        elif name == "mi by reweighting":
            future = weights * likelihood / (weights * likelihood).sum()
            total += predictive * (future @ (log_ndtr(sign * predictor) - np.log(predictive)))
        elif sign == 1:
            total += weights @ (likelihood - predictive) ** 2
    return total


@pytest.mark.parametrize("nuisance", ["keep", "drop"])
@pytest.mark.parametrize("name", ["eap", "max-pos", "mi", "mi by reweighting", "max-var"])
def test_the_papers_rules_follow_their_equations(bank, name, nuisance):
    grid = oracles.grid_posterior(bank, ITEMS, RESPONSES, SIZE)
    loadings = bank.loadings * ([1, 0] if nuisance == "drop" else 1)
    expected = [literal(name, loadings[item], bank.intercepts[item], *grid) for item in range(3, 14)]
    np.testing.assert_allclose(scores(name.split()[0], bank, [0], nuisance=nuisance), expected, rtol=0.01, atol=1e-4)


def test_marginalised_mi_is_the_information_about_the_target(bank):
    points, weights = oracles.grid_posterior(bank, ITEMS, RESPONSES, SIZE)
    marginal = weights.reshape(SIZE, SIZE).sum(axis=1)
    expected = []
    for chance in oracles.chances(bank, points).T[3:]:
        joints = [(weights * value).reshape(SIZE, SIZE).sum(axis=1) for value in (chance, 1 - chance)]
        expected.append(sum(rel_entr(joint, marginal * joint.sum()).sum() for joint in joints))
    np.testing.assert_allclose(scores("mi", bank, [0], nuisance="marginalize"), expected, rtol=0.05, atol=0.004)


@pytest.mark.parametrize("targets", [[0], [0, 1]])
def test_target_variance_follows_its_equation(bank, targets):
    points, weights = oracles.grid_posterior(bank, ITEMS, RESPONSES, SIZE)
    mean, cov = oracles.moments(points, weights)
    chances = oracles.chances(bank, points)[:, 3:]
    c = weights @ chances
    terms = [cov[k, k] ** 5 * ((weights * (points[:, k] - mean[k])) @ chances) ** 2 / (c * (1 - c)) for k in targets]
    np.testing.assert_allclose(
        scores("target-variance", bank, targets), sum(terms), rtol=0.02, atol=1e-3 * sum(terms).max()
    )


@pytest.mark.parametrize("targets", [[1], [0, 1]])
@pytest.mark.parametrize("name", ["d-optimal", "a-optimal"])
def test_fisher_rules_follow_their_equations(bank, name, targets):
    mean, cov = oracles.moments(*oracles.grid_posterior(bank, ITEMS, RESPONSES, SIZE))
    size = np.trace if name == "a-optimal" else lambda block: np.log(np.linalg.det(block))
    expected = []
    for loading, intercept in zip(bank.loadings[3:], bank.intercepts[3:], strict=True):
        z = loading @ mean + intercept
        information = stats.norm.pdf(z) ** 2 / (ndtr(z) * ndtr(-z)) * np.outer(loading, loading)
        block = np.ix_(targets, targets)
        expected.append(size(cov[block]) - size(np.linalg.inv(np.linalg.inv(cov) + information)[block]))
    np.testing.assert_allclose(scores(name, bank, targets), expected, rtol=0.02, atol=1e-4)


@pytest.mark.parametrize("name", BASELINES)
def test_rules_work_in_plain_evaluate_policy(name):
    for env in (Monitor(gym.make("CATEnv-v0", strict=True)), CATVecEnv(2, "pcat-cog", strict=True)):
        rewards, lengths = evaluate_policy(make_baseline(name, env), env, 2, return_episode_rewards=True)
        assert all(-reward in (length, length - 1) for reward, length in zip(rewards, lengths, strict=True))
    only = np.arange(41) == 17
    assert make_baseline(name, env).predict(env.reset(), action_masks=[only, only])[0].tolist() == [17, 17]


def test_random_first_items_are_uniform():
    env = CATVecEnv(3000, "pcat-cog")
    counts = np.bincount(make_baseline("random", env, seed=0).predict(env.reset(), deterministic=True)[0], minlength=41)
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "expected"),
    [("random", 39.5), ("max-var", 27.8), ("eap", 26.5), ("max-pos", 25.5), ("mi", 26.3), ("target-variance", 17.0)],
)
def test_lengths_agree_with_an_independent_prototype(name, expected):
    task = Task(max_items=50)
    lengths = play(make_baseline(name, task, seed=0), task, draw_sample(task, 300)).length
    assert lengths.mean() == pytest.approx(expected, abs=3 * stats.sem(lengths))
