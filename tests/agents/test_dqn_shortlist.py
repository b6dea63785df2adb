import json
import pickle

import gymnasium as gym
import numpy as np
import oracles
import pytest
import torch
from conftest import DATA
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecNormalize

from cat_gym import ItemBank, Task
from cat_gym.agents import CATVecEnv, MaskedDoubleDQN, TrainingSettings, load_agent, normalize, train
from cat_gym.agents.dqn.networks import LightQNetwork, PaperQNetwork, ShortlistQNetwork
from cat_gym.agents.dqn.shortlist_features import ShortlistFeatures, surprise
from cat_gym.agents.weights import read_weights, write_tensors
from cat_gym.baselines import make_baseline
from cat_gym.wrappers import PaperState

SMALL = {"learning_starts": 32, "batch_size": 16, "buffer_size": 1_000, "seed": 0}


def random_states(task, count=40, steps=5):
    env, rng = CATVecEnv(count, task=task), np.random.default_rng(0)
    env.seed(0)
    observation = env.reset()
    for _ in range(steps):
        observation = env.step((rng.random((count, task.bank.n_items)) * observation["action_mask"]).argmax(axis=1))[0]
    return observation


def test_untrained_it_chooses_as_the_rule_does_at_any_length():
    task = Task(targets=[1, 3], max_items=9)
    model = MaskedDoubleDQN("ShortlistPolicy", CATVecEnv(1, task=task.replace(max_items=60)), seed=0)
    observation = random_states(task)
    merit = make_baseline("target-variance", task).scores(observation)
    chosen = model.predict(observation, deterministic=True)[0]
    assert (merit[np.arange(40), chosen] > 0.93 * merit.max(axis=1)).all()
    assert np.isfinite(model.policy.scores({**observation, "action_mask": 0 * observation["action_mask"]})).all()


def test_the_control_variate_averages_zero_over_the_answers():
    task = Task("mcas-grade8")
    before = oracles.observe(task, [3, 20], [1, 0])
    after = [oracles.observe(task, [3, 20, 41], [1, 0, answer]) for answer in (0, 1)]
    wrong, right = (surprise(*({key: x[key][None] for key in x} for x in (before, state)))[0] for state in after)
    chance = before["psi"][41, 0]
    assert np.abs(right).max() > 0.1
    np.testing.assert_allclose(chance * right + (1 - chance) * wrong, 0, atol=0.02)


def test_the_control_variate_is_off_where_it_would_be_biased():
    def removes_luck(**settings):
        return MaskedDoubleDQN("ShortlistPolicy", CATVecEnv(1, "mcas-grade8", **settings), **SMALL)._removes_luck

    assert removes_luck()
    assert not removes_luck(population_mean=[1, 0])
    assert not removes_luck(responses=np.ones((2, 58)))


def test_stored_steps_hold_the_items_given_and_the_states_that_a_limit_ended():
    env = CATVecEnv(8, reward=lambda step: step.item, max_items=3, strict=True)
    model = MaskedDoubleDQN("ShortlistPolicy", env, exploration_final_eps=1.0, **SMALL).learn(480)
    batch = model.replay_buffer.sample(2_000, np.random.default_rng(0))
    present, following = batch.observations, batch.next_observations
    assert torch.equal(present["items"].gather(1, batch.actions[:, None])[:, 0], batch.returns)
    assert not (following["items"] == batch.returns[:, None]).any()
    given = [(2 * state["state"][:, -1] + 4).square().round() for state in (present, following)]
    assert torch.equal(given[0] + 1, given[1])
    assert given[1].max() == 3
    np.testing.assert_allclose(present["chances"].sum(dim=1), 1, atol=1e-5)


def test_an_error_in_the_states_value_moves_no_advantage():
    model = MaskedDoubleDQN("ShortlistPolicy", CATVecEnv(4, "pcat-cog"), exploration_steps=1, **SMALL).learn(128)
    network, states = model.policy.q_net, model.replay_buffer.sample(20, np.random.default_rng(0)).observations
    network.zero_grad()
    for place in range(network.listed):
        (states["chances"][:, place] * network.fitted(states, torch.full((20,), place)).values).sum().backward()
    assert network.value[-1].bias.grad[0] > 1
    assert max(parameter.grad.abs().max() for parameter in network.parameter_groups()[0]["params"]) < 1e-4


def test_it_learns_a_reward_that_the_rule_is_blind_to():
    """Only the least informative item pays, and it starts outside the shortlist."""
    bank = ItemBank(np.linspace(0.2, 2, 20)[:, None], np.zeros(20))
    env = CATVecEnv(64, bank, threshold=0.01, fixed_length=1, reward=lambda step: 1.0 * (step.item == 0))
    model = MaskedDoubleDQN("ShortlistPolicy", env, 1e-2, batch_size=256, train_freq=1, seed=0)
    assert set(model.predict(env.reset(), deterministic=True)[0]) == {19}
    assert set(model.learn(16_000).predict(env.reset(), deterministic=True)[0]) == {0}


def test_without_the_whole_observation_it_is_the_light_network_with_its_settings():
    for env, options in [
        (PaperState(gym.make("CATEnv-v0", bank="pcat-cog")), {}),
        (normalize(CATVecEnv(2, "pcat-cog")), {}),
        (CATVecEnv(2, "pcat-cog"), {"inputs": ["history"]}),
    ]:
        model = MaskedDoubleDQN("ShortlistPolicy", env, policy_kwargs=options, **SMALL).learn(40)
        assert (type(model.policy.q_net), model.n_steps, model.gamma, model.batch_size) == (LightQNetwork, 3, 0.95, 16)
    with pytest.raises(ValueError, match="cannot honour shortlist"):
        MaskedDoubleDQN("ShortlistPolicy", env, policy_kwargs={"inputs": ["history"], "shortlist": 5})
    with pytest.raises(ValueError, match="prior_steps need the shortlist"):
        MaskedDoubleDQN("LightPolicy", env, prior_steps=5)


def test_release_1s_weights_choose_as_they_did():
    folder, env, items = DATA / "formats/v1/light-dqn", gym.make("CATEnv-v0", bank="pcat-cog", max_items=50), []
    agent = load_agent(folder, env)
    for seed in (0, 1):
        observation, ended = env.reset(seed=seed)[0], False
        while not ended:
            items.append(int(agent.predict(observation)[0]))
            observation, _, ended, *_ = env.step(items[-1])
    assert items == json.loads((folder / "items.json").read_text())


def test_a_light_run_whose_header_says_only_dqn_resumes_as_it_began(tmp_path):
    """Release 1's runs are such. The light network makes one update for each vector step, not for every fourth."""
    task, options = Task("pcat-cog", max_items=5), {"learning_starts": 8, "batch_size": 8}
    light = {**options, "policy_kwargs": {"inputs": None}}
    settings = {"envs": 8, "validation_examinees": 2}
    first = train(task, tmp_path, TrainingSettings(steps=80, options=light, **settings), progress_bar=False)
    tensors, header = read_weights(tmp_path / "last.safetensors")
    run = json.loads((tmp_path / "run.json").read_text())
    run["settings"]["options"] = header["settings"]["options"] = options
    write_tensors(tmp_path / "last.safetensors", tensors, header)
    (tmp_path / "run.json").write_text(json.dumps(run))
    longer = TrainingSettings(steps=160, options=options, **settings)
    assert train(task, tmp_path, longer, resume=True, progress_bar=False).updates >= first.updates + 8
    assert read_weights(tmp_path / "last.safetensors")[0].keys() == tensors.keys()


@pytest.mark.parametrize("policy", ["ShortlistPolicy", "LightPolicy"])
def test_a_model_and_its_replay_buffer_are_saved_and_loaded(policy, tmp_path):
    env = CATVecEnv(4, "pcat-cog", max_items=7)
    model = MaskedDoubleDQN(policy, env, **{**SMALL, "buffer_size": 20_000}).learn(96)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer.pkl")
    assert (tmp_path / "buffer.pkl").stat().st_size < 1_000_000
    observation = random_states(env.task)
    alone = MaskedDoubleDQN.load(tmp_path / "model")
    np.testing.assert_array_equal(alone.policy.scores(observation), model.policy.scores(observation))
    loaded = MaskedDoubleDQN.load(tmp_path / "model", env)
    loaded.load_replay_buffer(tmp_path / "buffer.pkl")
    old, new = (each.replay_buffer.sample(200, np.random.default_rng(0)) for each in (model, loaded))
    torch.testing.assert_close(tuple(old), tuple(new))
    assert loaded.learn(32).replay_buffer.size() == 128
    with pytest.raises(ValueError, match="this model needs"):
        MaskedDoubleDQN(policy, CATVecEnv(3, "pcat-cog"), **SMALL).load_replay_buffer(tmp_path / "buffer.pkl")


def test_samples_are_normalised_by_the_present_statistics():
    env = normalize(CATVecEnv(1, "pcat-cog", max_items=1), clip_obs=1e9)
    model = MaskedDoubleDQN("LightPolicy", env, **SMALL).learn(40)
    batch = model.replay_buffer.sample(50, np.random.default_rng(0), env=env)
    start = env.normalize_obs(env.venv.reset())["posterior_cov"]
    np.testing.assert_allclose(batch.observations["posterior_cov"], start.repeat(50, axis=0), atol=1e-3)
    np.testing.assert_allclose(batch.returns, env.normalize_reward(np.full(50, -1.0)), rtol=1e-5)
    with pytest.raises(ValueError, match="needs history unchanged"):
        MaskedDoubleDQN("LightPolicy", VecNormalize(CATVecEnv(1), norm_obs_keys=["history"]))


@pytest.mark.parametrize("network_class", [ShortlistQNetwork, LightQNetwork, PaperQNetwork])
def test_networks_take_their_widths_from_the_space_and_keep_to_their_device(network_class):
    """The meta device holds no numbers, but refuses tensors from the CPU as a GPU would."""
    space = spaces.Dict({**Task("mcas-grade8").observation_space(), "history": spaces.Box(-9, 9, (4, 9))})
    network = network_class(space)
    score = getattr(network, "score_bank", network)
    assert score({key: torch.ones(3, *part.shape) for key, part in space.items()}).shape == (3, 58)
    if network_class is ShortlistQNetwork:
        network.to("meta")
        encoded = network.encode({key: torch.ones(3, *part.shape, device="meta") for key, part in space.items()})
        assert network(encoded).is_meta


def test_a_pickle_finds_the_features_under_their_former_name():
    assert pickle.loads(b"ccat_gym.agents.dqn.shortlist\nDescriber\n.") is ShortlistFeatures
