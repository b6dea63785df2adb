"""ONNX files and traces must choose as the policy does, or not come about."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

import cat_gym
from cat_gym import Task, stops
from cat_gym.agents import (
    CATVecEnv,
    LightPolicy,
    MaskableSharedHeadPolicy,
    MaskedDoubleDQN,
    MaskedMlpPolicy,
    PolicyAgent,
    SharedHeadDQNPolicy,
    SharedHeadPolicy,
    ValueLookahead,
    export_onnx,
    load_agent,
    normalize,
)
from cat_gym.agents.export.check import open_session
from cat_gym.baselines import make_baseline
from cat_gym.wrappers import FlatObservation, PaperState

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL_BUFFER = {"buffer_size": 10}
MODELS = {
    "shortlist": (MaskedDoubleDQN, "ShortlistPolicy", SMALL_BUFFER),
    "deep sets": (MaskedDoubleDQN, "DeepSetsPolicy", SMALL_BUFFER),
    "light": (MaskedDoubleDQN, "LightPolicy", SMALL_BUFFER),
    "paper": (MaskedDoubleDQN, "PaperPolicy", {**SMALL_BUFFER, "policy_kwargs": {"width": 32}}),
    "maskable-ppo": (MaskablePPO, MaskableSharedHeadPolicy, {}),
    "ppo": (PPO, SharedHeadPolicy, {}),
    "dqn": (DQN, SharedHeadDQNPolicy, SMALL_BUFFER),
    "stock ppo": (PPO, "MultiInputPolicy", {}),
    "stock maskable-ppo": (MaskablePPO, "MultiInputPolicy", {}),
    "stock dqn": (DQN, "MultiInputPolicy", SMALL_BUFFER),
    "stock qr-dqn": (QRDQN, "MultiInputPolicy", SMALL_BUFFER),
}
EVERY_KEY = {
    "costs": np.linspace(1, 3, 24),
    "passages": [([0, 1, 2], 2.0), ([8, 9], 1.0)],
    "stop": [stops.Classification([0, 0], 0.97), stops.Budget(20)],
}


def with_random_weights(name, env):
    """Untrained, many layers are zero, and a fault in their translation would not show."""
    algorithm, policy, options = MODELS[name] if isinstance(name, str) else name
    model = algorithm(policy, env, seed=0, **options)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return model


def states(agent, task, steps=8):
    """Batches of five people, on past the ends of their first tests."""
    envs = cat_gym.CATVectorEnv(5, task=task, autoreset_mode="SameStep")
    observation = envs.reset(seed=7)[0]
    for _ in range(steps):
        items = agent.predict(observation)[0]
        yield observation, items
        observation = envs.step(items)[0]


def as_tensors(observation):
    return {key: torch.as_tensor(value) for key, value in observation.items()}


@pytest.mark.parametrize("settings", [{}, EVERY_KEY], ids=["plain", "every key"])
@pytest.mark.parametrize("name", MODELS)
def test_the_file_scores_and_chooses_as_the_policy(name, settings, small_bank, tmp_path):
    task = Task(small_bank, max_items=12, **settings)
    model = with_random_weights(name, CATVecEnv(1, task=task))
    assert export_onnx(model, task, tmp_path / "policy.onnx", examinees=4).choices >= 8
    session, agent = open_session(str(tmp_path / "policy.onnx")), PolicyAgent(model.policy)
    for observation, items in states(agent, task):
        chosen, scores = session.run(["item", "scores"], observation)
        assert chosen.tolist() == items.tolist()
        allowed = observation["action_mask"] > 0
        assert np.isneginf(scores[~allowed]).all()
        if name == "shortlist":  # below its list, scores hang on which of the masked items fill it
            allowed &= scores >= np.sort(scores)[:, -3:-2]
        np.testing.assert_allclose(scores[allowed], agent.scores(observation)[allowed], rtol=1e-4, atol=1e-4)


def test_wrapped_observations_and_shorter_tests(small_bank, tmp_path):
    env = gym.make("CATEnv-v0", bank=small_bank, max_items=12)
    flat, paper, file = FlatObservation(env, ["gain"]), PaperState(env), tmp_path / "policy.onnx"
    for model, target, inputs in [
        (with_random_weights((PPO, "MlpPolicy", {}), flat), flat, {"observation": [72]}),
        (with_random_weights((PPO, MaskedMlpPolicy, {}), flat), flat, {"observation": [72]}),
        (with_random_weights("shortlist", paper), paper, {"history": [12, 4], "psi": [24, 11]}),
        (with_random_weights("stock ppo", env), Task(small_bank, max_items=5), {"history": [5, 4]}),
    ]:
        assert export_onnx(model, target, file, examinees=3, overwrite=True).choices >= 6
        shapes = {entry.name: entry.shape[1:] for entry in open_session(str(file)).get_inputs()}
        assert inputs.items() <= shapes.items()


def test_the_command_exports_a_shipped_agent_and_a_run_on_its_own_task(cli, small_bank):
    assert "repeated all" in cli("export --agent pretrained-dqn --bank pcat-cog --examinees 5 --out shipped.onnx")
    assert "exists already" in cli("export --agent pretrained-dqn --out shipped.onnx", 1)
    cat_gym.save_bank(small_bank, "mine.npz")
    small = "--steps 16 --envs 4 --validation-examinees 2 --quiet"
    cli(f"train --bank mine.npz --stop budget=7 --algo maskable-ppo {small} --out run")
    assert "all 21 choices of the policy in 3 tests" in cli("export --agent run --examinees 3 --out run.onnx")
    session = open_session("run.onnx")
    assert "spent_share" in [entry.name for entry in session.get_inputs()]
    assert json.loads(session.get_modelmeta().custom_metadata_map["items"]) == list(small_bank.item_names)
    Path("run/best.safetensors").rename("alone.safetensors")
    cli("export --agent alone.safetensors --bank mine.npz --examinees 3 --out alone.onnx")
    for arguments, cause in [
        ("--agent pretrained", "needs cat-gym's kernels"),
        ("--agent mi:marginalize", "a rule, not a network"),
        ("--agent best-rule", "a rule, not a network"),
        ("--agent alone.safetensors", "give it as --bank"),
        ("--agent run --bank paper-sim", "another bank"),
        ("--agent nowhere", "no agent at"),
        ("--agent run --out policy.pt", "must end in .onnx"),
    ]:
        assert cause in cli(f"export --out refused.onnx {arguments}", 1)
    assert not Path("refused.onnx").exists()


class Branching(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 2)

    def forward(self, observation):
        mean = observation["posterior_mean"]
        return 9 * mean if mean.min() > 0.9 else -9 * mean


class ThroughNumPy(Branching):
    def forward(self, observation):
        return torch.as_tensor(np.tanh(observation["posterior_mean"].numpy()))


class OwnMind(LightPolicy):
    def scores(self, observation):
        return -super().scores(observation)


def test_what_a_file_cannot_hold_is_refused(small_bank, tmp_path):
    env = gym.make("CATEnv-v0", bank=small_bank, max_items=12)
    normalised = normalize(CATVecEnv(2, small_bank))
    shifted = gym.wrappers.TransformAction(env, lambda action: (action + 1) % 24, env.action_space)

    def extracting(kind):
        return with_random_weights(
            (PPO, "MultiInputPolicy", {"policy_kwargs": {"features_extractor_class": kind}}), env
        )

    for agent, target, cause in [
        (extracting(Branching), env, "where the policy gives item"),
        (extracting(ThroughNumPy), env, "computes with NumPy"),
        (MaskedDoubleDQN(OwnMind, env, buffer_size=10), env, "OwnMind cannot be exported"),
        (ValueLookahead("ValuePolicy", CATVecEnv(2, small_bank)), env, "ValuePolicy cannot be exported"),
        (make_baseline("mi", env), env, "not a pure network"),
        (RecurrentPPO("MultiInputLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4}), env, "recurrent"),
        (PPO(SharedHeadPolicy, normalised), normalised, "VecNormalize"),
        (PPO(SharedHeadPolicy, shifted), shifted, "TransformAction"),
        (PPO(SharedHeadPolicy, env), Task(), "150 items"),
    ]:
        with pytest.raises(ValueError, match=cause):
            export_onnx(agent, target, tmp_path / "policy.onnx", examinees=5)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["pretrained-dqn", "light", "paper"])
def test_a_traced_policy_follows_its_input(name, tmp_path):
    task = Task("pcat-cog")
    policy = (with_random_weights(name, CATVecEnv(1, task=task)) if name in MODELS else load_agent(name, task)).policy
    (first, _), *later = states(policy, task)
    torch.jit.trace(policy, (as_tensors(first),)).save(tmp_path / "policy.pt")
    traced = torch.jit.load(tmp_path / "policy.pt")
    for observation, items in later:
        assert traced(as_tensors(observation)).tolist() == items.tolist()
    one = torch.jit.trace(policy, (as_tensors({key: value[:1] for key, value in first.items()}),))
    with pytest.raises(RuntimeError, match="invalid for input of size"):
        one(as_tensors(later[0][0]))


def test_a_trace_that_would_be_constant_is_refused():
    task = Task("pcat-cog")
    lookahead, dqn = load_agent("pretrained", task), load_agent("pretrained-dqn", task)
    example = (as_tensors(next(states(dqn, task))[0]),)
    with pytest.raises(ValueError, match="kernels"):
        torch.jit.trace(lookahead.policy, example)
    for call in (
        lookahead.policy.scores,
        lookahead.predict,
        dqn.predict,
        dqn.scores,
        dqn.policy.predict,
        dqn.policy.scores,
    ):
        with pytest.raises(ValueError, match="trace"):
            torch.jit.trace(lambda seen, call=call: torch.as_tensor(call(seen)[0]), example)
