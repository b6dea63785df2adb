"""Stable-Baselines3's own callbacks in a run, and settings that would spoil one without a word."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback

from cat_gym import Task
from cat_gym.agents import CATVecEnv, LookaheadPPO, MaskedDoubleDQN, TrainingSettings, ValueLookahead, normalize, train

SOON = {"learning_starts": 8, "batch_size": 8, "buffer_size": 100}


def run(env, folder, algo, callback=None, **more):
    settings = TrainingSettings(algo, steps=48, envs=4, validation_examinees=2, **more)
    return train(env, folder, settings, callback=callback, progress_bar=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("algo", "kind", "options"),
    [
        ("dqn", MaskedDoubleDQN, SOON),
        ("sb3-dqn", DQN, SOON),
        ("maskable-ppo", MaskablePPO, {"n_steps": 4}),
        ("lookahead", LookaheadPPO, {}),
        ("value-lookahead", ValueLookahead, {}),
    ],
)
def test_a_callback_saves_a_zip_that_loads_and_learns_on(algo, kind, options, small_bank, tmp_path):
    task, saver, then = Task(small_bank, max_items=6), CheckpointCallback(10, tmp_path), {}

    def keep_weights(*_):
        if saver.n_calls == 10:
            then.update({name: value.clone() for name, value in saver.model.policy.state_dict().items()})

    assert run(task, tmp_path / "run", algo, [saver, keep_weights], options=options).steps == 48
    model = kind.load(tmp_path / "rl_model_40_steps.zip", CATVecEnv(4, task=task))
    assert all(torch.equal(value, then[name]) for name, value in model.policy.state_dict().items())
    assert 0 < model.learning_rate < 0.01
    assert model.learn(16, reset_num_timesteps=False).num_timesteps >= 56


def test_an_evaluation_callback_gets_the_normalisers_statistics(small_bank, tmp_path):
    env, other = (normalize(CATVecEnv(count, small_bank, max_items=4, costs=np.ones(24))) for count in (4, 1))
    other.training = False
    run(env, tmp_path, "sb3-a2c", EvalCallback(other, eval_freq=10, n_eval_episodes=1, verbose=0))
    assert other.obs_rms["psi"].count == pytest.approx(44, abs=0.01)


def test_a_zip_from_a_run_with_costs_refers_to_nothing_of_the_run(small_bank, tmp_path):
    task = Task(small_bank, max_items=6, costs=np.full(24, 2))
    run(task, tmp_path / "run", "sb3-dqn", CheckpointCallback(10, tmp_path), options=SOON)
    env = CATVecEnv(4, task=task)
    model = DQN.load(tmp_path / "rl_model_40_steps.zip", env)
    assert model.get_env() is env
    assert model.learning_rate == pytest.approx(1e-3 * (1 - 36 / 48))


def test_only_false_ends_a_run(small_bank, tmp_path):
    class Silent(BaseCallback):
        def _on_step(self):
            pass

    assert run(Task(small_bank), tmp_path / "a", "sb3-a2c", Silent()).steps == 48
    with pytest.warns(UserWarning, match="nothing was learned: the run ended after 4 steps"):
        run(Task(small_bank), tmp_path / "b", "dqn", lambda *_: np.False_)


def test_settings_that_would_spoil_a_run_are_refused_before_it_begins(cli):
    for arguments, cause in [
        ("--set double=no", "double must be true or false"),
        ("--set control_variate=off", "control_variate must be true or false"),
        ("--algo ppo --set normalize_advantage=no", "normalize_advantage must be true or false"),
        ("--algo ppo --set gamma=2", "gamma"),
        ("--algo ppo --set n_epochs=0", "n_epochs"),
        ("--set exploration_final_eps=5", "exploration_final_eps"),
        ("--set max_grad_norm=-1", "max_grad_norm"),
        ("--set gradient_steps=0", "gradient_steps"),
        ("--algo ppo --policy MlpPolicy", "needs a flat observation"),
        ("--algo sb3-dqn --policy cat_gym.agents:LightPolicy", "LightPolicy is not a policy of DQN"),
    ]:
        assert cause in cli(f"train --bank pcat-cog --steps 8 --envs 8 --out run {arguments}", 1)
    assert not Path("run").exists()
