"""Every id of the tracks is a sound episode."""

import hashlib
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from conftest import DATA
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

import cat_gym
from cat_gym import TRACKS, Task, TaskFamily, registered_task
from cat_gym.agents import CATVecEnv
from cat_gym.baselines import make_baseline
from cat_gym.envs.tasks import stored_optima
from cat_gym.planning import outcomes

IDS = [task_id for ids in TRACKS.values() for task_id in ids]


def any_item(observation, rng, slip=0.0):
    """An allowed item for each test, or with the chance `slip` any item."""
    mask = observation["action_mask"]
    return (rng.random(mask.shape) * (mask | (rng.random((*mask.shape[:-1], 1)) < slip))).argmax(axis=-1)


def mark(task):
    tasks = [task.task(number, "test") for number in range(100)] if isinstance(task, TaskFamily) else [task]
    return hashlib.sha256(json.dumps([each.describe() for each in tasks], sort_keys=True).encode()).hexdigest()[:16]


def test_the_tasks_and_the_test_banks_never_change():
    assert {each: mark(registered_task(each)) for each in IDS} == json.loads((DATA / "tracks.json").read_text())


@pytest.mark.parametrize("task_id", IDS)
def test_rewards_add_up_to_minus_the_cost_and_every_end_terminates(task_id):
    env, rng = gym.make_vec(task_id, 12, autoreset_mode="SameStep"), np.random.default_rng(0)
    observation, returns, steps, successes = env.reset(seed=0)[0], np.zeros(12), np.zeros(12), []
    longest, is_fixed = env.task.max_items, env.task.fixed_length is not None
    for step in range(longest * env.task.people_an_episode + 5):
        np.testing.assert_array_equal(observation["steps_left"][:, 0], longest - steps % longest)
        assert step > 100 or env.observation_space.contains(observation)
        # The first env wastes most steps, so that some test fails.
        actions = np.append(0, any_item(observation, rng, slip=0.01 if is_fixed else 0.1)[1:])
        observation, rewards, terminated, truncated, infos = env.step(actions)
        returns, steps = returns + rewards, steps + 1
        assert not truncated.any()
        if terminated.any():
            np.testing.assert_allclose(returns[terminated], -infos["final_info"]["cost"][terminated])
            successes += infos["final_info"]["is_success"][terminated].tolist()
            returns[terminated] = steps[terminated] = 0
    assert len(successes) >= 12 and set(successes) >= ({False} if env.task.cohort else {True, False})


@pytest.mark.parametrize("task_id", IDS)
def test_the_observation_is_all_that_the_future_depends_on(task_id):
    """A new env, told only the observation and the next answer, gives the same step."""
    env, rng, known = gym.make(task_id), np.random.default_rng(1), registered_task(task_id)
    observation, compared = env.reset(seed=1)[0], 0
    while compared < 12:
        item = any_item(observation, rng, slip=0.3)
        batch = {key: value[None] for key, value in observation.items()}
        task = known._task_shown(batch, 0) if isinstance(known, TaskFamily) else known
        after, reward, terminated, _, info = env.step(item)
        if not info["masked_action"]:
            foreseen, score, compared = (
                outcomes(task, [item], observation),
                max(after["responses"][item], 0),
                compared + 1,
            )
            assert (foreseen.rewards[0, score], foreseen.terminated[0, score]) == (pytest.approx(reward), terminated)
            for key, value in after.items():
                np.testing.assert_allclose(foreseen.observations[key][0, score], value, atol=1e-5, err_msg=key)
        observation = env.reset()[0] if terminated else after


@pytest.mark.parametrize("task_id", IDS)
def test_the_checkers_pass_on_an_id_and_its_flat_twin(task_id):
    with warnings.catch_warnings(action="ignore"):  # about keys of two dimensions
        for env in (gym.make(task_id).unwrapped, gym.make(task_id.replace("-v", "Flat-v"))):
            check_env(env, skip_render_check=True)
            env_checker.check_env(env)


@pytest.mark.parametrize("task_id", IDS)
def test_the_vector_envs_give_the_tests_of_single_envs(task_id):
    """Of a family and of answers alone, they take other routes: stacked banks, and a posterior only near the stop."""
    singles, rng = [gym.make(task_id) for _ in range(3)], np.random.default_rng(2)
    vector, sb3 = gym.make_vec(task_id, 3, autoreset_mode="SameStep"), CATVecEnv(3, task=registered_task(task_id))
    sb3.seed(5), sb3.reset()
    together, alone = vector.reset(seed=5)[0], [env.reset(seed=5 + row)[0] for row, env in enumerate(singles)]
    for step in range(60):
        vector = pickle.loads(pickle.dumps(vector)) if step == 30 else vector
        for key, values in together.items():
            np.testing.assert_allclose(values, [each[key] for each in alone], atol=1e-6, err_msg=key)
        actions = any_item(together, rng, slip=0.05)
        together, rewards, ended, *_ = vector.step(actions)
        np.testing.assert_allclose(sb3.step(actions)[1], rewards, rtol=1e-6)
        for row, env in enumerate(singles):
            alone[row], reward, terminated, *_ = env.step(actions[row])
            assert (reward, terminated) == (pytest.approx(rewards[row]), ended[row])
            alone[row] = env.reset()[0] if terminated else alone[row]


def steep_task(factors):
    rng = np.random.default_rng(3)
    loadings = rng.uniform(3, 9, (30, factors)) * (rng.random((30, factors)) < 1.4 / factors)
    return Task(cat_gym.ItemBank(loadings, rng.normal(size=30) * loadings.max(axis=1)), threshold=0.2)


@pytest.mark.parametrize("bank", ["paper-sim", "mcas-grade8", "pcat-cog", 1, 2])
def test_a_rough_posterior_never_rules_out_a_stop(bank):
    task, rng = Task(bank) if isinstance(bank, str) else steep_task(bank), np.random.default_rng(1)
    answers = task.population.draw(1_500, rng)[1]
    answers *= rng.random(answers.shape) < rng.random((1_500, 1)) * 50 / task.bank.n_items
    exact, rough = (task.model.belief(answers, item_features=False) for _ in range(2))
    task.model.update_for_stop(rough, answers, np.arange(1_500), None)
    worst, guessed = (task.target_variances(each.cov).max(axis=1) for each in (exact, rough))
    assert (guessed != worst).mean() > (0.3 if isinstance(bank, str) else 0.02) and (worst <= task.threshold).any()
    np.testing.assert_array_equal(guessed <= task.threshold, worst <= task.threshold)
    assert (guessed / worst).max() < 1 + 0.8 * (task.model._clearly_above - 1)


@pytest.mark.parametrize("name", ["Classification", "TimedPassages", "Graded"])
def test_answers_alone_hide_the_posterior_from_all_but_the_rules(name):
    whole = registered_task(name)
    hidden = whole.replace(observation="answers")
    env = cat_gym.CATEnv(task=hidden)
    prices = {"cost_share", "spent_share", "open_passage"} if whole.passages else set()
    assert (
        set(env.reset(seed=0)[0]) == set(env.observation_space) == {"action_mask", "responses", "steps_left", *prices}
    )
    assert set(env.step(0)[4]) == {"masked_action"}

    def costs(task):
        rules = {rule: make_baseline(rule, task) for rule in ("best-rule", "target-variance", "a-optimal")}
        return list(cat_gym.compare(rules, task, examinees=6, curve_examinees=0, equal_error=False).costs.values())

    np.testing.assert_allclose(costs(hidden), costs(whole))


@pytest.mark.parametrize("name", ["RandomItems10", "RandomPassages10"])
def test_the_kept_optima_are_the_solvers(name):
    family = registered_task(name)
    optima = stored_optima(family)
    assert len(optima) == 100 and cat_gym.solve(family).expected_cost == pytest.approx(np.mean(optima))
    for number in (0, 57, 99):
        assert cat_gym.solve(family.task(number, "test")).expected_cost == pytest.approx(optima[number], rel=2e-3)
    assert stored_optima(family.replace(split="validation")) is stored_optima(family.replace(max_items=9)) is None
