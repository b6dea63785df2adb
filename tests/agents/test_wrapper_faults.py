"""Each thing that a wrapper can do to a test is honoured, or refused by name."""

import subprocess
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from own_parts import Banned
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper
from test_wrapped_runs import KthAllowed, Scaled, alike, by_hand, items_of, played, run, weights

import cat_gym
from cat_gym import LiveTest, Task
from cat_gym.agents import CATVecEnv, MaskedDoubleDQN, TrainingSettings, load_agent, train
from cat_gym.baselines import BASELINES, make_baseline
from cat_gym.wrappers import FlatObservation

BANK = cat_gym.generate_bank(12, 2, seed=1)
EVEN = np.arange(12) % 2 == 0
TASK = Task(BANK, [0], 0.3, 6)
vector_wrappers = gym.wrappers.vector


def make(**settings):
    return gym.make("CATEnv-v0", task=TASK, **settings)


def make_vec(**options):
    return gym.make_vec("CATEnv-v0", 4, task=TASK, **options)


def compared(env=None, agent=None, **options):
    agents = {"agent": agent or make_baseline("best-rule", TASK)}
    return cat_gym.compare(agents, env, **{"examinees": 20, "curve_examinees": 0, "equal_error": False, **options})


class EvenInObservation(gym.ObservationWrapper):
    def observation(self, observation):
        return {**observation, "action_mask": observation["action_mask"] * EVEN}


class EvenWithStep(gym.Wrapper):
    def step(self, action):
        return super().step(action)

    def action_masks(self):
        return EVEN  # items that were given too


class EvenVector(gym.vector.VectorWrapper):
    def action_masks(self):
        return self.env.action_masks() & EVEN


class EvenVec(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()

    def action_masks(self):
        return self.venv.action_masks() & EVEN


class Reversed(gym.Wrapper):
    """Shows the items in the other order."""

    def step(self, action):
        return super().step(11 - action)

    def action_masks(self):
        return self.env.get_wrapper_attr("action_masks")()[::-1]


MASKED = {
    "ActionMasker": lambda: ActionMasker(make(), lambda env: env.unwrapped.action_masks() & EVEN),
    "observation": lambda: EvenInObservation(make()),
    "hidden": lambda: gym.wrappers.FlattenObservation(EvenInObservation(make())),
    "beneath actions": lambda: KthAllowed(EvenInObservation(make())),
    "step": lambda: EvenWithStep(make()),
    "vector": lambda: EvenVector(make_vec()),
    "sb3": lambda: EvenVec(CATVecEnv(4, task=TASK)),
}


@pytest.mark.parametrize("name", MASKED)
def test_a_wrappers_mask_binds_rules_as_a_constraint_does(name):
    rule, constrained = make_baseline("mi", TASK), TASK.replace(constraints=Banned(range(1, 12, 2)))
    wanted = items_of(played(rule, constrained))
    assert items_of(played(rule, MASKED[name]())) == wanted != items_of(played(rule, TASK))
    assert LiveTest(rule, MASKED[name]()).next_item() == wanted[0][0]


class NotedFirst(gym.Wrapper):
    def reset(self, **options):
        self.used = np.zeros(12, bool)
        return self.env.reset(**options)

    def step(self, action):
        self.used[action] = True
        return self.env.step(action)

    def action_masks(self):
        return ~self.used


class Additive(gym.ObservationWrapper):
    def observation(self, observation):
        return {**observation, "action_mask": np.where(observation["action_mask"], 0, -1e9)}


@pytest.mark.parametrize("wrapper", [NotedFirst, Additive])
def test_a_mask_that_only_repeats_the_envs_changes_nothing(wrapper):
    rule = make_baseline("mi", TASK)
    assert items_of(played(rule, wrapper(make()))) == items_of(played(rule, TASK))
    assert LiveTest(rule, wrapper(make())).next_item() == LiveTest(rule, TASK).next_item()


def test_a_wrapper_may_give_the_first_item_and_read_the_last_info():
    class Opens(gym.Wrapper):
        def reset(self, **options):
            self.env.reset(**options)
            return self.env.step(11)[0], {}

        def step(self, action):
            observation, _, *ends, info = self.env.step(action)
            return observation, info["theta"][0] if any(ends) else 0, *ends, info

    tests = played(make_baseline("mi", TASK), Opens(make()), 300)
    assert (tests.items[:, 0] == 11).all() and tests.reward.std() == pytest.approx(1, abs=0.15)


def test_a_wrappers_mask_may_count_tests_or_leave_no_item():
    class Capped(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.uses, self.tests = np.zeros(12), 0

        def reset(self, **options):
            self.tests += 1
            return self.env.reset(**options)

        def step(self, action):
            self.uses[action] += 1
            return self.env.step(action)

        def action_masks(self):
            return self.uses < self.tests / 2

    assert compared(Capped(make(fixed_length=2))).summary["agents"]["agent"]["max_exposure"] == 0.5
    few = compared(ActionMasker(make(threshold=0.01), lambda _: np.arange(12) < 2)).summary["agents"]["agent"]
    assert (few["reasons"], few["wasted_steps"], few["cost"]["mean"]) == ({"no_items": 1}, 0, 6)


def test_an_agent_is_handed_the_mask_that_binds_it():
    class Last:
        def predict(self, observation, deterministic, action_masks):
            return 11 - action_masks[:, ::-1].argmax(axis=1), None

    tests = played(Last(), MASKED["hidden"]())
    assert (tests.items[:, 0] == 10).all() and tests.steps.sum() == np.count_nonzero(tests.responses)


def test_an_agent_that_ignores_a_wrappers_mask_wastes_its_steps():
    class Odd:
        def predict(self, observation, deterministic):
            return np.ones(len(observation["psi"]), int), None

    assert compared(MASKED["ActionMasker"](), Odd()).summary["agents"]["agent"]["items_given"] == 0


def test_a_mask_of_other_actions_is_left_aside_unless_it_rules_some_out():
    rule = make_baseline("mi", TASK)
    assert items_of(played(rule, Reversed(make()))) == items_of(played(rule, TASK))
    with pytest.raises(ValueError, match=r"masks actions that are not items.*Constraint"):
        played(rule, Reversed(EvenWithStep(make())))


class Actions(BaseCallback):
    def __init__(self):
        super().__init__()
        self.seen = []

    def _on_step(self):
        self.seen += self.locals["actions"].tolist()
        return True


@pytest.mark.parametrize("name", ["vector", "sb3"])
def test_maskable_ppo_trains_under_a_vector_wrappers_mask(name, tmp_path):
    settings = TrainingSettings("maskable-ppo", steps=64, validation_examinees=4)
    train(MASKED[name](), tmp_path, settings, callback=(actions := Actions()), progress_bar=False)
    assert len(actions.seen) == 64 and EVEN[actions.seen].all()


@pytest.mark.parametrize("ending", [2, 3])
def test_a_test_that_a_wrapper_ends_costs_what_it_spent(ending):
    class Short(gym.Wrapper):
        def step(self, action):
            result = list(super().step(action))
            result[ending] |= np.count_nonzero(result[0]["responses"]) == 2
            return tuple(result)

    comparison = compared(Short(make(threshold=0.01)))
    assert set(comparison.costs["agent"]) == set(comparison.lengths["agent"]) == {2}
    assert not comparison.finished["agent"].any() and "a wrapper ended 100.0%" in comparison.table()


def test_wrappers_cannot_change_who_is_tested_or_on_what(tmp_path):
    class DropsOptions(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed)

    class Able(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"theta": [2, 2]})

    class OtherBank(gym.Wrapper):
        def reset(self, **options):
            self.env = make(bank=cat_gym.generate_bank(12, 2, seed=2))
            return self.env.reset(**options)

    class EndsInVector(EvenVec):
        def step_wait(self):
            observations, rewards, dones, infos = super().step_wait()
            return observations, rewards, ~dones, infos

    np.testing.assert_array_equal(compared(DropsOptions(make())).costs["agent"], compared(TASK).costs["agent"])
    for env, words in [
        (Able(make()), "Able chooses the examinees .* people="),
        (OtherBank(make()), "OtherBank puts another env or bank"),
        (EndsInVector(CATVecEnv(4, task=TASK)), "EndsInVector ends tests"),
    ]:
        with pytest.raises(ValueError, match=words):
            compared(env)
    with pytest.warns(UserWarning, match="validation tests the task's own people"):
        run(Able(make()), tmp_path)


def normalised():
    return gym.wrappers.NormalizeObservation(FlatObservation(make(), ["posterior_mean"]))


def test_a_normaliser_in_other_processes_keeps_what_it_has_learned(tmp_path):
    model, envs = PPO("MlpPolicy", normalised(), seed=0), [gym.vector.AsyncVectorEnv([normalised]), normalised()]
    for env, action in zip(envs, (np.atleast_1d, int), strict=True):
        env.reset(seed=0)
        for item in range(3):
            env.step(action(item))
    assert items_of(played(model, envs[0])) == items_of(played(model, envs[1])) != items_of(played(model, normalised()))
    run(normalised(), tmp_path)
    load_agent(tmp_path, envs[0]).restore_statistics(envs[0])
    assert envs[0].get_attr("obs_rms")[0].count > 10
    envs[0].close()


def test_envs_in_other_processes_must_be_alike():
    for other, refuses in [({"threshold": 0.2}, partial(make_baseline, "mi")), ({"population_mean": [1, 1]}, compared)]:
        envs = SubprocVecEnv([make, partial(make, **other)], "fork")
        with pytest.raises(ValueError, match="differ in their tasks"):
            refuses(envs)
        envs.close()


def test_a_vectorised_action_wrapper_trains_as_the_single_one_does(tmp_path):
    arguments = {"func": lambda action: 11 - action, "action_space": None}
    single = gym.wrappers.TransformAction(make(), **arguments)
    vector = vector_wrappers.VectorizeTransformAction(make_vec(), gym.wrappers.TransformAction, **arguments)
    with pytest.warns(UserWarning, match="changes the actions"):
        runs = [run(env, tmp_path / name) for name, env in (("single", single), ("vector", vector))]
    assert alike(weights(tmp_path / "single"), weights(tmp_path / "vector"))
    assert runs[0].best["score"] == runs[1].best["score"]


@pytest.mark.parametrize("wrap", [lambda env: env, Scaled])
def test_a_monitor_records_every_env_and_no_validation(wrap, tmp_path):
    monitor = Monitor(make(fixed_length=5), str(tmp_path / "log"))
    run(wrap(monitor), tmp_path / "run", steps=40)
    assert load_results(tmp_path)["l"].tolist() == monitor.get_episode_lengths() == [5] * 8


def test_make_env_keeps_a_monitors_file_whole(tmp_path):
    run(lambda: Monitor(make(fixed_length=5), str(tmp_path / "log")), tmp_path / "run", steps=40)
    assert load_results(tmp_path)["l"].tolist() == [5] * 8


def test_a_task_that_is_set_on_a_wrapper_or_masks_that_differ_are_refused():
    relabelled = DummyVecEnv([make])
    relabelled.set_attr("task", TASK.replace(threshold=0.5))
    with pytest.raises(ValueError, match="set on this env's wrapper"):
        compared(relabelled)
    with pytest.raises(ValueError, match="differ in their tasks or wrappers"):
        compared(DummyVecEnv([MASKED["ActionMasker"], lambda: ActionMasker(make(), lambda _: ~EVEN)]))


def test_a_key_that_a_wrapper_takes_away_is_named(tmp_path):
    env = gym.wrappers.FilterObservation(make(), ["action_mask", "history", "psi"])
    with pytest.raises(ValueError, match=r"needs the observation's 'responses'.*FilterObservation"):
        load_agent("pretrained", env).predict(env.reset(seed=0)[0])
    agents = [
        *(make_baseline(name, env) for name in BASELINES[1:]),
        MaskedDoubleDQN("LightPolicy", make(), buffer_size=8),
    ]
    for agent in agents:
        with pytest.raises(ValueError, match="observation"):
            agent.predict(env.reset(seed=0)[0], deterministic=True)


@pytest.mark.parametrize(
    ("algo", "key"), [("dqn-paper", "psi"), ("dqn", "posterior_cov"), ("sb3-ppo", "posterior_cov")]
)
def test_training_names_a_key_that_its_network_lacks(algo, key, tmp_path):
    with pytest.raises(ValueError, match=f"needs the observation's '{key}'"):
        run(gym.wrappers.FilterObservation(make(), ["action_mask", "history", "gain"]), tmp_path, algo)


def test_make_env_serves_where_an_env_cannot_be_copied(tmp_path):
    class Uncopyable(Scaled):
        def __init__(self, env):
            super().__init__(env)
            self.counter = (number for number in range(9))

    def make_env(task=TASK):
        return Uncopyable(gym.make("CATEnv-v0", task=task))

    with pytest.raises(ValueError, match=r"Uncopyable must be copied.*make_env="):
        run(make_env(), tmp_path / "built")
    settings = TrainingSettings("sb3-a2c", steps=40, envs=4, validation_examinees=6)
    train(make_env=make_env, out=tmp_path / "made", settings=settings)
    run(Scaled(make()), tmp_path / "copied")
    assert alike(weights(tmp_path / "made"), weights(tmp_path / "copied"))
    agent = load_agent(tmp_path / "made", make_env=make_env)
    assert items_of(played(agent, make_env)) == by_hand(agent, make_env())
    beside = compared(TASK, agent, make_env=lambda task: make_env(task))
    assert beside.costs["agent"].tolist() == compared(agent=agent, make_env=make_env).costs["agent"].tolist()
    test = LiveTest(agent, path=tmp_path / "live.json", make_env=make_env)
    assert test.next_item() == LiveTest.resume(agent, path=tmp_path / "live.json", make_env=make_env).next_item()


def test_make_env_shares_and_stores_its_normalisers_statistics(tmp_path):
    for name, env in (("made", normalised), ("copied", normalised())):
        run(env, tmp_path / name)
    made, copied = (load_agent(tmp_path / name, normalised) for name in ("made", "copied"))
    np.testing.assert_equal(made.statistics, copied.statistics)
    assert items_of(played(made, normalised)) == items_of(played(copied, normalised()))
    with pytest.raises(ValueError, match="NormalizeObservation has no statistics"):
        compared(agent=PPO("MlpPolicy", normalised()), make_env=normalised)


def test_a_faulty_make_env_is_refused():
    one, thresholds = EvenWithStep(make()), iter(np.linspace(0.1, 0.3, 99))
    for env, make_env, words in [
        (None, lambda: one, "a new env each time"),
        (None, lambda: EvenWithStep(make(threshold=next(thresholds))), "the same task"),
        (None, lambda task: task, "needs an argument"),
        (TASK.replace(threshold=0.2), make, "not that of make_env's env: its threshold"),
        (make(), make, "Give it alone"),
        (None, None, "give an env or a Task"),
    ]:
        with pytest.raises(ValueError, match=words):
            compared(env, make_env=make_env)


def test_a_vector_env_works_in_a_thread_that_outlives_the_main_one():
    code = """
import threading, cat_gym
cat_gym.set_num_threads(2)
envs = cat_gym.CATVectorEnv(32, "pcat-cog"); envs.reset(seed=0)
def work():
    threading.main_thread().join()
    print(envs.step([0] * 32)[1].sum())
threading.Thread(target=work).start()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "-32.0\n"
