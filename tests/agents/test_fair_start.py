"""Stock algorithms on our envs: masks, flat vectors and the end of a failed test."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import DQN, PPO
from test_conformance import EVEN, TASK, Spy

import cat_gym
from cat_gym import CATEnv
from cat_gym.agents import (
    CATVecEnv,
    MaskedMlpDQNPolicy,
    MaskedMlpPolicy,
    SharedHeadDQNPolicy,
    TrainingSettings,
    load_agent,
    train,
)
from cat_gym.naming import make_agent
from cat_gym.wrappers import FinalCost, FlatObservation, PaperState, RLlibMask, TianshouMask


@pytest.mark.parametrize(
    ("policy", "wrap"), [(SharedHeadDQNPolicy, lambda env: env), (MaskedMlpDQNPolicy, FlatObservation)]
)
def test_a_masked_item_is_never_stock_dqns_maximum_and_teaches_it_nothing(policy, wrap):
    env = wrap(CATEnv(task=TASK))
    network = DQN(policy, env, buffer_size=8, seed=0).policy
    env.reset(seed=0)
    values = network.q_net(network.obs_to_tensor(env.step(3)[0])[0])[0]
    assert values[3].item() == pytest.approx(np.delete(values.detach().numpy(), 3).min() - 1)
    values[3].backward()
    assert not any(parameter.grad.any() for parameter in network.q_net.parameters() if parameter.grad is not None)


def test_stock_dqns_values_stay_near_the_returns():
    options = {"learning_starts": 64, "target_update_interval": 64, "learning_rate": 3e-3, "train_freq": 1, "seed": 0}
    env = CATVecEnv(8, task=TASK.replace(threshold=0.1))
    model = DQN(SharedHeadDQNPolicy, env, buffer_size=2_000, exploration_final_eps=0.5, **options).learn(1_600)
    with torch.no_grad():
        assert -100 < model.q_net(model.policy.obs_to_tensor(env.reset())[0]).max() < -1  # each step pays −1


@pytest.mark.parametrize("algo", ["sb3-ppo", "sb3-a2c", "dqn", "deep-sets-dqn"])
@pytest.mark.filterwarnings("ignore:nothing was learned")
def test_a_run_keeps_to_an_action_masker(algo, tmp_path):
    envs = [ActionMasker(CATEnv(task=TASK), lambda env: env.action_masks() & EVEN)]
    for place, env in enumerate(envs + ([FlatObservation(envs[0])] if algo.startswith("sb3") else [])):
        settings, spy = TrainingSettings(algo, steps=64, envs=4, validation_examinees=2), Spy()
        train(env, tmp_path / str(place), settings, callback=spy)
        assert EVEN[spy.actions].all() and not any(
            info["masked_action"] for step in spy.steps for info in step["infos"]
        )


def test_maskable_ppo_keeps_to_a_mask_that_a_wrapper_puts_in_the_observation(tmp_path):
    def even(observation):
        return {**observation, "action_mask": observation["action_mask"] * EVEN}

    env, spy = FlatObservation(gym.wrappers.TransformObservation(CATEnv(task=TASK), even, None)), Spy()
    train(env, tmp_path, TrainingSettings("maskable-ppo", steps=64, envs=4, validation_examinees=2), callback=spy)
    assert EVEN[spy.actions].all()


def test_on_a_flat_env_stock_dqn_gets_the_masked_policy(tmp_path):
    env = FlatObservation(CATEnv(task=TASK))
    train(
        env,
        tmp_path,
        TrainingSettings("sb3-dqn", steps=16, envs=2, validation_examinees=2, options={"learning_starts": 4}),
    )
    assert isinstance(load_agent(tmp_path, env).policy, MaskedMlpDQNPolicy)


def test_a_vector_that_does_not_end_with_the_mask_is_refused():
    def learn(env):
        PPO(MaskedMlpPolicy, env, n_steps=8, batch_size=8, n_epochs=1).learn(8)

    def flat():
        return FlatObservation(gym.make("CATEnv-v0", task=TASK, max_episode_steps=6))

    for env in (gym.wrappers.FlattenObservation(CATEnv(task=TASK)), TimeFeatureWrapper(flat())):
        with pytest.raises(ValueError, match="last 14 entries of the observation must be the mask"):
            learn(env)
    for env in (
        gym.wrappers.NormalizeObservation(flat()),
        gym.wrappers.FlattenObservation(PaperState(CATEnv(task=TASK))),
    ):
        with pytest.warns(UserWarning, match="must be the mask.*cannot be checked"):
            learn(env)


def test_a_model_scores_the_same_as_an_object_and_as_a_zip(tmp_path):
    model = PPO("MultiInputPolicy", CATEnv(task=TASK), seed=0)
    model.save(tmp_path / "ppo.zip")
    agents = {"object": model, "policy": model.policy, "zip": make_agent(str(tmp_path / "ppo.zip"), TASK, trust=True)}
    agents["rule"] = make_agent("mi", TASK)
    comparison = cat_gym.compare(agents, TASK, examinees=20, curve_examinees=0, equal_error=False)
    assert (
        comparison.costs["object"].tolist() == comparison.costs["zip"].tolist() == comparison.costs["policy"].tolist()
    )
    shares = {name: agent["overruled_share"] for name, agent in comparison.summary["agents"].items()}
    assert shares["object"] == shares["zip"] > 0.3 and shares["rule"] == 0
    assert "zip does not mask itself" in comparison.table() and "masked item" not in comparison.table()


@pytest.mark.parametrize("wrapper", [FinalCost, TianshouMask, RLlibMask])
def test_a_failed_test_that_is_paid_in_full_terminates(wrapper):
    def ending(env):
        env.reset(seed=0)
        return [env.step(item)[2:4] for item in range(3)][-1]

    hard = {"task": TASK, "threshold": 0.01, "reward": "cost"}
    assert ending(CATEnv(**hard, max_items=3)) == (False, True)
    assert ending(wrapper(CATEnv(**hard, max_items=3))) == (True, False)
    assert ending(wrapper(CATEnv(**hard | {"reward": "paper"}, max_items=3))) == (False, True)
    assert ending(wrapper(gym.make("CATEnv-v0", **hard, max_episode_steps=3))) == (False, True)


@pytest.mark.parametrize("task_id", ["cat_gym/PcatCog-v0", "cat_gym/PcatCogFlat-v0"])
def test_task_ids_take_gymnasiums_render_modes(task_id):
    env = gym.make(task_id, render_mode="ansi_list")
    env.reset(seed=0), env.step(0)
    assert len(env.render()) == 2
    with pytest.warns(UserWarning, match="HumanRendering"):
        assert gym.make(task_id, render_mode="human").render_mode == "human"


def test_the_shared_head_starts_with_no_taste_for_gain_unless_its_weights_had_one():
    task = cat_gym.Task("pcat-cog")
    observation = cat_gym.CATEnv(task=task).reset(seed=0)[0]
    tensors = {key: torch.as_tensor(value[None]).float() for key, value in observation.items()}

    def taste(seed, as_stored):
        torch.manual_seed(seed)
        network = cat_gym.agents.ItemScoreExtractor(task.observation_space())
        if as_stored:
            network.load_state_dict(
                {name: each for name, each in network.state_dict().items() if "neutral" not in name}
            )
        return np.corrcoef(network(tensors)[0, :41].detach(), observation["gain"].sum(axis=1))[0, 1]

    assert abs(np.mean([taste(seed, False) for seed in range(30)])) < 0.25
    assert np.mean([taste(seed, True) for seed in range(30)]) > 0.5


def test_a_target_interval_displaces_the_presets_episodes():
    recipe = cat_gym.agents.registry.RECIPES["dqn-paper"]
    assert "target_update_episodes" not in recipe.with_options({"target_update_interval": 4}).options
    assert recipe.with_options({}).options["target_update_episodes"] == 20
