"""Seeded tests of `CATEnv-v0` and the shipped agents, as recorded in `data/trajectories.json`.

The env's records never change. An agent's changes only together with its weights: run this file with the agent's name.
"""

import json
import sys

import gymnasium as gym
import numpy as np
import pytest
from conftest import DATA

import cat_gym
from cat_gym.naming import make_agent

RECORDS = DATA / "trajectories.json"
BANKS = ("paper-sim", "mcas-grade8", "pcat-cog")
VARIANTS = {
    **{bank: {"bank": bank} for bank in BANKS},
    "sun": {"bank": "mcas-grade8", "posterior": "sun", "max_items": 6},
    "shaped": {"bank": "pcat-cog", "reward": "shaped", "min_items": 4},
    "fixed": {"bank": "paper-sim", "fixed_length": 7, "reward": "variance-reduction"},
    "content": {"bank": "mcas-grade8", "content_limits": {"maths": (4, 6)}, "enemies": [[0, 1, 2]], "max_items": 12},
    "exposure": {"bank": "pcat-cog", "exposure_cap": 0.5, "exposure_penalty": 1.0, "max_items": 10},
}
AGENTS = (
    "pretrained",
    "pretrained-general",
    "pretrained-dqn",
    "pretrained-deep-sets",
    "target-variance",
    "mi",
    "a-optimal",
)
AGENT_CASES = [(agent, bank) for agent in AGENTS for bank in BANKS]


def env_steps(variant):
    """Two tests in a row, of items drawn by a fixed stride, some of them masked."""
    env, steps = gym.make(variant) if variant in cat_gym.TASKS else gym.make("CATEnv-v0", **VARIANTS[variant]), []
    env.reset(seed=7)
    for test in range(2):
        ended, action = False, test
        while not ended:
            action = (5 * action + 3) % env.action_space.n if len(steps) % 9 else len(steps) % env.action_space.n
            observation, reward, terminated, truncated, info = env.step(action)
            ended = terminated or truncated
            exact = [action, observation["responses"][action], observation["action_mask"].sum(), terminated, truncated]
            sums = [observation[key].mean() for key in ("psi", "gain", "history", "posterior_cov")]
            real = [reward, info["max_variance"], observation["posterior_mean"][0], *sums]
            steps.append([*map(int, exact), *(round(float(value), 4) for value in real)])
        env.reset()
    return steps


def agent_items(agent, bank, recorded=None):
    """The items of two tests. Given `recorded`, each of those must be the agent's choice, or tie with it."""
    env, items = gym.make("CATEnv-v0", bank=bank, max_items=50), []
    chooser = make_agent(agent, env.unwrapped.task)
    for seed in (0, 1):
        observation, ended = env.reset(seed=seed)[0], False
        while not ended:
            item = int(chooser.predict(observation)[0])
            if recorded is not None and recorded[len(items)] != item:  # rounding differs between processors
                scores = chooser.scores({key: value[None] for key, value in observation.items()})[0]
                assert scores[recorded[len(items)]] == pytest.approx(scores[item], rel=1e-3)
                item = recorded[len(items)]
            items.append(item)
            observation, _, terminated, truncated, _ = env.step(item)
            ended = terminated or truncated
    return items


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_env_repeats_its_recorded_tests(variant):
    np.testing.assert_allclose(env_steps(variant), json.loads(RECORDS.read_text())[variant], atol=5e-4)


@pytest.mark.parametrize("task_id", cat_gym.TASKS)
def test_the_released_tasks_repeat_their_recorded_tests(task_id):
    recorded = json.loads((DATA / "task-trajectories.json").read_text())[task_id]
    tolerances = np.full(12, 5e-4)
    if cat_gym.registered_task(task_id).bank.n_factors == 1:
        tolerances[9] = 2e-3  # the mean `gain` was recorded from an expansion, which is good to a few per cent
    np.testing.assert_array_less(np.abs(np.array(env_steps(task_id)) - recorded) / tolerances, 1.001)


@pytest.mark.parametrize(("agent", "bank"), AGENT_CASES)
def test_agents_repeat_their_recorded_choices(agent, bank):
    recorded = json.loads(RECORDS.read_text())[f"{agent} on {bank}"]
    assert agent_items(agent, bank, recorded) == recorded


if __name__ == "__main__":
    records = json.loads(RECORDS.read_text())
    records |= {f"{agent} on {bank}": agent_items(agent, bank) for agent, bank in AGENT_CASES if agent in sys.argv[1:]}
    RECORDS.write_text("{\n" + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in records.items()) + "\n}\n")
