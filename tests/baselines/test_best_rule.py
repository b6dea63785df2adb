from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from kinds import bank_of
from oracles import grid_posterior, log_chances, moments, observe

import cat_gym
from cat_gym import ItemBank, Task
from cat_gym.baselines import BestRule, RuleSettings, make_baseline, settings_for, tune_rule
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.planning import exact_cost

ONLY_PROGRESS = RuleSettings(finish=0, removed=0, curve=0)


def first_scores(task, settings=None):
    observation = cat_gym.CATEnv(task=task).reset(seed=0)[0]
    return BestRule(task, settings).scores({key: values[None] for key, values in observation.items()})[0]


def test_under_a_budget_it_ranks_by_variance_removed_for_the_price():
    bank, costs = bank_of("mixed", 2, 9), np.linspace(1, 3, 9)
    points, prior = grid_posterior(bank, [], [], size=121)
    removed = np.zeros(9)
    for item in range(9):
        for branch in prior * np.exp(log_chances(bank, item, points)).T:
            removed[item] += branch.sum() * (2 - np.trace(moments(points, branch / branch.sum())[1]))
    scores = first_scores(Task(bank, stop="budget=9", costs=costs), ONLY_PROGRESS)
    np.testing.assert_allclose(scores, removed / costs / (removed / costs).max(), atol=0.01)


def test_its_chance_of_finishing_is_that_of_quadrature():
    bank, given, scores = bank_of("guessing", 1, 10), [0, 1], [1, 0]
    after = np.array(
        [[moments(*grid_posterior(bank, [*given, j], [*scores, k]))[1][0, 0] for k in (0, 1)] for j in range(2, 10)]
    )
    ordered = np.sort(after.ravel())
    gap = np.argmax(ordered[4:12] / ordered[3:11]) + 3
    task = Task(bank, threshold=float(np.sqrt(ordered[gap] * ordered[gap + 1])))
    observation = {key: values[None] for key, values in observe(task, given, scores).items()}
    np.testing.assert_allclose(BestRule(task).appraise(observation).finishes[0, 2:], after <= task.threshold, atol=0.02)


def test_it_asks_near_the_cut():
    bank = ItemBank([[2.0]] * 3, [2.0, 0.0, -2.0])
    assert [first_scores(Task(bank, stop=f"classification={cut}"), ONLY_PROGRESS).argmax() for cut in (-1, 1)] == [0, 2]


def test_it_spreads_a_texts_cost_over_its_items():
    bank = ItemBank([[1.0], [1.5], [1.5], [1.5], [1.5]], [0, 0, 0.5, -0.5, 0.2])
    task = Task(bank, threshold=0.25, passages=[([1, 2, 3, 4], 0.8)])
    assert first_scores(task, replace(ONLY_PROGRESS, follow_on=0)).argmax() == 0
    assert first_scores(task, replace(ONLY_PROGRESS, follow_on=1)).argmax() > 0


@pytest.mark.parametrize(
    "settings",
    [
        {"stop": "small-gain=0.02"},
        {"fixed_length": 4},
        {"stop": ["precision=0.2", "classification=0"], "min_items": 2},
        {"posterior": "sun", "points": 64},
        {"content_limits": {"algebra": (3, 4)}, "enemies": [[0, 9]], "exposure_cap": 0.5},
    ],
)
def test_it_wastes_no_step_under_any_stop(small_bank, settings):
    task = Task(small_bank, **settings)
    with np.errstate(divide="raise", invalid="raise"):
        played = play(make_baseline("best-rule", task), task, draw_sample(task, 10))
    assert (played.responses != 0).sum() == played.steps.sum()


def test_tuning_lowers_the_cost():
    task = Task(cat_gym.generate_bank(6, 2, seed=2), threshold=0.5, costs=[1, 2, 3] * 2, max_items=6)
    poor = RuleSettings(price_power=0.4, finish=0, curve=2)
    assert exact_cost(tune_rule(task, start=poor), task) < exact_cost(BestRule(task, poor), task)


def test_a_task_equal_to_a_registered_one_gets_its_settings():
    tuned = settings_for(cat_gym.registered_task("PaperSim"))
    assert settings_for(Task("paper-sim", max_items=50, reward="shaped")) == tuned != RuleSettings()
    assert settings_for(Task("paper-sim", threshold=0.2)) == RuleSettings()


@pytest.mark.parametrize(
    "settings",
    [{"finish": np.nan}, {"focus": -4}, {"stay": "a"}, {"curve": 1e3}, {"follow_on": -1}, {"price_power": np.inf}],
)
def test_a_setting_without_a_meaning_is_refused_by_name(settings):
    with pytest.raises(ValueError, match=f"best-rule's {next(iter(settings))} must be a number from"):
        RuleSettings(**settings)


def test_tuning_is_for_the_tests_that_the_env_gives():
    task = Task(ItemBank([[2.0], [1.0]], [0.3, -0.5]), threshold=0.42)
    env = gym.make("CATEnv-v0", task=task, max_episode_steps=1)
    assert tune_rule(env).task.max_items == 1
    assert BestRule(env).task.bank.n_items == 2
    with pytest.raises(ValueError, match="cannot honour TransformReward"):
        tune_rule(gym.wrappers.TransformReward(env, abs))
    with pytest.raises(ValueError, match="must be a RuleSettings, not a dict"):
        tune_rule(task, start={"finish": 1})


def test_real_people_do_not_cost_a_registered_task_its_settings():
    task = cat_gym.registered_task("SolvedOneFactor")
    real = task.replace(responses=np.ones((5, task.bank.n_items)), held_out=0.2, validation_share=0.2)
    assert settings_for(real) == settings_for(task) != RuleSettings()
