"""Training, reloading and comparing through an env's wrappers."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

import cat_gym
from cat_gym import LiveTest, Task
from cat_gym.agents import CATVecEnv, MaskedDoubleDQN, PolicyAgent, TrainingSettings, load_agent, normalize, train
from cat_gym.agents.weights import read_weights
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import VALIDATION, draw_sample
from cat_gym.items.coding import scores_of
from cat_gym.wrappers import FlatObservation, PaperState
from cat_gym.wrapping import adapted, layers_of

SMALL = {"net_arch": [8]}


@pytest.fixture
def make(small_bank):
    return lambda **settings: gym.make("CATEnv-v0", bank=small_bank, **{"max_items": 8, **settings})


class Scaled(gym.ObservationWrapper):
    def __init__(self, env, factor=-3.0):
        super().__init__(env)
        self.factor = factor

    def observation(self, observation):
        return {**observation, "gain": observation["gain"][::-1].copy(), "psi": self.factor * observation["psi"]}


class KthAllowed(gym.ActionWrapper):
    """Reads the env beneath it, so each test needs a copy of its own."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(3)

    def action(self, action):
        return np.flatnonzero(self.unwrapped.action_masks())[action]

    def action_masks(self):
        return np.ones(3, bool)


class StopsAtTwoWrong(gym.Wrapper):
    def reset(self, **options):
        self.wrong = 0
        return super().reset(**options)

    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        self.wrong += observation["responses"][action] < 0
        return observation, reward - 10, terminated or self.wrong == 2, truncated, info


class Second:
    def predict(self, observation, deterministic):
        return np.ones(len(observation["psi"]), int), None


def run(env, folder, algo="sb3-a2c", steps=40, resume=False, **more):
    settings = TrainingSettings(algo, **{"steps": steps, "envs": 4, "validation_examinees": 6, **more})
    return train(env, folder, settings, progress_bar=False, resume=resume)


def played(agent, env, people=6, **how):
    task = layers_of(env).limited_task()
    return play(adapted(agent, env, **how), task, draw_sample(task, people, 0, VALIDATION))


def by_hand(agent, env, people=6):
    """The items of each test, from stepping the user's own env."""
    tests = []
    for answers in draw_sample(layers_of(env).limited_task(), people, 0, VALIDATION).answers:
        observation, state, done = env.reset(options={"responses": scores_of(answers)})[0], None, False
        while not done:
            action, state = agent.predict(observation, state=state, deterministic=True)
            observation, _, terminated, truncated, _ = env.step(action)
            done = terminated or truncated
        tests.append(list(env.unwrapped._given))
    return tests


def items_of(tests):
    return [[item for item in row if item >= 0] for row in tests.items.tolist()]


def live_items(agent, env, path):
    """The first validation examinee's test, resumed from its file after every answer."""
    answers = scores_of(draw_sample(layers_of(env).limited_task(), 1, 0, VALIDATION).answers[0])
    test = LiveTest(agent, env, path)
    while not test.finished:
        test.record(int(answers[test.next_item()]))
        test = LiveTest.resume(agent, env, path)
    return [item for item, _ in test.log]


def weights(folder):
    return {name: value for name, value in read_weights(folder / "last.safetensors")[0].items() if "policy." in name}


def alike(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def test_wrappers_change_what_is_learned_just_as_the_task_would(make, small_bank, tmp_path):
    def negated(step):
        return -cat_gym.episode.rewards.paper_reward(step)

    vector = gym.make_vec("CATEnv-v0", 4, bank=small_bank, max_items=8)
    envs = {
        "plain": make(),
        "negated": make(reward=negated),
        "wrapper": gym.wrappers.TransformReward(make(), lambda reward: -reward),
        "vector": gym.wrappers.vector.TransformReward(vector, lambda reward: -reward),
        "sb3": DummyVecEnv([lambda: gym.wrappers.TransformReward(make(), lambda reward: -reward)] * 4),
        "short": make(max_items=3),
        "limit": make(max_episode_steps=3),
    }
    runs = {name: run(env, tmp_path / name) for name, env in envs.items()}
    learned = {name: weights(tmp_path / name) for name in envs}
    for name, twin in [("wrapper", "negated"), ("vector", "negated"), ("sb3", "negated"), ("limit", "short")]:
        assert alike(learned[name], learned[twin]), name
        assert not alike(learned[name], learned["plain"])
        assert runs[name].best["score"] == runs[twin].best["score"]
    assert runs["wrapper"].best["reward"] > 0
    load_agent(tmp_path / "wrapper", Task(small_bank))  # a reward is not needed to act


@pytest.mark.parametrize(
    ("algo", "wrap"),
    [
        ("dqn", PaperState),
        ("sb3-ppo", Scaled),
        ("maskable-ppo", FlatObservation),
        ("sb3-dqn", KthAllowed),
        ("sb3_contrib:RecurrentPPO", lambda env: FlatObservation(env, ["posterior_mean"])),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(mini-batch|names sb3_contrib)")
def test_a_wrapped_run_validates_reloads_compares_and_goes_live_alike(algo, wrap, make, small_bank, tmp_path):
    env = wrap(make(max_episode_steps=6))
    progress = run(env, tmp_path / "run", algo, 16)
    agent = load_agent(tmp_path / "run", env)
    tests = played(agent, env)
    assert items_of(tests) == by_hand(agent, env)
    assert tests.variance.mean() == pytest.approx(progress.best["target_variance"])
    assert tests.steps.max() <= 6
    assert live_items(agent, env, tmp_path / "live.json") == items_of(tests)[0]
    name = layers_of(env).changing_test()[0]
    with pytest.raises(ValueError, match=f"trained through {name}"):
        load_agent(tmp_path / "run", make())
    with pytest.raises(ValueError, match=f"trained through {name}"):
        cat_gym.compare({"agent": agent}, Task(small_bank), examinees=2)
    with pytest.raises(ValueError, match=f"wrappers are {name}, not none"):
        run(make(max_episode_steps=6), tmp_path / "run", algo, 32, resume=True)
    assert run(env, tmp_path / "run", algo, 32, resume=True).steps == 32


def test_a_model_and_its_policy_see_the_wrappers_and_rules_do_not(make):
    env = Scaled(make())
    model = MaskedDoubleDQN("LightPolicy", env, buffer_size=10, seed=0)
    wanted = by_hand(model, env)
    for agent in (model, model.policy, PolicyAgent(model.policy), cat_gym.Randomesque(model.policy, 1)):
        assert items_of(played(agent, env)) == wanted
    assert items_of(played(model, make())) != wanted
    for agent in (make_baseline("mi", env), load_agent("pretrained", env)):
        assert items_of(played(agent, KthAllowed(env))) == items_of(played(agent, make()))


def test_a_users_scoring_agent_is_asked_to_say_what_it_needs(make):
    class Own(cat_gym.ScoringAgent):
        def scores(self, observation):
            return observation["psi"][:, :, 0]

    agent, env = Own(), Scaled(make())
    with pytest.warns(UserWarning, match="without Scaled. Set its sees_wrappers"):
        assert items_of(played(agent, env)) == by_hand(agent, make())
    agent.sees_wrappers = True
    assert items_of(played(agent, env)) == by_hand(agent, env) != by_hand(agent, make())


def test_a_function_that_names_the_env_gets_its_copy(make):
    inner = make(fixed_length=4)
    env = gym.wrappers.TransformAction(inner, lambda k: np.flatnonzero(inner.unwrapped.action_masks())[k], None)
    assert items_of(played(Second(), env)) == [[1, 2, 3, 4]] * 6
    assert not inner.unwrapped._started


def test_a_plain_wrapper_ends_tests_and_rewards_for_every_agent(make):
    env = StopsAtTwoWrong(make(threshold=0.01))
    rule = make_baseline("mi", env)
    tests = played(rule, env, 9)
    assert items_of(tests) == by_hand(rule, env, 9)
    assert "wrapper" in tests.reason
    assert tests.reward.tolist() == (-11 * tests.steps).tolist()
    live = LiveTest(rule, env)
    for _ in range(2):
        live.next_item()
        live.record(0)
    with pytest.raises(ValueError, match="StopsAtTwoWrong ended the test"):
        live.next_item()


def normalised(kind, make, bank):
    if kind == "single":
        return gym.wrappers.NormalizeObservation(FlatObservation(make(), ["posterior_mean"]))
    if kind == "sb3":
        return normalize(CATVecEnv(4, bank, max_items=8))
    flat = [lambda: FlatObservation(make(), ["posterior_mean"])] * 4
    return gym.wrappers.vector.NormalizeObservation(gym.vector.SyncVectorEnv(flat))


@pytest.mark.parametrize("kind", ["single", "sb3", "vector"])
def test_a_normaliser_is_saved_with_its_run_and_evaluation_never_moves_it(kind, make, small_bank, tmp_path):
    trained, fresh, later = (normalised(kind, make, small_bank) for _ in range(3))

    def moments(env):
        return env.obs_rms["psi"] if kind == "sb3" else env.obs_rms

    progress = run(trained, tmp_path)
    count = moments(trained).count
    assert 44 <= count < 64  # the steps and the resets of training, and nothing of validation
    agent = load_agent(tmp_path, fresh)
    assert played(agent, fresh).variance.mean() == pytest.approx(progress.best["target_variance"])
    cat_gym.compare({"agent": agent, "mi": make_baseline("mi", fresh)}, fresh, examinees=3, curve_examinees=1)
    LiveTest(agent, fresh).next_item()
    assert moments(fresh).count < 1
    with pytest.warns(UserWarning, match="restore_statistics"):
        agent.predict(agent.policy.observation_space.sample())
    last = load_agent(tmp_path / "last.safetensors", fresh)
    last.restore_statistics(fresh)
    np.testing.assert_array_equal(moments(fresh).mean, moments(trained).mean)
    run(later, tmp_path, steps=60, resume=True)
    assert moments(later).count > count + 20


def test_a_vector_wrapper_keeps_each_tests_frames_apart(make):
    def flat():
        return FlatObservation(make(), ["posterior_mean"])

    env = VecFrameStack(DummyVecEnv([flat] * 4), 2)
    model = PPO("MlpPolicy", env, seed=0, policy_kwargs=SMALL)
    single = gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(flat(), 2, padding_type="zero"))
    assert items_of(played(model, env, 9)) == by_hand(PolicyAgent(model.policy), single, 9)


def test_a_recurrent_policy_keeps_its_memory_on_a_plain_env(make, tmp_path):
    env = make()
    model = RecurrentPPO("MultiInputLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 8, **SMALL})
    agent = PolicyAgent(model.policy)
    wanted = by_hand(agent, env)
    assert items_of(played(model, env)) == wanted
    assert items_of(played(agent, env)) == items_of(played(cat_gym.Randomesque(agent, 1), env)) == wanted
    assert live_items(agent, env, tmp_path / "live.json") == wanted[0]
    test = LiveTest(agent, env)
    skipped = test.next_item()
    test.skip()
    while not test.finished:
        assert test.next_item() != skipped
        test.record(1)


def test_an_agent_with_more_history_rows_takes_shorter_tests(make, tmp_path):
    model = PPO("MultiInputPolicy", make(), seed=0, policy_kwargs=SMALL)
    assert items_of(played(model, make(max_items=5))) == by_hand(PolicyAgent(model.policy), make(max_episode_steps=5))
    run(make(), tmp_path / "stock", policy="MultiInputPolicy")
    agent = load_agent(tmp_path / "stock", make(max_items=5))
    assert items_of(played(agent, make(max_items=5))) == by_hand(agent, make(max_episode_steps=5))
    with pytest.raises(ValueError, match="Tests cannot be longer"):
        played(agent, make(max_items=12, threshold=0.01))

    run(FlatObservation(make()), tmp_path / "flat")
    with pytest.raises(ValueError, match=r"max_items=8.*max_episode_steps"):
        load_agent(tmp_path / "flat", FlatObservation(make(max_items=5)))
    advised = FlatObservation(make(max_episode_steps=5))
    assert played(load_agent(tmp_path / "flat", advised), advised).length.max() == 5


def test_what_cannot_be_honoured_is_refused_by_name(make, small_bank, tmp_path):
    vector = gym.make_vec("CATEnv-v0", 4, bank=small_bank)
    for env, algo, cause in [
        (gym.wrappers.TransformReward(make(), abs), "lookahead", "through TransformReward"),
        (PaperState(make()), "lookahead", "through PaperState"),
        (FlatObservation(make()), "dqn", "through FlatObservation"),
        (gym.wrappers.vector.NormalizeReward(vector), "dqn", "vector wrapper NormalizeReward"),
        (normalize(CATVecEnv(2, small_bank)), "dqn", "4 envs, but the wrapped vector env has 2"),
        (DummyVecEnv([make, lambda: make(threshold=0.2)]), "dqn", "differ in their tasks"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(env, tmp_path / "refused", algo)
    assert not (tmp_path / "refused").exists()
    run(Scaled(make()), tmp_path / "run")
    with pytest.raises(ValueError, match=r"Scaled with factor=-3\.0, not 2"):
        load_agent(tmp_path / "run", Scaled(make(), 2))
    with pytest.raises(ValueError, match="its Scaled has"):
        run(Scaled(make(), 2), tmp_path / "run", steps=80, resume=True)


def test_a_wrapper_is_known_by_its_settings_and_code_but_not_by_its_log(make, tmp_path):
    def wrapped(weight=1.0, bonus=0.0):
        class Logged(gym.Wrapper):
            def __init__(self, env, log, scale):
                super().__init__(env)
                self.log, self.steps = log, 0
                self.doubled = 2 * scale

            def step(self, action):
                self.log.append(action)
                self.steps += 1
                observation, reward, *rest = super().step(action)
                return observation, self.doubled * reward + bonus, *rest

        return Logged(make(), [], weight)

    env = wrapped()
    run(env, tmp_path)
    for other, cause in [(wrapped(weight=2), "doubled=2.0, not 4"), (wrapped(bonus=1), "code of its Logged")]:
        with pytest.raises(ValueError, match=cause):
            run(other, tmp_path, steps=60, resume=True)
    run(env, tmp_path, steps=60, resume=True)
    played(load_agent(tmp_path, env), env)
    assert env.steps == len(env.log) == 60 / 4


def test_a_flat_env_can_be_pickled(make):
    env = FlatObservation(make())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).reset(seed=1)[0], env.reset(seed=1)[0])
