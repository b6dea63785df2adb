import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3.common.vec_env import DummyVecEnv

import cat_gym
from cat_gym.agents import CATVecEnv, normalize

VARIANTS = [
    {"max_items": 7, "threshold": 0.6},
    {"max_items": 4, "posterior": "sun", "points": 100},
    {"bank": "mcas-grade8", "max_items": 6, "exposure_cap": 0.3, "exposure_penalty": 1.0, "reward": "shaped"},
    {"bank": "mcas-grade8", "max_items": 5, "responses": np.random.default_rng(0).choice([0, 1, np.nan], (9, 58))},
]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("settings", VARIANTS)
def test_gymnasium_vector_env_equals_single_envs(settings, threads):
    cat_gym.set_num_threads(threads)
    count = 24 if settings is VARIANTS[0] else 3
    native = gym.make_vec("CATEnv-v0", num_envs=count, **settings)
    singles = gym.make_vec("CATEnv-v0", num_envs=count, vectorization_mode="sync", **settings)
    assert isinstance(native, cat_gym.CATVectorEnv)
    assert native.metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    np.testing.assert_equal(native.reset(seed=5), singles.reset(seed=5))
    rng, ends = np.random.default_rng(0), 0
    for _ in range(25):
        actions = rng.integers(50, size=count)
        step = native.step(actions)
        np.testing.assert_equal(step, singles.step(actions))
        assert step[0] in native.observation_space
        ends += step[2].sum() + step[3].sum()
    assert ends >= 2 * count


@pytest.mark.parametrize("settings", VARIANTS)
def test_sb3_vector_env_equals_single_envs(settings):
    native, singles = CATVecEnv(3, **settings), DummyVecEnv([lambda: gym.make("CATEnv-v0", **settings)] * 3)
    for env in (native, singles):
        env.seed(5)
    np.testing.assert_equal(native.reset(), dict(singles.reset()))
    rng, ends = np.random.default_rng(0), 0
    for _ in range(25):
        actions = rng.integers(50, size=3)
        ours, theirs = native.step(actions), singles.step(actions)
        for info in ours[3]:
            if episode := info.pop("episode", None):
                assert episode["l"] == info["length"]
                ends += 1
        np.testing.assert_equal(ours, (dict(theirs[0]), *theirs[1:]))
        np.testing.assert_array_equal(get_action_masks(native), get_action_masks(singles))
    assert ends >= 6
    assert is_masking_supported(native)


def test_partial_reset_leaves_the_other_envs():
    envs = gym.make_vec("CATEnv-v0", num_envs=2)
    envs.reset(seed=0)
    envs.step(np.array([1, 2]))
    observation, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert np.count_nonzero(observation["responses"], axis=1).tolist() == [0, 1]


def test_normalisation_leaves_the_mask_alone():
    env = normalize(CATVecEnv(4))
    env.reset()
    observation = env.step(np.arange(4))[0]
    np.testing.assert_array_equal(observation["action_mask"], 1 - np.eye(4, 150))
    assert observation["psi"].min() < 0


def test_sizes_at_and_past_the_limits():
    large = cat_gym.generate_bank(5000, 20)
    envs = gym.make_vec("CATEnv-v0", num_envs=2, bank=large)
    envs.reset(seed=0)
    observation = envs.step(np.array([100, 4999]))[0]
    assert observation in envs.observation_space
    assert np.all(np.trace(observation["posterior_cov"], axis1=1, axis2=2) < 19.9)
    with pytest.raises(ValueError, match="use fewer envs"):
        gym.make_vec("CATEnv-v0", num_envs=10_000, bank=large)
    with pytest.raises(ValueError, match="number of envs"):
        CATVecEnv(0)
