import numpy as np
import pytest

from cat_gym import Task
from cat_gym.agents import CATVecEnv, MaskedDoubleDQN, PolicyAgent
from cat_gym.agents.registry import build_model, find_recipe
from cat_gym.baselines import make_baseline


class OwnDQN(MaskedDoubleDQN):
    pass


@pytest.mark.parametrize(
    ("algo", "policy", "options", "rule"),
    [
        ("dqn", None, {}, "target-variance"),
        (OwnDQN, None, {}, "target-variance"),
        ("dqn-paper", "ShortlistPolicy", {}, "target-variance"),
        ("lookahead", None, {}, "target-variance"),
        ("value-lookahead", None, {}, "best-rule"),
        ("dqn", None, {"policy_kwargs": {"inputs": ["history", "psi"]}}, None),
        ("dqn-paper", None, {}, None),
        ("maskable-ppo", None, {}, None),
        ("sb3_contrib:QRDQN", None, {}, None),
    ],
)
def test_a_recipe_names_the_rule_that_its_untrained_agent_follows(algo, policy, options, rule):
    recipe, env = find_recipe(algo, policy), CATVecEnv(8, task=Task("pcat-cog"))
    assert recipe.with_options(options).starts_from == rule
    model = build_model(recipe, env, options, 0)
    env.seed(0)
    env.reset()
    for first in (0, 8, 16):
        observation = env.step(first + np.arange(8))[0]
    chosen, ruled = (
        agent.predict(observation, deterministic=True)[0]
        for agent in (PolicyAgent(model.policy), make_baseline(rule or "target-variance", env.task))
    )
    assert np.array_equal(chosen, ruled) == (rule is not None)


def test_a_light_network_that_reads_gain_does_not_start_from_nothing():
    assert find_recipe("dqn", "LightPolicy").starts_from == "summed gain"
    assert find_recipe("dqn").with_options({"policy_kwargs": {"inputs": ["gain"]}}).starts_from == "summed gain"
