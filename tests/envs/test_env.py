import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from playing import make, run_test
from scipy.special import ndtr
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import cat_gym
from cat_gym import ItemBank, Task, wrappers
from cat_gym.baselines import make_baseline


@pytest.mark.parametrize(
    "settings",
    [
        *({"bank": name} for name in cat_gym.BUILTIN_BANKS),
        {"posterior": "sun", "max_items": 5},
        {"bank": "mcas-grade8", "exposure_cap": 0.5, "content_limits": {"maths": (2, 9)}, "render_mode": "ansi"},
        {"bank": "mcas-grade8", "responses": np.eye(58)},
    ],
)
def test_both_checkers_pass(settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*unconventional shape.*")
        check_env(make(**settings).unwrapped)
        check_sb3_env(make(**settings).unwrapped)


def test_built_in_banks_never_change():
    tasks = {name: Task(name) for name in cat_gym.BUILTIN_BANKS}
    assert {name: (task.bank.fingerprint, task.targets, task.threshold) for name, task in tasks.items()} == {
        "paper-sim": ("cb0cd3228f5de5ed", (0, 1, 2), 0.16),
        "mcas-grade8": ("7481fc6ed9ac1ec4", (0,), 0.16),
        "pcat-cog": ("8364fab82fd1601b", (0,), 0.30),
        "spi-big5": ("c8b02559826caea0", (0, 1, 2, 3, 4), 0.25),
    }
    own = Task(ItemBank(np.ones((3, 2)), np.zeros(3)))
    assert (own.targets, own.threshold, own.max_items) == ((0, 1), 0.16, 60)


def test_rewards_and_the_end_of_a_test():
    env = make()
    steps = run_test(env, make_baseline("target-variance", env), seed=3)
    assert [step[1] for step in steps] == [-1.0] * (len(steps) - 1) + [0.0]
    worst = [np.diag(step[0]["posterior_cov"])[:3].max() for step in steps]
    assert min(worst[:-1]) > 0.16 >= worst[-1]
    assert all(step[0] in env.observation_space for step in steps)
    observation, _, terminated, truncated, info = steps[-1]
    assert (terminated, truncated) == (True, False)
    assert (info["reason"], info["length"], info["is_success"]) == ("precision", len(steps), True)
    np.testing.assert_array_equal(observation["action_mask"], observation["responses"] == 0)
    np.testing.assert_array_equal(env.get_wrapper_attr("action_masks")(), observation["action_mask"])
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_truncation_and_an_exhausted_bank():
    env = make(max_items=3)
    *_, terminated, truncated, info = run_test(env, make_baseline("mi", env), seed=0)[-1]
    assert (terminated, truncated, info["reason"], info["is_success"]) == (False, True, "max_items", False)
    env = make(bank=ItemBank(np.full((4, 1), 0.2), np.zeros(4)))
    _, reward, terminated, truncated, info = run_test(env, make_baseline("mi", env), seed=0)[-1]
    assert (reward, terminated, truncated, info["reason"], info["length"]) == (-1, True, False, "no_items", 4)


@pytest.mark.parametrize("posterior", ["qmc", "sun"])
def test_a_masked_action_is_a_wasted_step(posterior):
    env = make(max_items=3, posterior=posterior)
    env.reset(seed=0)
    before, *_, info = env.step(5)
    assert not info["masked_action"]
    after, reward, _, truncated, info = env.step(5)
    assert (reward, truncated, info["masked_action"]) == (-1, False, True)
    np.testing.assert_equal(after, before)
    observation, _, _, truncated, _ = env.step(6)
    assert truncated
    assert observation["history"][1].any()
    assert env.unwrapped.posterior().sun.Gamma.shape == (2, 2)


def test_strict_and_impossible_actions_raise():
    env = make(strict=True).unwrapped
    env.reset(seed=0)
    env.step(5)
    for action, cause in [(5, "masked"), (150, "outside"), (-1, "outside"), (1.5, "whole"), ([1, 2], "expected 1")]:
        with pytest.raises(ValueError, match=cause):
            env.step(action)


def test_a_seed_fixes_the_person_whatever_is_asked():
    answers = []
    for order, posterior in [(range(24), "qmc"), (range(23, -1, -1), "qmc"), (range(24), "sun")]:
        env = make(bank="mcas-grade8", fixed_length=24, posterior=posterior)
        env.reset(seed=11)
        answers.append([env.step(item)[0] for item in order][-1]["responses"])
    np.testing.assert_array_equal(answers[0], answers[1])
    np.testing.assert_array_equal(answers[0], answers[2])


def test_observation_hides_the_trait_and_future_answers():
    observations = []
    for future in (0, 1):
        env = make()
        first, _ = env.reset(seed=future, options={"responses": np.r_[1, 0, np.full(148, future)]})
        observations.append([first, env.step(0)[0], env.step(1)[0]])
    np.testing.assert_equal(*observations)
    np.testing.assert_equal(*(make().reset(options={"theta": np.full(5, level)})[0] for level in (-2, 2)))


def test_simulated_people_follow_the_population_and_the_model():
    bank = ItemBank([[1.2]], [-0.4])
    env = make(bank=bank, population_mean=[1.0], population_cov=[[0.25]])
    env.reset(seed=0)
    steps = [(env.step(0), env.reset())[0] for _ in range(2000)]
    thetas = np.array([step[4]["theta"][0] for step in steps])
    assert (thetas.mean(), thetas.var()) == pytest.approx((1.0, 0.25), abs=0.03)
    right = np.mean([step[0]["responses"][0] > 0 for step in steps])
    assert right == pytest.approx(ndtr(0.8 / np.sqrt(1 + 1.44 * 0.25)), abs=0.03)


def test_replay_masks_missing_answers_and_visits_everyone(small_bank):
    responses = np.random.default_rng(0).choice([0, 1, np.nan], (6, 24))
    responses[4] = np.nan
    with pytest.warns(UserWarning, match="no answers.*: 5"):
        env = make(bank=small_bank, responses=responses, threshold=0.001)
    env.reset(seed=0)
    seen = []
    for turn in range(5):
        observation, *_, info = run_test(env, make_baseline("mi", env), seed=None if turn else 1)[-1]
        np.testing.assert_array_equal(observation["responses"], np.nan_to_num(2 * responses[info["examinee"]] - 1))
        seen.append(info["examinee"])
    assert sorted(seen) == [0, 1, 2, 3, 5]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"targets": (7,)}, "unknown target 7"),
        ({"targets": ("maths",)}, "unknown target 'maths'"),
        ({"targets": ("1",)}, "ambiguous"),
        ({"targets": ()}, "at least one"),
        ({"targets": (0, 0)}, "twice"),
        ({"threshold": 1.0}, "prior already meets"),
        ({"threshold": float("nan")}, "threshold must be a finite"),
        ({"threshold": -1}, "above 0"),
        ({"max_items": 0}, "max_items"),
        ({"max_items": 10**9}, "max_items"),
        ({"posterior": "mcmc"}, "unknown posterior"),
        ({"points": 100}, "multiple of 64"),
        ({"responses": np.ones((3, 4))}, "shape"),
        ({"responses": np.full((3, 150), 2)}, r"has 2 at index \[0, 0\]"),
        ({"responses": np.full((3, 150), "A")}, "must hold 1"),
        ({"responses": np.full((3, 150), np.nan)}, "no answers"),
        ({"population_cov": -np.eye(5)}, "positive definite"),
        ({"reward": "best"}, "unknown reward"),
        ({"fixed_length": 151}, "fixed_length"),
        ({"exposure_cap": 1.5}, "at most 1"),
        ({"content_limits": {"a": (1, 2)}}, "needs a bank with groups"),
        ({"bank": "mcas-grade8", "content_limits": {"art": (1, 2)}}, "unknown group art"),
        ({"bank": "mcas-grade8", "content_limits": {"english": (30, None)}}, "the bank has 24"),
        ({"bank": "mcas-grade8", "content_limits": {"english": (3, 2)}}, "maximum"),
        ({"bank": "mcas-grade8", "content_limits": {"english": (2, 9)}, "enemies": [range(24)]}, "two enemy items"),
        ({"enemies": [1, 2]}, "at least two"),
        ({"enemies": [[1, "nobody"]]}, "unknown item"),
    ],
)
def test_bad_settings_name_the_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        make(**settings)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"loadings": np.ones(3)}, "loadings must have shape"),
        ({"intercepts": np.ones(2)}, r"intercepts must have shape \(3\)"),
        ({"loadings": [[1, 1], [np.nan, 1], [1, 1]]}, r"NaN or infinity at index \[1, 0\]"),
        ({"loadings": np.ones((3, 21))}, "1 to 20 factors"),
        ({"loadings": np.ones((20_001, 1))}, "20,000 items"),
        ({"loadings": np.full((3, 2), 1e6)}, "limit is 100"),
        ({"prior_cov": [[1, 2], [2, 1]]}, "positive definite"),
        ({"prior_cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"item_names": ["a", "b", "a"]}, "repeated: a"),
        ({"loading_draws": np.ones((2, 3, 2))}, "together"),
    ],
)
def test_bad_banks_name_the_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        ItemBank(**{"loadings": np.ones((3, 2)), "intercepts": np.zeros(3), **changes})


@pytest.mark.parametrize(
    "options", [{"theta": [0, 1]}, {"thetas": [0] * 5}, {"responses": np.full(150, np.nan)}, {"examinee": 0}]
)
def test_bad_reset_options(options):
    with pytest.raises(ValueError, match="options"):
        make().reset(options=options)


def test_rendering_shows_the_posterior():
    text, picture = make(render_mode="ansi"), make(render_mode="rgb_array")
    for env in (text, picture):
        env.reset(seed=0)
    before = picture.render()
    observation = text.step(0)[0]
    picture.step(0)
    assert f"{observation['posterior_mean'][0]:.2f}" in text.render()
    assert (before.shape, before.dtype) == ((400, 640, 3), np.uint8)
    assert (before != picture.render()).any()


def test_a_copied_env_goes_on_alike():
    env = make().unwrapped
    env.reset(seed=0)
    env.step(3)
    for twin in [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]:
        np.testing.assert_equal(twin.step(4)[0], copy.deepcopy(env).step(4)[0])


def test_wrappers_give_each_librarys_layout():
    observations = {}
    for name in wrappers.__all__:
        env = getattr(wrappers, name)(make())
        env.reset(seed=0)
        observations[name] = env.step(2)[0]
        assert observations[name] in env.observation_space
    mask = np.arange(150) != 2
    assert set(observations["PaperState"]) == {"history", "psi", "action_mask"}
    np.testing.assert_array_equal(observations["FlatObservation"][-150:], mask)
    np.testing.assert_equal(observations["TianshouMask"], {"obs": observations["FlatObservation"], "mask": mask})
    np.testing.assert_equal(
        observations["RLlibMask"], {"observations": observations["FlatObservation"], "action_mask": mask}
    )


def test_tianshou_gets_the_same_info_keys_at_every_step():
    env = wrappers.TianshouMask(make(max_items=2))
    infos = [env.reset(seed=0)[1], env.step(0)[4], env.step(1)[4]]
    assert infos[0].keys() == infos[1].keys() == infos[2].keys()
    assert [info["length"] for info in infos] == [0, 0, 2]
