import numpy as np
import pytest
from playing import make, run_test

import cat_gym
from cat_gym import Randomesque, ShapedReward, Task, generate_bank
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample


def given_items(task, rule, people=100, **options):
    played = play(make_baseline(rule, task, seed=0, **options), task, draw_sample(task, people))
    return played, played.responses != 0


def rewards(**settings):
    env = make(**settings)
    steps = run_test(env, make_baseline("a-optimal", env), seed=3)
    return np.array([step[1] for step in steps]), steps[-1]


@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_shaping_adds_a_constant_to_the_return(gamma):
    paper, shaped = rewards()[0], rewards(reward=ShapedReward(gamma, scale=2))[0]
    discounts = gamma ** np.arange(len(paper))
    assert discounts @ (shaped - paper) == pytest.approx(2 * 3 * np.log(1 / 0.16))


def test_variance_reduction_adds_up_to_the_variance_removed():
    values, last = rewards(reward="variance-reduction")
    assert values.sum() == pytest.approx(3 - np.diag(last[0]["posterior_cov"])[:3].sum(), abs=1e-5)


def test_own_reward():
    values, _ = rewards(reward=lambda step: -step.length)
    np.testing.assert_array_equal(values, -np.arange(1, len(values) + 1))
    with pytest.raises(ValueError, match="one finite number"):
        rewards(reward=lambda step: np.nan)


def test_fixed_and_minimum_length():
    values, (_, _, terminated, truncated, info) = rewards(fixed_length=45)
    assert (len(values), terminated, truncated, info["reason"]) == (45, True, False, "fixed_length")
    assert len(rewards(threshold=0.9)[0]) < 12 == len(rewards(threshold=0.9, min_items=12)[0])


@pytest.mark.parametrize("rule", ["random", "mi"])
@pytest.mark.parametrize("length", [{"max_items": 9}, {"max_items": 30, "threshold": 0.7}, {"fixed_length": 9}])
def test_content_limits_and_enemies_hold(small_bank, rule, length):
    limits = {"algebra": (0, 2), "geometry": (3, 4), "words": (4, None)}
    enemies = [[0, 16, 17], ["item9", "item10"], [1, 18], [1, 19], [1, 20], [1, 21]]
    _, given = given_items(Task(small_bank, content_limits=limits, enemies=enemies, **length), rule)
    algebra, geometry, words = given.reshape(-1, 3, 8).sum(axis=2).T
    assert algebra.max() <= 2
    assert 3 <= geometry.min() <= geometry.max() <= 4
    assert words.min() >= 4
    for items in enemies:
        assert given[:, [small_bank.item_index(item) for item in items]].sum(axis=1).max() <= 1


def test_exposure_cap_holds_and_costs_length():
    free, uncapped = given_items(Task(max_items=50), "a-optimal", 400)
    capped, given = given_items(Task(max_items=50, exposure_cap=0.25), "a-optimal", 400)
    assert uncapped.mean(axis=0).max() == 1
    assert given.mean(axis=0).max() == 0.25
    assert capped.length.mean() > free.length.mean()
    assert not capped.cap_relaxed.any()


def test_an_impossible_cap_gives_way_and_says_so(small_bank):
    task = Task(small_bank, exposure_cap=0.05, fixed_length=6)
    comparison = cat_gym.compare({"mi": make_baseline("mi", task)}, task, examinees=40, curve_examinees=0)
    assert set(comparison.lengths["mi"]) == {6}
    assert comparison.summary["agents"]["mi"]["max_exposure"] == pytest.approx(6 / 24, abs=0.03)
    relaxed = play(make_baseline("mi", task), task, draw_sample(task, 40)).cap_relaxed.sum()
    assert f"gave way, in {relaxed} test(s)" in comparison.table()


def test_exposure_penalty_follows_the_rate():
    env = make(exposure_penalty=2.0)
    env.reset(seed=0)
    seen = [(env.step(item)[1], env.reset())[0] for item in (4, 4, 5, 4)]
    assert seen == pytest.approx([-1, -3, -1, -1 - 2 * 2 / 3])


def test_randomesque_picks_among_the_best_few_for_any_agent():
    env = make()
    observation = {key: np.repeat(value[None], 300, axis=0) for key, value in env.reset()[0].items()}
    rule = make_baseline("mi", env)

    class OnlyPredicts:
        def predict(self, observation, deterministic):
            return rule.predict(observation)

    best = set(np.argsort(rule.scores(observation)[0])[-4:])
    for agent in (make_baseline("mi", env, randomesque=4, seed=0), Randomesque(OnlyPredicts(), 4, seed=0)):
        assert set(agent.predict(observation)[0]) == best
        assert set(agent.predict(observation, action_masks=np.isin(np.arange(150), [7, 9]))[0]) == {7, 9}


def test_generated_banks_have_their_structure():
    sparse, bifactor, single = (
        generate_bank(400, 6),
        generate_bank(60, 4, "bifactor"),
        generate_bank(9, None, "one-factor"),
    )
    assert np.all(sparse.loadings[:, 0] != 0)
    assert np.count_nonzero(sparse.loadings, axis=1).max() == 3
    assert not np.triu(sparse.loadings[:6], 1).any()
    sizes = np.abs(sparse.loadings[sparse.loadings != 0])
    assert 0.3 <= sizes.min() < 0.4 < 2.9 < sizes.max() <= 3
    assert np.count_nonzero(bifactor.loadings, axis=0).tolist() == [60, 20, 20, 20]
    assert (bifactor.targets, single.loadings.shape) == ((0,), (9, 1))
    assert sparse.fingerprint == generate_bank(400, 6).fingerprint != generate_bank(400, 6, seed=1).fingerprint
    with pytest.raises(ValueError, match="20,000"):
        generate_bank(10**9)
