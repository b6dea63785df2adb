import gymnasium as gym
import numpy as np
import pytest
from kinds import bank_of
from oracles import grid_posterior, log_chances, moments

from cat_gym import CATEnv, Task
from cat_gym.features.outcomes import next_moments
from cat_gym.planning import outcomes, redrawn

BANK = bank_of("mixed", 2, 12)
SETTINGS = {"stop": ["precision=0.05", "classification=0,0:0.999", "budget=40"], "costs": np.arange(12) % 3 + 1}
SETTINGS |= {"passages": [([0, 1, 2], 2), ([3, 4, 5], 1)]}
GIVEN, SCORES = [0, 3, 4], [1, 0, 3]


def under_way(rest=0):
    env, answers = CATEnv(BANK, **SETTINGS), np.full(12, float(rest))
    answers[GIVEN] = SCORES
    env.reset(seed=rest, options={"responses": answers})
    return env, [env.step(item)[0] for item in GIVEN][-1]


def predicted(item):
    points, weights = grid_posterior(BANK, GIVEN, SCORES)
    return weights @ np.exp(log_chances(BANK, item, points))


def test_a_copy_knows_nothing_of_the_unseen_answers_and_leaves_the_env_alone():
    results = []
    for rest in (0, 1):
        env, observation = under_way(rest)
        twins = [redrawn(env, seed=7), redrawn(env.task, observation, seed=7)]
        results += [[twin.step(item)[0] for item in (5, 7, 10)][-1] for twin in twins]
        assert env.step(7)[0]["responses"][[5, 7]].tolist() == [0, 2 * rest - 1]
    for result in results[1:]:
        for key, values in result.items():
            np.testing.assert_array_equal(values, results[0][key])


def test_a_copys_answers_follow_the_posterior():
    env, rng = under_way()[0], np.random.default_rng(0)
    scores = [max(redrawn(env, seed=rng).step(7)[0]["responses"][7], 0) for _ in range(1_500)]
    np.testing.assert_allclose(np.bincount(scores, minlength=5) / 1_500, predicted(7), atol=0.04)


def test_a_copy_of_a_replayed_test_holds_nobodys_answers():
    env = gym.make("CATEnv-v0", bank=BANK, responses=np.eye(3, 12), fixed_length=1)
    env.reset(seed=0)
    twin = redrawn(env, seed=0)
    assert twin.task.population.answers is None
    assert "examinee" not in twin.step(0)[-1]
    twin.reset()
    assert "theta" in twin.step(0)[-1]


def test_outcomes_are_what_the_env_returns_with_the_chances_of_quadrature():
    env, observation = under_way()
    found = outcomes(env, [5, 7, 9])
    batched = outcomes(env.task, [[5, 7, 9]], {key: values[None] for key, values in observation.items()})
    np.testing.assert_allclose(batched.chances[0], found.chances, atol=1e-6)
    for place, item in enumerate([5, 7, 9]):
        truth = predicted(item)
        np.testing.assert_allclose(found.chances[place], np.pad(truth, (0, 5 - len(truth))), atol=3e-3)
        for score in (0, 1):
            after, reward, terminated, *_ = under_way(score)[0].step(item)
            assert (found.rewards[place, score], found.terminated[place, score]) == (reward, terminated)
            for key, values in after.items():
                np.testing.assert_array_equal(found.observations[key][place, score], values)
                np.testing.assert_array_equal(batched.observations[key][0, place, score], values)


def test_next_moments_match_quadrature():
    observation = under_way()[1]
    model, variance = Task(BANK, points=4096).model, np.diag(observation["posterior_cov"])[None]
    found = next_moments(model, observation["responses"][None], variance, np.array([[7, -1]]), [-0.2, -np.inf], True)
    assert not found.chances[0, 1].any()
    for score in np.flatnonzero(predicted(7) > 0.01):
        points, weights = grid_posterior(BANK, [*GIVEN, 7], [*SCORES, score], size=300)
        mean, cov = moments(points, weights)
        np.testing.assert_allclose(found.mean[0, 0, score], mean, atol=0.01)
        np.testing.assert_allclose(found.variance[0, 0, score], np.diag(cov), rtol=0.02)
        assert found.covariances[0, 0, score, 0] == pytest.approx(cov[1, 0], abs=0.01)
        assert found.pass_chance[0, 0, score] == pytest.approx(weights @ (points[:, 0] >= -0.2), abs=0.01)


def test_what_cannot_be_planned_on_is_refused():
    env, observation = under_way()
    for call, words in [
        (lambda: outcomes(env, [1]), "item 1 is masked"),
        (lambda: outcomes(env, [[7]]), "a list of items"),
        (lambda: outcomes(env, [12]), "outside"),
        (lambda: redrawn(env.task), "needs an observation"),
        (lambda: redrawn(Task(BANK), observation), "whole observation"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(gym.error.ResetNeeded):
        redrawn(CATEnv(BANK))


def test_a_reward_on_held_out_answers_is_not_replaced_by_another():
    env = CATEnv(BANK, responses=np.eye(12), held_out=0.25, reward="held-out", fixed_length=3)
    observation, _ = env.reset(seed=0)
    items = np.flatnonzero(observation["action_mask"])
    for plan in (lambda: outcomes(env, items), lambda: redrawn(env)):
        with pytest.raises(ValueError, match="cannot give a reward on held-out ones"):
            plan()
    assert outcomes(env.task.replace(responses=None), items, observation).chances.sum() == pytest.approx(9)
