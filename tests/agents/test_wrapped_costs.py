"""What a learner is given through wrappers, under costs and time limits."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize, unwrap_vec_normalize

from cat_gym import stops
from cat_gym.agents import CATVecEnv, normalize
from cat_gym.agents.training.envs import training_env
from cat_gym.wrappers import SteadyInfo
from cat_gym.wrapping import layers_of

SECONDS = np.linspace(10, 30, 24)
TASKS = {
    "passages": {"costs": SECONDS, "passages": [([0, 1, 2], 20.0)]},
    "budget": {"costs": SECONDS, "stop": stops.Budget(60)},
    "classification": {"stop": stops.Classification([0, 0], 0.99)},
    "minimums": {"content_limits": {"words": (3, None)}},
}


def unchanged(env):
    return gym.wrappers.TransformReward(env, lambda reward: reward)


def experience(env):
    """What a learner stores of each step, with the first allowed item given every time."""
    layers = layers_of(env)
    envs = training_env(layers, layers.limited_task(), 2)
    envs.seed(0)
    observation, steps = envs.reset(), []
    for _ in range(12):
        observation, rewards, dones, infos = envs.step(observation["action_mask"].argmax(axis=1))
        assert observation["history"].shape[1:] == envs.observation_space["history"].shape
        if (normaliser := unwrap_vec_normalize(envs)) is not None and not normaliser.norm_reward:
            np.testing.assert_array_equal(normaliser.get_original_reward(), rewards)
        ends = [(info["TimeLimit.truncated"], round(info["episode"]["r"], 2)) for info in np.array(infos)[dones]]
        steps.append((observation["action_mask"], observation.get("spent_share"), ends, rewards))
    return steps


@pytest.mark.parametrize("name", TASKS)
def test_a_wrapper_that_changes_nothing_gives_the_plain_envs_experience(name, small_bank):
    def make(maker=gym.make, *count, **limits):
        return maker("CATEnv-v0", *count, bank=small_bank, **TASKS[name], **{"max_items": 5, **limits})

    limited = {"max_items": 20, "max_episode_steps": 5}
    plain = experience(make())
    assert sum(len(step[2]) for step in plain) >= 4
    for env in [
        unchanged(make()),
        SteadyInfo(make()),
        unchanged(SteadyInfo(make())),
        make(gym.make_vec, 2, **limited),
        unchanged(make(**limited)),
        DummyVecEnv([lambda: unchanged(make(**limited))] * 2),
        gym.wrappers.vector.TransformReward(make(gym.make_vec, 2, **limited), lambda reward: reward),
        normalize(CATVecEnv(2, task=make().unwrapped.task), norm_reward=False),
        normalize(DummyVecEnv([lambda: make(**limited)] * 2), norm_reward=False),
    ]:
        for (*ours, rewards), (*expected, plain_rewards) in zip(experience(env), plain, strict=True):
            np.testing.assert_equal(ours, expected)
            np.testing.assert_allclose(rewards, plain_rewards, rtol=1e-5)


def test_normalised_rewards_are_not_scaled_again_and_the_users_normaliser_learns(small_bank):
    def make():
        return gym.make("CATEnv-v0", bank=small_bank, **TASKS["budget"], max_episode_steps=9)

    env = VecNormalize(DummyVecEnv([make] * 2), norm_obs=False, clip_reward=0.5)
    assert max(abs(step[3]).max() for step in experience(env)) == 0.5
    assert env.ret_rms.count > 20


def test_a_test_that_a_wrapper_cuts_short_is_still_bootstrapped(small_bank):
    class Impatient(gym.Wrapper):
        def step(self, action):
            observation, reward, terminated, _, info = super().step(action)
            return observation, reward, terminated, True, info

    env = Impatient(gym.make("CATEnv-v0", bank=small_bank, **TASKS["passages"]))
    assert all(truncated for step in experience(env) for truncated, _ in step[2])
