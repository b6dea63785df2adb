"""What Stable-Baselines3 documents of `BaseAlgorithm` and its callbacks: each habit works, or is refused by name."""

import io
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CheckpointCallback,
    EvalCallback,
    StopTrainingOnMaxEpisodes,
)
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

import cat_gym
from cat_gym import Task
from cat_gym.agents import (
    ALGORITHMS,
    BankPlanner,
    CATVecEnv,
    EvolutionStrategy,
    LookaheadPPO,
    MaskedDoubleDQN,
    ValueLookahead,
)
from cat_gym.agents.registry import RECIPES

BANK = cat_gym.generate_bank(14, 2, seed=2)
TASK = Task(BANK, [0], 0.4, 6)
EVEN = np.arange(14) % 2 == 0
_DQN = {"learning_starts": 8, "batch_size": 8, "buffer_size": 64, "train_freq": 1, "target_update_interval": 8}


class Algorithm(NamedTuple):
    kind: type
    policy: str
    options: dict

    def __call__(self, env=None, **options):
        env = CATVecEnv(2, task=TASK) if env is None else env
        return self.kind(self.policy, env, **{"seed": 0, "device": "cpu", **self.options, **options})

    @property
    def is_dqn(self):
        return self.kind is MaskedDoubleDQN


OURS = {
    "deep-sets-dqn": Algorithm(MaskedDoubleDQN, "DeepSetsPolicy", _DQN),
    "dqn": Algorithm(MaskedDoubleDQN, "ShortlistPolicy", _DQN),
    "light": Algorithm(MaskedDoubleDQN, "LightPolicy", _DQN),
    "dqn-paper": Algorithm(MaskedDoubleDQN, "PaperPolicy", {**_DQN, "policy_kwargs": {"width": 8}}),
    "attention-dqn": Algorithm(MaskedDoubleDQN, "AttentionPolicy", _DQN),
    "planner": Algorithm(BankPlanner, "PlannerPolicy", {"n_steps": 4, "n_epochs": 1, "policy_kwargs": {"width": 8}}),
    "evolution": Algorithm(EvolutionStrategy, "LinearPolicy", {"n_steps": 2}),
    "lookahead": Algorithm(LookaheadPPO, "LookaheadPolicy", {"n_steps": 4, "stop_penalty": 0.1}),
    "value-lookahead": Algorithm(ValueLookahead, "ValuePolicy", {"n_steps": 4, "n_epochs": 1, "batch_size": 8}),
}


@pytest.fixture(params=OURS)
def make(request):
    return OURS[request.param]


def weights(model):
    return torch.cat([value.flatten().float() for value in model.get_parameters()["policy"].values()])


def first_observations():
    envs = CATVecEnv(3, task=TASK)
    envs.seed(0), envs.reset()
    return envs.step(np.arange(3))[0]


class Spy(BaseCallback):
    def __init__(self, stop_at=None):
        super().__init__()
        self.events, self.steps, self.stop_at = [], [], stop_at

    def _on_training_start(self):
        self.events.append("start")

    def _on_rollout_start(self):
        self.events.append("rollout")

    def _on_rollout_end(self):
        self.events.append("rollout end")

    def _on_training_end(self):
        self.events.append("end")

    def _on_step(self):
        self.steps.append({key: self.locals[key] for key in ("actions", "new_obs", "rewards", "dones", "infos")})
        return self.num_timesteps != self.stop_at

    @property
    def actions(self):
        return np.concatenate([step["actions"] for step in self.steps])


def test_every_algorithm_of_ours_is_here():
    ours = {(recipe.algorithm, recipe.policy) for recipe in map(RECIPES.get, ALGORITHMS)}
    assert {pair for pair in ours if pair[0].__module__.startswith("cat_gym")} <= {each[:2] for each in OURS.values()}


def test_learn_counts_steps_and_a_seed_repeats_it(make):
    start, model = weights(make()), make()
    assert model.learn(24, progress_bar=True) is model and model.num_timesteps == 24
    assert not torch.equal(weights(model), start)
    assert torch.equal(weights(model), weights(make().learn(24)))
    assert not torch.equal(weights(model), weights(make(seed=1).learn(24)))
    assert model.learn(8, reset_num_timesteps=False).num_timesteps == 32
    assert model.learn(8).num_timesteps == 8


def test_set_random_seed_decides_all_that_follows(make):
    def actions(first_seed, second_seed):
        model, spy = make(seed=first_seed), Spy()
        model.set_parameters(start)
        model.set_random_seed(second_seed)
        model.learn(24, spy)
        return spy.actions.tolist()

    start = make().get_parameters()
    assert actions(1, 7) == actions(2, 7) != actions(1, 8)


def test_predict_takes_one_or_many_and_evaluate_policy_runs(make):
    model, batch = make(), first_observations()
    actions, state = model.predict(batch, deterministic=True)
    one = model.predict({key: value[1] for key, value in batch.items()}, deterministic=True)[0]
    assert (actions.shape, np.shape(one), state) == ((3,), (), None) and one == actions[1]
    assert all(batch["action_mask"][np.arange(3), model.predict(batch)[0]].all() for _ in range(10))
    assert -6 <= evaluate_policy(model, Monitor(cat_gym.CATEnv(task=TASK)), 2)[0] <= 0


def test_save_and_load_in_every_documented_way(make, tmp_path):
    model, batch, file = make().learn(24), first_observations(), io.BytesIO()
    model.note, model.secret = "kept", "dropped"
    model.save(file, exclude=["secret"]), model.save(tmp_path / "model"), model.policy.save(tmp_path / "policy")
    loaded = make.kind.load(tmp_path / "model")
    assert (loaded.note, loaded.num_timesteps) == ("kept", 24) and not hasattr(make.kind.load(file), "secret")
    for policy in (loaded.policy, type(model.policy).load(tmp_path / "policy")):
        np.testing.assert_array_equal(policy.scores(batch), model.policy.scores(batch))
    with pytest.raises(AssertionError, match=r"env"):
        loaded.learn(8)
    more = make.kind.load(tmp_path / "model", CATVecEnv(4, task=TASK), custom_objects={"learning_rate": 0.0})
    before = [parameter.clone() for parameter in more.policy.optimizer.param_groups[0]["params"]]
    assert more.learn(16, reset_num_timesteps=False).num_timesteps == 40
    assert all(map(torch.equal, before, more.policy.optimizer.param_groups[0]["params"]))
    fresh = make(seed=5)
    fresh.set_parameters(str(tmp_path / "model"))
    assert torch.equal(weights(fresh), weights(model))


def test_set_env_moves_all_of_the_model_to_the_new_task(make):
    other = TASK.replace(targets=[1], threshold=0.3)
    moved, made = make(), make(CATVecEnv(2, task=other))
    moved.set_env(CATVecEnv(2, task=other))
    for model in (moved, made):
        model.set_random_seed(3)
        model.learn(24)
    assert cat_gym.episode.task.task_of(moved.get_env()) is other
    np.testing.assert_array_equal(*(model.policy.scores(first_observations()) for model in (moved, made)))
    with pytest.raises(ValueError, match="spaces do not match"):
        moved.set_env(CATVecEnv(2, "pcat-cog"))


def test_a_changed_setting_takes_effect_or_is_refused(make, tmp_path):
    for name, value in {"gamma": 0.5, "batch_size": 4, "n_steps": 2}.items():
        if name == "batch_size":  # for these two, the envs make the batch
            name, value = {BankPlanner: ("candidates", 2), EvolutionStrategy: ("spread", 1)}.get(
                make.kind, (name, value)
            )
        changed = make()
        setattr(changed, name, value)
        if name == "gamma" and not make.is_dqn:
            with pytest.raises(ValueError, match="no setting gamma"):
                changed.learn(24)
            continue
        assert torch.equal(weights(changed.learn(24)), weights(make(**{name: value}).learn(24))), name
    make().save(tmp_path / "model")
    for name in ("exploration_fraction", "tau"):
        with pytest.raises(ValueError, match=f"no setting {name}"):
            make.kind.load(tmp_path / "model", **{name: 0.5})
    with pytest.raises(TypeError, match="exploration_fraction"):
        make(exploration_fraction=0.5)


def test_callbacks_get_their_events_and_locals_and_can_stop(make):
    model, spy = make(), Spy(stop_at=10)
    model.learn(100, spy)
    assert model.num_timesteps == 10 and spy.events[:2] == ["start", "rollout"] and spy.events[-1] == "end"
    assert "rollout end" in spy.events and spy.locals["total_timesteps"] == 100 and spy.locals["self"] is model
    first = spy.steps[0]
    assert first["new_obs"]["responses"][[0, 1], first["actions"]].all() and len(first["infos"]) == 2
    model.learn(8, spy := Spy(), reset_num_timesteps=False)
    assert not any(info["masked_action"] for step in spy.steps for info in step["infos"])


def test_the_stock_callbacks(make, tmp_path):
    evaluation = EvalCallback(CATVecEnv(1, task=TASK), None, None, 2, 4, best_model_save_path=tmp_path, verbose=0)
    model = make().learn(1_000, [evaluation, CheckpointCallback(4, tmp_path), StopTrainingOnMaxEpisodes(3)])
    assert model.num_timesteps < 60 and np.isfinite(evaluation.best_mean_reward)
    assert make.kind.load(tmp_path / "rl_model_8_steps").num_timesteps == 8
    assert make.kind.load(tmp_path / "best_model").n_steps == model.n_steps


def test_the_usual_logs(make, tmp_path):
    class Keys(KVWriter, set):
        def write(self, key_values, key_excluded, step=0):
            self.update(key_values)

    model = make(Monitor(cat_gym.CATEnv(task=TASK)))
    model.set_logger(Logger(None, [keys := Keys()]))
    model.learn(40, log_interval=1)
    wanted = {"rollout/ep_len_mean", "rollout/ep_rew_mean", "rollout/success_rate", "train/loss", "train/n_updates"}
    assert wanted | {"time/fps", "time/total_timesteps", "train/learning_rate"} <= keys
    make(tensorboard_log=str(tmp_path)).learn(16, tb_log_name="mine")
    assert list(tmp_path.glob("mine_1/events.*"))


def test_a_schedule_gets_the_share_that_is_left(make):
    shares = []
    make(learning_rate=lambda share: shares.append(share) or 1e-3).learn(32)
    assert shares[0] == 1 and shares[-1] == 0 and shares == sorted(shares, reverse=True) and len(set(shares)) > 2


def test_an_env_may_be_an_id_or_normalise_its_rewards(make):
    assert make("cat_gym/SolvedOneFactor-v0").learn(8).num_timesteps == 8
    env = VecNormalize(CATVecEnv(2, task=TASK), norm_obs=False)
    assert make(env).learn(24).get_vec_normalize_env() is env


def test_an_action_masker_is_honoured_or_refused(make):
    model, spy = make(ActionMasker(cat_gym.CATEnv(task=TASK), lambda env: env.action_masks() & EVEN)), Spy()
    if not make.is_dqn:
        with pytest.raises(ValueError, match="mask of ActionMasker"):
            model.learn(24)
        return
    model.learn(24, spy)
    assert EVEN[spy.actions].all()


def test_an_observation_without_its_keys_is_refused(make):
    with pytest.raises(ValueError, match="observation"):
        make(gym.wrappers.FilterObservation(cat_gym.CATEnv(task=TASK), ["action_mask", "psi"])).learn(8)


def test_torch_compile_changes_nothing(make, tmp_path):
    model = make()
    if make.is_dqn:
        model.q_net = torch.compile(model.q_net, backend=lambda graph, _: graph)
    else:
        model.policy = torch.compile(model.policy, backend="eager")
    with torch.compiler.set_stance("force_eager"):  # compiling takes seconds, and it is the wrapping that matters
        model.learn(24).save(tmp_path / "model")
    torch.testing.assert_close(weights(make.kind.load(tmp_path / "model")), weights(make().learn(24)))


def test_nothing_is_bootstrapped_after_a_whole_cost():
    for reward, bootstraps in (("cost", False), ("paper", True)):
        task = TASK.replace(threshold=0.01, reward=reward)
        for env in (CATVecEnv(1, task=task), cat_gym.CATEnv(task=task)):
            buffer = OURS["light"](env).learn(12).replay_buffer
            assert (buffer.truncated.sum(), buffer.terminated.sum()) == ((2, 0) if bootstraps else (0, 2))


def test_a_setting_that_only_building_reads_is_followed_or_refused(make, tmp_path):
    frozen, reseeded, by_method = make().learn(16), make(), make()
    frozen.learning_rate, before = 0.0, [each.clone() for each in frozen.policy.optimizer.param_groups[0]["params"]]
    assert all(map(torch.equal, before, frozen.learn(16).policy.optimizer.param_groups[0]["params"]))
    reseeded.seed = 7
    first = weights(reseeded.learn(24))
    by_method.set_random_seed(7)
    assert torch.equal(first, weights(by_method.learn(24)))
    frozen.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="no setting exploration_fraction"):
        make.kind.load(tmp_path / "model", custom_objects={"exploration_fraction": 0.5})
    frozen.policy_kwargs = {"width": 3}
    with pytest.raises(ValueError, match="policy_kwargs cannot change"):
        frozen.learn(8)


@pytest.mark.parametrize("name", ["lookahead", "value-lookahead", "planner"])
def test_a_planner_names_the_wrappers_that_it_cannot_honour(name):
    make, env = OURS[name], cat_gym.CATEnv(task=TASK)
    with pytest.raises(ValueError, match="TransformAction changes"):
        make(gym.wrappers.TransformAction(env, lambda item: 13 - item, env.action_space)).learn(8)
    with pytest.raises(ValueError, match="VecNormalize changes"):
        make(cat_gym.agents.normalize(CATVecEnv(2, task=TASK))).learn(8)
    with pytest.warns(UserWarning, match="not as TransformReward has them"):
        make(gym.wrappers.TransformReward(env, lambda reward: -reward)).learn(8)
    if name != "lookahead":
        with pytest.raises(ValueError, match="TimeLimit"):
            make(gym.wrappers.TimeLimit(env, 2)).learn(8)
