"""`best-rule`'s opener, its tuning, and a user's parts."""

from dataclasses import replace

import numpy as np
import pytest
from own_rules import Includes, RoughIfHigh, TwoRight, always_right

import cat_gym
from cat_gym import ItemBank, Task, registered_task
from cat_gym.agent_interface import as_batch
from cat_gym.baselines import BestRule, RuleSettings, racing, settings_for, tune_rule
from cat_gym.envs.tasks import equal_task_id
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import EVALUATION, draw_sample
from cat_gym.planning import exact_cost, outcomes

BANK = cat_gym.generate_bank(24, 1, "one-factor", seed=1)
USELESS = int(np.abs(BANK.loadings).argmin())


def first_items(task, people=8):
    return play(BestRule(task, RuleSettings(opener=USELESS)), task, draw_sample(task, people)).items


def test_the_opener_comes_first_even_if_it_is_no_candidate():
    task = Task(BANK, threshold=0.3, strict=True)
    observation = as_batch(cat_gym.CATEnv(task=task).reset(seed=0)[0])[0]
    assert USELESS not in BestRule(task).appraise(observation).items
    assert (first_items(task)[:, 0] == USELESS).all()


def test_a_masked_opener_gives_way_and_is_not_made_up_for():
    task = Task(BANK, threshold=0.5, strict=True)
    capped = first_items(task.replace(exposure_cap=0.25), 40)
    assert (capped[:, 0] == USELESS).sum() == 10
    answers = np.ones((2, 24))
    answers[0, USELESS] = np.nan
    usual = play(BestRule(task), task, draw_sample(task, 1)).items[0, 0]
    assert first_items(task.replace(responses=answers), 2)[:, 0].tolist() == [usual, USELESS]
    test = cat_gym.LiveTest(BestRule(task, RuleSettings(opener=USELESS)), task)
    assert test.next_item() == USELESS
    test.skip()
    assert test.next_item() == usual


@pytest.mark.parametrize("opener", [-1, 1.5, True, 24])
def test_an_opener_that_is_no_item_is_refused(opener):
    with pytest.raises(ValueError, match="best-rule's opener"):
        BestRule(Task(BANK), RuleSettings(opener=opener))


@pytest.mark.parametrize(
    "settings",
    [
        {"threshold": 0.3},
        {"stop": ["classification=0", "budget=9"], "passages": [([0, 1, 2], 2)]},
        {"threshold": 0.4, "constraints": [Includes(3)], "max_items": 8},
        {"threshold": 0.3, "exposure_cap": 0.5},
    ],
)
def test_shared_slots_give_each_person_the_cost_of_their_own_test(settings, monkeypatch):
    monkeypatch.setattr(racing, "slots_for", lambda *_: 7)
    task = Task(BANK, **settings)
    rule, sample = BestRule(task), draw_sample(task, 40)
    np.testing.assert_allclose(racing.costs_of(rule, sample), play(rule, task, sample).cost)


def test_races_keep_a_real_gain_and_seldom_a_lucky_one(monkeypatch):
    def noisy_costs(rule, sample):
        rng = np.random.default_rng([sample.sampling_seeds[0], rule.settings.opener or 0])
        return rng.normal(9.5 if rule.settings.opener == 23 else 10, 2, len(sample))

    monkeypatch.setattr(racing, "costs_of", noisy_costs)
    task, openers = Task(BANK), [RuleSettings(opener=item) for item in range(1, 24)]
    real, lucky = (
        [racing.Races(task, 400, seed).winner(RuleSettings(), field).opener for seed in range(20)]
        for field in (openers, openers[:-1])
    )
    assert real.count(23) >= 18
    assert lucky.count(None) >= 15


def test_tuning_on_examinees_mends_a_poor_opener_and_draws_no_test_examinee(monkeypatch):
    branches = []
    monkeypatch.setattr(racing, "draw_sample", lambda *given: branches.append(given[3]) or draw_sample(*given))
    task, poor = Task(BANK, fixed_length=2), RuleSettings(opener=USELESS)
    assert exact_cost(tune_rule(task, 40, start=poor), task) < 0.9 * exact_cost(BestRule(task, poor), task)
    assert branches and EVALUATION not in branches


@pytest.mark.parametrize("name", ["SolvedOneFactor", "SolvedTwoTargets", "SolvedPassages", "SolvedLongPassages"])
def test_no_other_opener_beats_a_solved_tasks_rule_and_nor_does_the_former_rule(name):
    task = registered_task(name)
    rivals = [replace(settings_for(task), opener=item) for item in range(10)] + [settings_for(task, "0.2.0")]
    assert exact_cost(BestRule(task), task) <= min(exact_cost(BestRule(task, each), task) for each in rivals) + 1e-9


def test_release_2s_rule_has_its_published_cost():
    task = registered_task("SolvedPassages")
    assert exact_cost(BestRule(task, settings_for(task, "0.2.0")), task) == pytest.approx(350.40, abs=0.005)
    assert RuleSettings(1, 2, 3, 0, 4, 0.5, 0, 1, 0.7, 1.5).stay == 1.5
    with pytest.raises(ValueError, match="release"):
        settings_for(task, "0.1.0")


@pytest.mark.parametrize(
    "change", [{"max_items": 12}, {"constraints": [Includes(3)]}, {"enemies": [[1, 2]]}, {"people": always_right}]
)
def test_a_variant_keeps_its_tuning(change):
    task = registered_task("Classification")
    assert settings_for(task.replace(**change)) == settings_for(task) != RuleSettings()
    assert equal_task_id(task.replace(**change)) == (task.id if "people" in change else None)


def test_the_nearest_cap_decides_and_another_goal_has_no_tuning():
    for cap, name in ((0.3, "CappedExposure"), (0.9, "PaperSim")):
        assert settings_for(Task("paper-sim", exposure_cap=cap)) == settings_for(registered_task(name))
    assert settings_for(Task("paper-sim", stop=RoughIfHigh(0.16))) == RuleSettings()


@pytest.mark.parametrize(
    "parts",
    [{"stop": TwoRight()}, {"stop": RoughIfHigh(0.35)}, {"threshold": 0.55, "constraints": [Includes(3)]}],
)
def test_the_rule_knows_which_answers_end_a_test_under_a_users_parts(parts):
    task = Task(cat_gym.generate_bank(8, 1, "one-factor", seed=1), **parts)
    batch = EpisodeBatch(task, 2)
    batch.begin(batch.all_rows, np.ones((2, 8), np.int8))
    batch.step(batch.all_rows, [1, 6])
    observation = batch.observe(batch.all_rows)
    appraisal = BestRule(task).appraise(observation)
    items = np.nonzero(observation["action_mask"])[1].reshape(2, 7)
    ends = outcomes(task, items, observation).terminated
    assert 0 < ends.mean() < 1
    np.testing.assert_array_equal(np.take_along_axis(appraisal.finishes, items[..., None], axis=1), ends)


def test_tuning_serves_a_users_goal():
    task = Task(ItemBank([[2], [2], [0.5], [0.5]], [-0.5, 0, 2, 2]), stop=TwoRight(), max_items=4)
    blind = exact_cost(BestRule(task, RuleSettings(finish=0)), task)
    assert exact_cost(tune_rule(task), task) == pytest.approx(cat_gym.solve(task).expected_cost) != pytest.approx(blind)
