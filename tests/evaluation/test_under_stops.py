"""Comparisons under every stop, with costs and passages."""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.accuracy import long_tests
from cat_gym.evaluation.sample import draw_sample
from cat_gym.evaluation.statistics import mean_with_interval, share_with_interval
from cat_gym.stops import Budget, Classification, FixedLength, Precision, SmallGain

PRICED = {"costs": 1 + np.arange(24) % 5, "passages": [(range(0, 6), 4), (range(8, 12), 7)]}
SETTINGS = {
    "priced": {"threshold": 0.3, **PRICED},
    "priced-within-budget": {"stop": [Precision(0.3), Budget(30)], **PRICED},
    "budget": {"stop": Budget(25), **PRICED},
    "fixed": {"fixed_length": 6, **PRICED},
    "small-gain": {"stop": SmallGain(0.02)},
    "classification": {"stop": Classification(-0.3, 0.9)},
    "several": {"stop": [Precision(0.3), Classification(-0.3, 0.97), FixedLength(8)]},
}


def task_for(bank, name, **changes):
    return cat_gym.Task(bank, **{"max_items": 12, **SETTINGS[name], **changes})


def compared(task, names=("a-optimal",), env=None, **options):
    agents = {name: make_baseline(name, task, seed=0) for name in names}
    return cat_gym.compare(agents, env or task, **{"examinees": 40, "curve_examinees": 0, **options})


@pytest.mark.parametrize("name", SETTINGS)
def test_costs_are_those_of_the_env_with_and_without_wrappers(small_bank, name):
    task = task_for(small_bank, name)
    comparison, rule, env = compared(task, examinees=12), make_baseline("a-optimal", task), cat_gym.CATEnv(task=task)
    costs = []
    for answers in draw_sample(task, 12).answers:
        observation, info = env.reset(options={"responses": answers > 0})
        while "cost" not in info:
            observation, *_, info = env.step(rule.predict(observation)[0])
        costs.append(info["cost"])
    assert comparison.summary["agents"]["a-optimal"]["cost"]["mean"] == pytest.approx(np.mean(costs))

    class Passing(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    wrapped = compared(task, env=Passing(env), examinees=12)
    np.testing.assert_allclose(wrapped.costs["a-optimal"], costs)
    assert wrapped.summary["left_out"] == comparison.summary["left_out"]
    assert (comparison.summary["equal_error"] is None) == (name in ("budget", "classification", "several"))
    assert ("at equal error is left out" in comparison.table()) == (comparison.summary["equal_error"] is None)


@pytest.mark.parametrize("name", ["priced", "priced-within-budget", "small-gain"])
def test_a_sweep_gives_the_costs_of_tests_with_those_stops(small_bank, name):
    task = task_for(small_bank, name)
    curve = compared(task).summary["agents"]["a-optimal"]["length_by_error"]
    for place in (0, max(curve["own"] - 5, 0), curve["own"], -1):
        stop = curve["stops"][place]
        other = task.replace(stop=SmallGain(stop)) if name == "small-gain" else task.replace(threshold=stop)
        direct = cat_gym.compare(
            {"rule": make_baseline("a-optimal", task)}, other, examinees=40, curve_examinees=0, equal_error=False
        ).summary["agents"]["rule"]
        assert curve["length"][place] == pytest.approx(direct["cost"]["mean"], rel=0.02)
        assert curve["variance"][place] == pytest.approx(direct["variance"]["mean"], rel=0.02)


def test_the_headline_is_the_cost_with_its_paired_difference(small_bank, tmp_path):
    comparison = compared(task_for(small_bank, "budget"), ("a-optimal", "random"), curve_examinees=5, out=tmp_path)
    ends = stats.ttest_rel(comparison.costs["random"], comparison.costs["a-optimal"]).confidence_interval()
    assert f"[{ends.low:+.4f}, {ends.high:+.4f}]" in comparison.table()
    assert "stop budget=25, with costs, with passages" in comparison.table()
    assert comparison.summary["agents"]["random"]["early_stop_rate"] is None
    assert "Error by test length is left out" in (tmp_path / "report.html").read_text()
    rows = [row for row in csv.DictReader((tmp_path / "examinees.csv").open()) if row["agent"] == "random"]
    np.testing.assert_allclose([float(row["cost"]) for row in rows], comparison.costs["random"], atol=1e-6)
    assert 20 < max(float(row["spent"]) for row in rows) <= 25


def test_error_rates_are_counted_against_the_true_traits(small_bank, tmp_path):
    comparison = compared(task_for(small_bank, "classification"), examinees=600, out=tmp_path)
    rates = comparison.summary["agents"]["a-optimal"]["classification"]
    rows = list(csv.DictReader((tmp_path / "examinees.csv").open()))
    should = np.array([min(float(row[key]) for key in row if key.startswith("true_")) >= -0.3 for row in rows])
    passed, decided = (np.array([row[key] == "1" for row in rows]) for key in ("passed", "is_success"))
    assert rates["false_pass"]["mean"] == pytest.approx(passed[~should].mean())
    assert rates["false_fail"]["mean"] == pytest.approx(1 - passed[should].mean())
    assert rates["accuracy_undecided"]["mean"] == pytest.approx((passed == should)[~decided].mean())
    assert rates["accuracy_decided"]["low"] < rates["expected_decided"] < rates["accuracy_decided"]["high"]
    assert rates["accuracy_decided"]["mean"] > 0.9 > rates["accuracy_undecided"]["mean"]
    assert "confidence of 90%" in comparison.table()


@pytest.mark.parametrize("name", ["small-gain", "classification", "several"])
def test_curves_come_from_tests_that_do_not_stop(small_bank, name):
    task = task_for(small_bank, name)
    assert (long_tests(make_baseline("a-optimal", task), task, draw_sample(task, 10)) >= 0).all()


def test_a_time_limit_shortens_a_length_among_several_stops(small_bank):
    task = task_for(small_bank, "several")
    limited = gym.wrappers.TimeLimit(cat_gym.CATEnv(task=task), 3)
    assert compared(task, env=limited).costs["a-optimal"].max() == 3


def test_intervals_stay_in_range(small_bank):
    hits = np.arange(30) < 2
    found, wilson = share_with_interval(hits), stats.binomtest(2, 30).proportion_ci(method="wilson")
    assert (found["low"], found["high"]) == pytest.approx(wilson)
    assert mean_with_interval(np.array([0.1, 3]), 0)["low"] == 0
    agent = compared(task_for(small_bank, "priced"), examinees=2).summary["agents"]["a-optimal"]
    assert min(agent[key]["low"] for key in ("cost", "length", "mse", "variance", "coverage")) >= 0


def test_a_registered_task_is_standard_and_has_exact_costs(cli):
    line = "compare --task SolvedOneFactor --quiet --no-equal-error --agents"
    printed = cli(f"{line} optimal max-info random --exact --curve-examinees 0 --out out")
    assert "cat_gym/SolvedOneFactor-v0" in printed
    assert "(the standard protocol)" in printed
    optimal, rule, random = cat_gym.load_results("out")["agents"].values()
    assert optimal["exact"]["regret"] == pytest.approx(0, abs=1e-9)
    assert rule["exact"]["regret"] > 0
    assert rule["exact"]["cost"] == pytest.approx(rule["cost"]["mean"], abs=rule["cost"]["high"] - rule["cost"]["low"])
    assert "at random" in random["exact"]["missing"]
    assert "Exact cost" in Path("out/report.html").read_text()
    assert "Non-standard" in cli(f"{line} random --max-items 5 --examinees 9")
    assert "takes no --bank" in cli(f"{line} random --bank pcat-cog", 1)
    assert "cannot be solved" in cli("compare --agents random --exact", 1)
