"""Other RL libraries, each the real one. `make examples` installs those that `make test` lacks."""

import importlib.util
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import ROOT
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import cat_gym
from cat_gym.agents import MaskedMlpPolicy, PolicyAgent
from cat_gym.wrappers import BoolMask, SteadyInfo

pytestmark = pytest.mark.filterwarnings("ignore")
SHORT = {"bank": "pcat-cog", "threshold": 0.6, "max_items": 7, "strict": True}  # a masked item raises


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    for name in ("HF_HUB_OFFLINE", "HF_HUB_DISABLE_TELEMETRY", "TPU_SKIP_MDS_QUERY"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    monkeypatch.chdir(tmp_path)


def library(name):
    if importlib.util.find_spec(name.partition(".")[0]) is None:  # one that is there but cannot be imported fails
        pytest.skip("`make examples` installs this library")
    return importlib.import_module(name)


@pytest.mark.parametrize(
    ("name", "needs", "arguments", "printed"),
    [
        ("flat_ppo", "torch", [], "with 0 wasted steps"),
        ("flat_ppo", "torch", ["cat_gym/SolvedPassagesFlat-v0"], "with 0 wasted steps"),
        ("torchrl_ppo", "torchrl", [], "mean length"),
        ("minari_dataset", "minari", [], "40 items, 2 factors"),
    ],
)
def test_example_runs(name, needs, arguments, printed, monkeypatch, capsys):
    library(needs)
    monkeypatch.setattr(sys, "argv", [name, "500", *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert printed in output
    assert "nan" not in output


@pytest.mark.parametrize(
    ("entry", "env_id"), [("ppo", "CATEnv-v0"), ("ppo", "CATEnvFlat-v0"), ("ppo_shared_head", "CATEnv-v0")]
)
def test_the_zoo_trains_evaluates_and_replays_our_entries(entry, env_id, monkeypatch, capsys):
    train, enjoy = library("rl_zoo3.train").train, library("rl_zoo3.enjoy").enjoy
    shared = f"--algo ppo --env {env_id} --gym-packages cat_gym -f logs --seed 0".split()
    settings = ["--env-kwargs", *(f"{name}:{value!r}" for name, value in SHORT.items())]
    small = ["-n", "256", "--eval-freq", "128", "--hyperparams", "n_envs:4", "n_steps:32", "batch_size:64"]
    file = ROOT / "examples" / "rl_zoo" / f"{entry}.yml"
    monkeypatch.setattr(sys, "argv", ["train", *shared, *settings, *small, "--conf-file", str(file)])
    train()
    assert Path(f"logs/ppo/{env_id}_1/best_model.zip").exists()
    assert Path(f"logs/ppo/{env_id}_1/{env_id}/vecnormalize.pkl").exists() == (entry == "ppo")
    monkeypatch.setattr(sys, "argv", ["enjoy", *shared, "--no-render", "-n", "40"])
    enjoy()
    assert "Mean episode length" in capsys.readouterr().out


@pytest.mark.parametrize("wrap", [lambda envs: envs, VecNormalize])
def test_the_flat_policy_never_gives_a_masked_item(wrap):
    settings = {**SHORT, "threshold": 0.01, "max_items": 41}
    envs = wrap(DummyVecEnv([lambda: gym.make("CATEnvFlat-v0", **settings)] * 2))
    model = PPO(MaskedMlpPolicy, envs, n_steps=90, batch_size=90, n_epochs=1, seed=0).learn(180)
    model.save("model")
    observation = envs.reset()
    chances = PPO.load("model").policy.get_distribution(torch.as_tensor(observation)).distribution.probs
    assert chances.min() > 0.01  # and hides no allowed one
    with pytest.raises(ValueError, match="FlatObservation"):
        PPO(MaskedMlpPolicy, gym.make("CATEnv-v0"))


def test_a_recurrent_flat_policy_is_masked_and_keeps_its_memory():
    env = gym.make("CATEnvFlat-v0", **SHORT)
    model = RecurrentPPO("MlpLstmPolicy", env, n_steps=8, policy_kwargs={"lstm_hidden_size": 8}, seed=0)
    agent, observation, state = PolicyAgent(model.policy), env.reset(seed=0)[0], None
    for _ in range(2):
        expected = model.predict(observation, state, deterministic=True)[1]
        action, state = agent.predict(observation, state)
        np.testing.assert_allclose(state, expected, atol=1e-6)
        observation = env.step(action)[0]


@pytest.mark.parametrize("mode", [None, "Disabled"])
def test_torchrl_samples_allowed_items_and_sees_the_envs_own_tests(mode):
    envs = library("torchrl.envs")
    if mode is None:
        env = envs.GymWrapper(BoolMask(gym.make("CATEnv-v0", **SHORT)), categorical_action_encoding=True)
    else:
        native = gym.make_vec("CATEnv-v0", 3, autoreset_mode=mode, **SHORT)
        cast = envs.DTypeCastTransform(torch.int8, torch.bool, in_keys=["action_mask"], in_keys_inv=[])
        env = envs.GymWrapper(native, categorical_action_encoding=True).append_transform(cast)
    env = env.append_transform(envs.ActionMask())
    envs.check_env_specs(env)
    env.set_seed(4)
    rollout = env.rollout(30, break_when_any_done=False).reshape(-1, 30)
    assert rollout["next", "done"].sum(dim=1).min() >= 4
    given = rollout["next", "responses"].count_nonzero(dim=-1)
    assert (given[:, 1:] == 1 + given[:, :-1] * ~rollout["next", "done"][:, :-1, 0]).all()
    assert (rollout["action_mask"] == (rollout["responses"] == 0)).all()


def test_minari_records_infos_and_recovers_an_env_of_a_bank_object(small_bank):
    minari = library("minari")
    settings = {"costs": np.linspace(1, 2, 24), "stop": cat_gym.stops.Classification([0, 0], 0.9)}
    env = minari.DataCollector(SteadyInfo(gym.make("CATEnv-v0", bank=small_bank, **settings)), record_infos=True)
    for seed in range(3):
        env.reset(seed=seed, options={"minari_autoseed": False} if seed else None)
        for item in range(24):
            if any(env.step(item)[2:4]):
                break
    env.create_dataset("cat/small-v0")
    dataset = minari.load_dataset("cat/small-v0")
    again = dataset.recover_environment()
    assert (dataset.total_episodes, again.unwrapped.bank.fingerprint) == (3, small_bank.fingerprint)
    for seed, episode in enumerate(dataset):
        again.reset(seed=seed)
        observation, *_, info = [again.step(action) for action in episode.actions][-1]
        np.testing.assert_equal({key: values[-1] for key, values in episode.observations.items()}, observation)
        np.testing.assert_equal({key: values[-1] for key, values in episode.infos.items()}, info)
        assert info["cost"] > 0
