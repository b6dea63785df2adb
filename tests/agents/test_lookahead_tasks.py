"""The lookahead agent beyond the paper's task: other kinds of item, and minimums."""

import numpy as np
import oracles
import pytest
from kinds import bank_of
from scipy import stats

from cat_gym import Task
from cat_gym.agents import CATVecEnv, LookaheadPolicy, LookaheadPPO, load_agent
from cat_gym.agents.lookahead.columns import FINISH_CHANCE
from cat_gym.agents.lookahead.features import CandidateDescriber
from cat_gym.agents.lookahead.rollout import CandidateCollector
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample


def test_the_chances_of_each_score_and_of_finishing_match_brute_force():
    task, items, scores = Task(bank_of("mixed", 2, slope=1.2), [0], 0.45), [0, 3], [1, 0]
    observation = {key: value[None] for key, value in oracles.observe(task, items, scores).items()}
    describer = CandidateDescriber(task)
    states = describer.states(observation)
    features, chances = describer.candidates(observation, states)
    points, weights = oracles.grid_posterior(task.bank, items, scores, 121)
    checked = []
    for slot, item in enumerate(states.items[0]):
        branches = weights * np.exp(oracles.log_chances(task.bank, item, points)).T
        np.testing.assert_allclose(chances[0, slot, : len(branches)], branches.sum(axis=1), atol=0.005)
        variances = np.array([oracles.moments(points, branch / branch.sum())[1][0, 0] for branch in branches])
        if np.abs(variances / task.threshold - 1).min() > 0.03:
            checked.append(branches.sum(axis=1) @ (variances <= task.threshold))
            assert features[0, slot, FINISH_CHANCE] / 2 == pytest.approx(checked[-1], abs=0.01)
    assert np.ptp(checked) > 0.3


@pytest.mark.parametrize("limits", [None, {"a": (5, None), "b": (3, None)}])
def test_returns_are_unbiased_with_categories_and_with_content_minimums(limits):
    bank = bank_of("mixed", 1, slope=1.2, groups=["a", "b", "c", "c"] * 6)
    env = CATVecEnv(800, bank, max_items=12, content_limits=limits)
    model = LookaheadPPO("LookaheadPolicy", env, seed=0)
    collector, real = CandidateCollector(env, env.reset(), typical_length=10), np.zeros(800)
    for _ in range(12):
        real = np.where(real > 0, real, [info.get("length", 0) for info in collector.step(model.policy)[-1]])
    returns = collector.drain(gae_lambda=1.0)["return"][:800].numpy()
    assert real.min() >= (8 if limits else 1)
    assert returns.mean() == pytest.approx(real.mean(), abs=3 * stats.sem(real - returns))


@pytest.mark.parametrize(("kind", "factors"), [("guessing", 1), ("graded", 1), ("mixed", 3)])
def test_the_general_policy_serves_every_kind(kind, factors):
    task = Task(bank_of(kind, factors, 60, slope=1.2), threshold=0.12 * factors, strict=True)
    sample = draw_sample(task, 300)
    agents = load_agent("pretrained", task), make_baseline("target-variance", task)
    general, rule = (play(agent, task, sample).length.mean() for agent in agents)
    assert general < 1.05 * rule


def test_a_saved_policy_loads(tmp_path):
    env = CATVecEnv(4, bank_of("mixed", 2), reward=lambda step: -1.0)
    policy = LookaheadPPO("LookaheadPolicy", env, policy_kwargs={"width": 16}).policy
    policy.actor_output.weight.data.normal_()
    policy.save(tmp_path / "policy")
    observation = env.reset()
    np.testing.assert_array_equal(
        LookaheadPolicy.load(tmp_path / "policy").scores(observation), policy.scores(observation)
    )
