"""What the two lookahead learners share: a user's parts, and what they stored in earlier releases."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from own_rules import Includes, RoughIfHigh, TwoRight, always_right
from scipy import stats

import cat_gym
from cat_gym import Task
from cat_gym.agents import CATVecEnv, LookaheadPPO, ValueLookahead, load_agent
from cat_gym.agents.lookahead.rollout import CandidateCollector
from cat_gym.agents.zips import load_zip
from cat_gym.baselines import BestRule, settings_for
from cat_gym.planning import exact_cost

FORMATS = Path(__file__).parents[1] / "data" / "formats"
PLAIN = Task(cat_gym.generate_bank(6, 1, "one-factor", seed=1), threshold=0.5, max_items=6)
CONSTRAINED = PLAIN.replace(constraints=[Includes(3)])


def test_release_2s_pickles_and_zips_score_as_they_did():
    observation, policies = pickle.loads((FORMATS / "v2" / "lookahead-policies.pickle").read_bytes()).values()
    policies.append((ValueLookahead.load(FORMATS / "v2" / "value-lookahead.zip").policy, policies[0][1]))
    for policy, scores in policies:
        for each in (policy, policy.for_task(cat_gym.registered_task("SolvedOneFactor"))):
            np.testing.assert_allclose(each.scores(observation), scores, atol=1e-3)


def test_weights_keep_their_rule_with_its_opener_or_without():
    task = cat_gym.registered_task("SolvedPassages")
    assert load_agent("pretrained", task).policy.describer.rule.settings == settings_for(task, "0.2.0")
    assert load_agent(FORMATS / "v3" / "value-lookahead.safetensors", task).policy.describer.rule.settings.opener == 7


@pytest.mark.parametrize(
    "task", [cat_gym.registered_task("SolvedPassages"), CONSTRAINED, PLAIN.replace(stop=RoughIfHigh(0.4))]
)
def test_an_untrained_value_policy_is_the_rule_of_its_whole_task(task):
    policy, observation = ValueLookahead("ValuePolicy", env := CATVecEnv(1, task=task)).policy, env.reset()
    allowed = observation["action_mask"] > 0
    np.testing.assert_allclose(policy.scores(observation)[allowed], BestRule(task).scores(observation)[allowed], 1e-6)


def test_values_approach_the_optimum_of_a_users_goal():
    task = Task(cat_gym.ItemBank([[2]] * 3 + [[0.5]] * 2, [-0.5, 0, 0.5, 2, 2]), stop=TwoRight(), max_items=5)
    optimum, rule = cat_gym.solve(task).expected_cost, exact_cost(BestRule(task), task)
    model = ValueLookahead("ValuePolicy", CATVecEnv(128, task=task), n_epochs=4, seed=0).learn(8_000)
    model.policy.trust.fill_(1)
    assert exact_cost(model.policy, task) - optimum < 0.25 * (rule - optimum)


def test_lookaheads_returns_are_unbiased_under_a_users_constraint():
    env = CATVecEnv(800, task=CONSTRAINED)
    model = LookaheadPPO("LookaheadPolicy", env, seed=0)
    collector, real = CandidateCollector(env, env.reset(), typical_length=4), np.zeros(800)
    for _ in range(6):
        real = np.where(real > 0, real, [info.get("length", 0) for info in collector.step(model.policy)[-1]])
    returns = collector.drain(gae_lambda=1.0)["return"][:800].numpy()
    assert returns.mean() == pytest.approx(real.mean(), abs=3 * stats.sem(real - returns))


@pytest.mark.parametrize("goal", [TwoRight(), RoughIfHigh(0.5)])
def test_lookahead_refuses_a_users_goal_by_name(goal):
    with pytest.raises(ValueError, match=f"cannot take the stop {type(goal).__name__};"):
        LookaheadPPO("LookaheadPolicy", CATVecEnv(1, task=PLAIN.replace(stop=goal))).learn(1)


@pytest.mark.parametrize("algorithm", [LookaheadPPO, ValueLookahead])
def test_a_saved_learner_gets_its_parts_again_or_names_them(algorithm, tmp_path):
    model = algorithm("MultiInputPolicy", CATVecEnv(4, task=PLAIN), seed=0)
    model.set_env(env := CATVecEnv(4, task=CONSTRAINED.replace(people=always_right)))
    model.learn(64).save(path := tmp_path / "model.zip")
    assert (model._last_obs["responses"] >= 0).all()
    model.policy.save(tmp_path / "policy")
    for lacking in (None, CATVecEnv(4, task=PLAIN)):
        with pytest.raises(ValueError, match="trained with the constraint Includes"):
            algorithm.load(path, lacking)
    loaded = [algorithm.load(path, env).policy, type(model.policy).load(tmp_path / "policy")]
    for policy in (*loaded, load_zip(str(path), CONSTRAINED.replace(max_items=50)).policy):
        assert list(policy.describer.task.own_parts) == ["the constraint Includes"]
        assert exact_cost(policy, CONSTRAINED) == exact_cost(model.policy, CONSTRAINED)
