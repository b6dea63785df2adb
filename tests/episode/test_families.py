import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import cat_gym
from cat_gym import ItemBank, Task, TaskFamily, registered_task
from cat_gym.agents import CATVecEnv
from cat_gym.baselines import BestRule, make_baseline, settings_for, tune_rule
from cat_gym.benchmark.places import read_place
from cat_gym.episode.families.recipes import BankRecipe
from cat_gym.evaluation.protocol import departures
from cat_gym.evaluation.sample import CLOSING, VALIDATION, draw_sample
from cat_gym.naming import make_agent
from cat_gym.planning import exact_cost, redrawn
from cat_gym.wrappers import SteadyInfo

TEN = "cat_gym/RandomPassages10-v0"


def guessing(rng, items=6, **settings):
    bank = ItemBank(
        rng.uniform(1, 2, (items, 1)), rng.normal(size=items), link="logit", lower=rng.uniform(0, 0.2, items)
    )
    defaults = {"threshold": rng.uniform(0.45, 0.55), "max_items": 6, "costs": rng.uniform(1, 2, items)}
    return Task(bank, passages=[(rng.permutation(items)[:3], rng.uniform(1, 2))], **defaults | settings)


def banks_met(env, count):
    met = [env.reset(seed=0)[0], *(env.reset()[0] for _ in range(count - 1))]
    return {observation["loadings"].tobytes() for observation in met}


def test_the_recipe_has_its_stated_distributions():
    drawn = BankRecipe(30, 3, 2.0, 1.28).numbers(np.arange(300))
    sizes = np.linalg.norm(drawn.loadings, axis=2).ravel()
    mixed = drawn.loadings[(drawn.loadings > 0).all(axis=2)]
    laws = [
        (sizes, stats.uniform(0.8, 2)),
        (-drawn.intercepts.ravel() / sizes, stats.norm(0, 0.9)),
        (np.arctan2(*mixed.T), stats.uniform(0, np.pi / 2)),
        (drawn.item_costs.ravel(), stats.uniform(0.5, 1)),
        (drawn.passage_costs[:, ::3].ravel(), stats.uniform(1.5, 2.25)),
    ]
    assert max(stats.kstest(values, law.cdf).statistic for values, law in laws) < 0.03
    assert len(mixed) / len(sizes) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("task_id", cat_gym.TRACKS["new-banks"])
def test_about_nine_in_ten_reach_the_threshold_with_the_whole_bank(task_id):
    def share(task):
        answers = task.population.draw(30, rng)[1]
        return (task.target_variances(task.model.belief(answers, None, False).cov).max(axis=1) <= task.threshold).mean()

    rng, family = np.random.default_rng(0), registered_task(task_id)
    assert 0.84 < np.mean([share(family.task(number)) for number in range(30)]) < 0.95


@pytest.mark.parametrize("family", [registered_task(TEN), TaskFamily(guessing)], ids=["ours", "a user's"])
def test_splits_share_no_bank_and_banks_limits_the_training_ones(family):
    def met(count, **settings):
        return banks_met(gym.make("CATEnv-v0", task=family, **settings), count)

    few, train, validation, test = met(30, banks=3), met(40), met(40, split="validation"), met(40, split="test")
    assert (len(few), len(train)) == (3, 40)
    assert len(few | train | validation | test) == len(few) + len(train) + len(validation) + len(test)
    with pytest.raises(ValueError, match="banks limits the training banks"):
        family.replace(split="test", banks=3)


def test_each_use_has_its_own_banks():
    family = registered_task(TEN).replace(banks=7)
    used = [draw_sample(family, 150, branch=branch) for branch in (101, VALIDATION, CLOSING)]
    assert [(each.split, each.banks.min(), each.banks.max()) for each in used] == [
        *(("test", 0, 99), ("validation", 0, 99), ("validation", 100, 199))
    ]
    assert set(draw_sample(family.replace(split="train"), 20).banks) == set(range(7))
    np.testing.assert_array_equal(draw_sample(family, 120).answers, used[0].answers[:120])


def test_an_envs_task_is_its_current_banks():
    env, vector = SteadyInfo(gym.make(TEN, split="test")), CATVecEnv(2, task=registered_task(TEN), render_mode="ansi")
    observation, info = env.reset(seed=0, options={"bank": 7, "theta": [1, -1]})
    task = env.unwrapped.task
    assert task is env.unwrapped.family.task(7) and info["bank"] == -1
    np.testing.assert_allclose(observation["loadings"], task.bank.loadings, rtol=1e-6)
    assert redrawn(env, seed=0).task is task
    vector.set_options([{"bank": 3}, {}])
    shown = vector.reset()
    assert [each.threshold for each in vector.get_attr("task")] == pytest.approx(shown["threshold"][:, 0])
    assert f"threshold {registered_task(TEN).task(3).threshold:g}" in vector.render().splitlines()[0]
    with pytest.raises(ValueError, match=r"options\['bank'\]"):
        env.reset(options={"bank": 100})


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda rng: guessing(rng, items=7), "7 items and 1 factors, but the first bank has 6 and 1"),
        (lambda rng: guessing(rng, threshold=0.01), "threshold 0.01 is out of reach"),
        (lambda rng: guessing(rng, threshold=2), "prior already meets"),
        (lambda rng: guessing(rng, max_items=5), "another kind of task.*max_items is 5, not 6"),
        (lambda rng: guessing(rng, stop="small-gain=0.01"), "another kind of task.*stop"),
        (lambda rng: guessing(rng).replace(passages=None), "another kind of task.*open_passage"),
        (lambda rng: guessing(rng).bank, "must return a Task, not ItemBank"),
        (lambda rng: guessing(rng, exposure_cap=0.5), "exposure"),
    ],
)
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_bad_task_is_named_at_the_reset_that_draws_it(make, later, message):
    makers = [guessing]
    env = make("CATEnv-v0", task=lambda rng: makers[0](rng))
    env.reset(seed=0)
    makers[0] = later
    with pytest.raises(ValueError, match=rf"for train bank \d+: .*{message}"):
        env.reset()


def test_a_generator_that_cannot_keep_the_splits_apart_is_named():
    pool = TaskFamily(lambda rng: guessing(np.random.default_rng(rng.integers(30))))
    with pytest.warns(UserWarning, match="training banks among its test banks"):
        pool.task(0, "test")
    with pytest.raises(ValueError, match="another task when asked again"):
        TaskFamily(lambda rng: guessing(np.random.default_rng()))


@pytest.mark.parametrize("name", ["best-rule", "mi", "a-optimal", "max-info", "optimal", "pretrained-planner"])
def test_an_agent_for_one_bank_is_refused_on_the_others(name):
    env = gym.make(TEN)
    observation, agent = env.reset(seed=0)[0], make_agent(name, env.unwrapped.task)
    assert observation["action_mask"][agent.predict(observation)[0]]
    for each in (agent, cat_gym.Randomesque(agent, 2)):
        with pytest.raises(ValueError, match="made for one bank"):
            cat_gym.compare({name: each}, env, examinees=2)


def test_a_familys_settings_are_refused_or_named():
    for settings in ({"observation": "answers"}, {"finite_horizon": False}, {"stop": "precision=0.6"}):
        with pytest.raises(ValueError, match="a family"):
            TaskFamily(guessing, **settings)
    assert "its min_items changed" in departures(registered_task(TEN).replace(min_items=3), 10_000)
    assert departures(registered_task(TEN).replace(banks=3), 10_000) == []
    assert read_place({"task": "RandomItems10", "split": "train"}, None).name == "RandomItems10 (train banks)"


@pytest.mark.parametrize("rule", ["best-rule", "mi", "a-optimal"])
def test_a_rule_serves_each_bank_of_a_batch_as_it_would_alone(rule):
    env = gym.make_vec("CATEnv-v0", 4, task=guessing)
    observation, agent = env.reset(seed=0)[0], make_baseline(rule, env)
    for _ in range(5):
        alone = [
            make_baseline(rule, task).predict({key: value[row] for key, value in observation.items()})[0]
            for row, task in enumerate(env.tasks)
        ]
        assert agent.predict(observation)[0].tolist() == alone
        observation = env.step(np.array(alone))[0]


def test_a_comparison_is_over_all_banks_and_agrees_with_exact_costs(tmp_path):
    family = TaskFamily(guessing, split="train", banks=4)
    agents = {"optimal": cat_gym.solve(family), "mi": make_baseline("mi", family)}
    comparison = cat_gym.compare(agents, family, examinees=1_200, exact=True, out=tmp_path)
    figures = comparison.summary["agents"]
    by_bank = [exact_cost(make_baseline("mi", task), task) for task in map(family.task, range(4))]
    assert figures["mi"]["exact"]["cost"] == pytest.approx(np.mean(by_bank))
    assert figures["optimal"]["exact"]["regret"] == pytest.approx(0) and figures["mi"]["exact"]["regret"] > 0.1
    for agent in figures.values():
        assert agent["cost"]["low"] - 0.1 < agent["exact"]["cost"] < agent["cost"]["high"] + 0.1
        assert agent["coverage"]["mean"] == pytest.approx(0.95, abs=0.025)
    assert "on 4 train banks" in comparison.table() and "Non-standard" in comparison.table()
    assert (
        figures["mi"]["at_equal_error"]["variance"]["length"]
        and "Loadings" not in (tmp_path / "report.html").read_text()
    )


def test_a_family_has_one_tuning():
    family = registered_task(TEN)
    assert (
        settings_for(family.replace(split="test", max_items=8))
        == BestRule(family).settings
        != settings_for(TaskFamily(guessing))
    )
    short = TaskFamily(lambda rng: Task(ItemBank(rng.uniform(1, 2, (3, 1)), rng.normal(size=3)), fixed_length=1))
    assert tune_rule(short, 1).settings.opener is None


def test_what_needs_one_bank_refuses_a_family():
    env = gym.make(TEN)
    with pytest.raises(ValueError, match="a live test works on one bank"):
        cat_gym.LiveTest(make_baseline("mi", env), env)
    with pytest.raises(ValueError, match="takes no threshold"):
        registered_task(TEN).replace(threshold=0.3)
    with pytest.raises(ValueError, match="TimeLimit"):
        cat_gym.compare({"mi": make_baseline("mi", env)}, gym.make(TEN, max_episode_steps=4))
    with pytest.raises(ValueError, match="draws its banks"):
        gym.make("CATEnv-v0", split="test")
    with pytest.raises(ValueError, match="is fixed"):
        gym.make("cat_gym/Passages60-v0", banks=3)


def test_a_recipes_env_keeps_nothing_of_the_banks_that_it_has_drawn():
    env, sizes = gym.make_vec(TEN, 8), []
    observation = env.reset(seed=0)[0]
    for steps in (20, 300):
        for _ in range(steps):
            observation = env.step(observation["action_mask"].argmax(axis=1))[0]
        sizes.append(len(pickle.dumps(env)))
    assert sizes[1] < 1.02 * sizes[0]
