"""Gymnasium's own options, wrappers and ways of storing an env."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import cat_gym
from cat_gym import stops, wrappers
from cat_gym.baselines import make_baseline
from cat_gym.episode.reasons import REASONS

SHORT = {"bank": "pcat-cog", "threshold": 0.6, "max_items": 7}
PASSAGES = {"costs": np.linspace(1, 3, 24), "passages": [([0, 1, 2], 4.0)]}


def finish(env, **reset):
    """The infos of one test, from the reset's on."""
    infos, ended = [env.reset(**reset)[1]], False
    while not ended:
        *_, terminated, truncated, info = env.step(int(env.unwrapped.action_masks().argmax()))
        infos.append(info)
        ended = terminated or truncated
    return infos


@pytest.mark.parametrize("limit", [None, 1, 4, 7])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_autoreset_modes_and_time_limits_equal_gymnasiums_own(mode, limit):
    native = gym.make_vec("CATEnv-v0", 4, autoreset_mode=mode.value, max_episode_steps=limit, **SHORT)
    loop = gym.make_vec("CATEnv-v0", 4, "sync", {"autoreset_mode": mode}, max_episode_steps=limit, **SHORT)
    assert native.autoreset_mode is native.metadata["autoreset_mode"] is mode
    np.testing.assert_equal(native.reset(seed=5), loop.reset(seed=5))
    ends = 0
    for actions in np.random.default_rng(0).integers(12, size=(20, 4)):
        ours, theirs = native.step(actions), loop.step(actions)
        for step in (ours, theirs):
            step[4]["final_obs"] = list(step[4].get("final_obs", ()))
        np.testing.assert_equal(ours, theirs)
        ends += (ended := ours[2] | ours[3]).sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
                native.step(actions)
            np.testing.assert_equal(*(envs.reset(options={"reset_mask": ended}) for envs in (native, loop)))
    assert ends >= 8
    assert cat_gym.CATVectorEnv.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def test_a_vector_envs_options_are_checked_and_its_time_limit_reaches_a_comparison():
    for name, value in [("autoreset_mode", "never"), ("max_episode_steps", 0)]:
        with pytest.raises(ValueError, match=name):
            gym.make_vec("CATEnv-v0", **{name: value})
    envs = gym.make_vec("CATEnv-v0", 2, max_episode_steps=3)
    result = cat_gym.compare({"mi": make_baseline("mi", envs)}, envs, examinees=4, curve_examinees=0)
    assert result.lengths["mi"].tolist() == [3] * 4


@pytest.mark.parametrize("clone", [lambda env: env, copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_sampling_takes_the_envs_own_masks(clone):
    env, stock = clone(gym.make("CATEnv-v0", **SHORT)), gym.spaces.Discrete(41, seed=1)
    assert type(env.action_space) is gym.spaces.Discrete
    env.reset(seed=0, options={"responses": [1, 0, 1] + [np.nan] * 38})
    env.action_space.seed(1)
    mask = env.unwrapped.action_masks()
    assert mask.dtype == bool
    for given in [mask, mask.astype(np.int8)] * 5:
        assert env.action_space.sample(mask=given) == stock.sample(mask=mask.astype(np.int8)) < 3
    envs = clone(gym.make_vec("CATEnv-v0", 3, bank="pcat-cog", fixed_length=41, strict=True))
    envs.reset(seed=0)
    for _ in range(41):
        terminated = envs.step(envs.action_space.sample(mask=envs.action_masks()))[2]
    assert terminated.all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", wrappers.__all__)
def test_a_wrapped_env_is_sound_and_goes_on_after_pickling(name):
    env = getattr(wrappers, name)(gym.make("CATEnv-v0", **SHORT))
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.step(3)
    twin = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal((twin.step(4), twin.reset()), (env.step(4), env.reset()))
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).observation_space == env.observation_space


def test_the_flat_id_is_the_flattened_env():
    flat, wrapped = gym.make("CATEnvFlat-v0", **SHORT), wrappers.FlatObservation(gym.make("CATEnv-v0", **SHORT))
    first = wrapped.reset(seed=0)[0]
    np.testing.assert_equal(flat.reset(seed=0)[0], first)
    np.testing.assert_equal(wrappers.FlatObservation(flat).reset(seed=0)[0], first)
    np.testing.assert_equal(gym.make_vec("CATEnvFlat-v0", 2, **SHORT).reset(seed=0)[0][0], first)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"stop": stops.Classification([0, 0], 0.8), "exposure_cap": 0.5},
        {"stop": stops.Budget(9), **PASSAGES},
        {"stop": stops.SmallGain(0.1)},
        {"fixed_length": 2},
        {"max_items": 1},
        {"responses": np.eye(3, 24)},
        {"responses": [[1] + [np.nan] * 23]},
    ],
)
def test_steady_info_keeps_its_keys_and_loses_nothing(small_bank, settings):
    last = finish(gym.make("CATEnv-v0", bank=small_bank, **settings), seed=0)[-1]
    env = wrappers.SteadyInfo(gym.make("CATEnv-v0", bank=small_bank, **settings))
    *earlier, steady = finish(env, seed=0)
    for info in earlier:
        assert info["reason_code"] == -1
        assert not np.any(info.get("theta", 0))
    for info in [*earlier, *finish(env, options={"theta": [0, 1]}), *finish(env, options={"responses": [1] * 24})]:
        assert {key: type(value) for key, value in info.items()} == {key: type(value) for key, value in steady.items()}
    assert REASONS[steady.pop("reason_code")] == last.pop("reason")
    np.testing.assert_equal(steady, last)


def test_an_env_made_from_objects_comes_back_from_its_json(small_bank):
    graded = small_bank.replace(intercepts=[[1.0, -1.0]] + [[0.0]] * 23, link="logit", lower=[0] + [0.2] * 23)
    timed = cat_gym.Task(small_bank, [1], stop=[stops.Budget(9), stops.Precision(1 / 3)], strict=True, **PASSAGES)
    for arguments in ({"bank": small_bank, "fixed_length": 4}, {"bank": graded}, {"task": timed, "min_items": 2}):
        env = wrappers.FlatObservation(gym.make("CATEnv-v0", max_episode_steps=9, **arguments))
        assert type(env.spec.kwargs.get("bank", graded)) is cat_gym.ItemBank
        back = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert back.unwrapped.task.describe(complete=True) == env.unwrapped.task.describe(complete=True)
        assert (back.spec.max_episode_steps, back.observation_space) == (9, env.observation_space)
        np.testing.assert_equal(finish(back, seed=1), finish(env, seed=1))
    for arguments in ({"responses": np.eye(3, 24)}, {"reward": cat_gym.ShapedReward(0.5)}):
        with pytest.raises(TypeError, match="cannot be written as JSON"):
            gym.make("CATEnv-v0", bank=small_bank, **arguments).spec.to_json()


@pytest.mark.parametrize("options", [{}, {"vectorization_mode": "sync", "wrappers": [wrappers.SteadyInfo]}])
def test_numpy_to_torch_gets_past_the_end_of_a_test(options):
    pytest.importorskip("array_api_compat", reason="`make examples` installs it")
    import torch

    plain = gym.make_vec("CATEnv-v0", 3, **SHORT)
    envs = gym.wrappers.vector.NumpyToTorch(gym.make_vec("CATEnv-v0", 3, **options, **SHORT))
    plain.reset(seed=0)
    envs.reset(seed=0)
    ends = 0
    for item in range(20):
        expected, info = plain.step(np.full(3, item))[4], envs.step(torch.full((3,), item))[4]
        for row in np.flatnonzero(expected.get("_reason", ())):
            assert REASONS[info["reason_code" if options else "reason"][row]] == expected["reason"][row]
            assert info["theta"][row].tolist() == expected["theta"][row].tolist()
            ends += 1
    assert ends >= 6
