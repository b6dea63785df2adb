import hashlib
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from conftest import DATA

import cat_gym
from cat_gym import TASKS, registered_task
from cat_gym.agents import load_agent
from cat_gym.agents.loading import agent_file
from cat_gym.baselines import BASELINES, BestRule, make_baseline, settings_for
from cat_gym.planning import exact_cost

SOLVED = [task_id for task_id in TASKS if "Solved" in task_id]


def mark(task_id):
    return hashlib.sha256(json.dumps(registered_task(task_id).describe(), sort_keys=True).encode()).hexdigest()[:16]


def test_the_tasks_never_change():
    assert {task_id: mark(task_id) for task_id in TASKS} == json.loads((DATA / "tasks.json").read_text())


@pytest.mark.parametrize("task_id", TASKS)
def test_a_task_its_flat_twin_and_its_vector_env_give_the_same_test(task_id):
    single, flat, vector = gym.make(task_id), gym.make(task_id.replace("-v0", "Flat-v0")), gym.make_vec(task_id, 1)
    observation, _, _ = (env.reset(seed=3)[0] for env in (single, flat, vector))
    agent, ended = load_agent("pretrained", single), False
    while not ended:
        item = agent.predict(observation)[0]
        observation, reward, terminated, truncated, info = single.step(item)
        vector_of, flat_reward, *_ = flat.step(item)
        assert reward == flat_reward == vector.step(np.array([item]))[1][0]
        np.testing.assert_array_equal(vector_of[-single.action_space.n :], observation["action_mask"])
        assert not info["masked_action"]
        ended = terminated or truncated
    assert info["cost"] > 0


@pytest.mark.parametrize("task_id", SOLVED)
def test_a_solved_task_has_room_above_every_rule_and_its_agent_takes_it(task_id):
    task = registered_task(task_id)
    optimum = cat_gym.solve(task).expected_cost
    rules = {name: exact_cost(make_baseline(name, task), task) for name in BASELINES if name != "random"}
    assert min(rules.values()) == rules["best-rule"] > 1.03 * optimum
    assert exact_cost(BestRule(task, settings_for(task, "0.2.0")), task) > 1.08 * optimum
    assert optimum * 0.999 <= exact_cost(load_agent("pretrained", task), task) <= optimum * 1.02


def test_a_task_takes_no_settings_and_a_changed_one_loses_its_id():
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match="is fixed, so it takes no threshold"):
            make(TASKS[0], threshold=0.3)
    with pytest.raises(ValueError, match="choose from PaperSim"):
        registered_task("Paper")
    task = registered_task("PaperSim")
    assert task.replace(responses=None).id == pickle.loads(pickle.dumps(task)).id == TASKS[0]
    assert task.replace(max_items=40).id is None
    assert gym.make(TASKS[0], render_mode="ansi").unwrapped.render_mode == "ansi"


def test_a_built_in_bank_keeps_its_own_pretrained_agent():
    assert agent_file("pretrained", cat_gym.Task("paper-sim", max_items=50)).name == "paper-sim.safetensors"
    assert agent_file("pretrained", registered_task("PaperSim")).name == "PaperSim.safetensors"
    unnamed = cat_gym.Task(**registered_task("SolvedPassages")._arguments)
    assert agent_file("pretrained", unnamed).name == "SolvedPassages.safetensors"


def test_a_task_in_the_place_of_a_bank_is_shown_the_way():
    with pytest.raises(ValueError, match="given as task="):
        cat_gym.CATEnv(registered_task("PcatCog"))
