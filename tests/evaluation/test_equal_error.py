"""Length against error, checked by really running other thresholds."""

import base64
import re

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

import cat_gym
from cat_gym import Task
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.equal_error import at_first_agents_error, length_at
from cat_gym.evaluation.sample import draw_sample
from cat_gym.evaluation.sweep import Sweep
from cat_gym.wrappers import FlatObservation


class Counter:
    """Gives item 0, 1, 2, … from its memory alone."""

    def predict(self, observation, deterministic, state=None, episode_start=None):
        count = np.zeros(len(observation["psi"]), int) if state is None else np.where(episode_start, 0, state)
        return count % 24, count + 1


def rules(task, *names):
    return {name: make_baseline(name, task) for name in names}


def run(agents, task, examinees=150, **options):
    return cat_gym.compare(agents, task, examinees=examinees, curve_examinees=0, **options)


def real_people(bank):
    answers = (draw_sample(Task(bank), 150, seed=5).answers > 0).astype(float)
    answers[np.random.default_rng(0).random(answers.shape) < 0.3] = np.nan
    return answers


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, "along"),
        ({"min_items": 5}, "along"),
        ({"max_items": 6}, "along"),
        ({"content_limits": {"words": (0, 1)}, "enemies": [[0, 1, 2]]}, "along"),
        ({"responses": real_people}, "along"),
        ({"posterior": "sun", "points": 64, "max_items": 8}, "along"),
        ({"content_limits": {"words": (4, None)}}, "rerun"),
        ({"exposure_cap": 0.5}, "rerun"),
    ],
)
def test_the_curve_is_what_other_thresholds_really_give(small_bank, settings, method):
    settings = {key: value(small_bank) if callable(value) else value for key, value in settings.items()}
    task = Task(small_bank, **{"max_items": 20, **settings})
    people = 6 if {"posterior", "exposure_cap"} & set(settings) else 40
    agents = {**rules(task, "a-optimal"), "counter": Counter()}  # the counter wastes steps on masked items
    summary = run(agents, task, people).summary
    assert summary["equal_error"]["method"] == method
    for name, agent in agents.items():
        curve = summary["agents"][name]["length_by_error"]
        own, last = curve["own"], len(curve["stops"]) - 1
        assert curve["stops"][own] == task.threshold
        assert curve["length"][own] == pytest.approx(summary["agents"][name]["length"]["mean"], abs=1e-9)
        assert 0 < own < last
        for place in (own // 2, last if curve["stops"][last] else own + 9):
            other = task.replace(threshold=curve["stops"][place])
            real = run({name: agent}, other, people, equal_error=False).summary["agents"][name]
            for measure in ("length", "variance", "mse"):
                assert curve[measure][place] == pytest.approx(real[measure]["mean"], rel=0.015)


@pytest.mark.parametrize("settings", [{}, {"content_limits": {"words": (3, None)}}])
@pytest.mark.parametrize("names", [("d-optimal", "target-variance"), ("target-variance", "d-optimal")])
def test_the_length_at_equal_error_is_that_of_the_threshold_which_gives_it(small_bank, names, settings):
    task = Task(small_bank, threshold=0.2, max_items=24, **settings)
    agents = rules(task, *names)
    first, second = run(agents, task).summary["agents"].values()

    def really(threshold):
        other = task.replace(threshold=threshold)
        return run({"it": agents[names[1]]}, other, equal_error=False).summary["agents"]["it"]

    goal = first["variance"]["mean"]
    threshold = optimize.brentq(lambda value: really(value)["variance"]["mean"] - goal, 0.12, 0.3, xtol=5e-4)
    found = second["at_equal_error"]["variance"]
    assert found["length"]["mean"] == pytest.approx(really(threshold)["length"]["mean"], rel=0.02)
    assert found["minus_first"]["mean"] == pytest.approx(found["length"]["mean"] - first["length"]["mean"])
    assert found["length"]["low"] < found["length"]["mean"] < found["length"]["high"]


def test_an_agent_keeps_its_wrappers_at_other_thresholds(small_bank):
    class InOrder:
        def predict(self, observation, deterministic):
            return observation[:, -24:].argmax(axis=1), None

    env = gym.make("CATEnv-v0", bank=small_bank, max_items=20)
    curve = run({"it": InOrder()}, FlatObservation(env), 10).summary["agents"]["it"]["length_by_error"]
    assert len(curve["stops"]) > 2
    for threshold, length in zip(curve["stops"], curve["length"], strict=True):
        plain = run({"it": Counter()}, Task(small_bank, threshold=threshold, max_items=20), 10, equal_error=False)
        assert length == pytest.approx(plain.lengths["it"].mean())


def test_a_fixed_length_is_only_ever_cut_short(small_bank):
    task = Task(small_bank, fixed_length=8)
    agents = {**rules(task, "a-optimal"), "counter": Counter()}
    comparison = run(agents, task)
    assert comparison.summary["agents"]["counter"]["at_equal_error"]["variance"] == {
        "length": None,
        "minus_first": None,
        "missing": "out of reach",
    }
    assert "Out of reach: even its longest tests have more error" in comparison.table()
    counter, rule = comparison.among(["counter", "a-optimal"]).summary["agents"].values()
    length = rule["at_equal_error"]["variance"]["length"]["mean"]
    shorter, longer = (
        run(agents, task.replace(fixed_length=int(items)), equal_error=False).summary["agents"]["a-optimal"]
        for items in (np.floor(length), np.ceil(length))
    )
    assert shorter["variance"]["mean"] > counter["variance"]["mean"] > longer["variance"]["mean"]
    assert rule["length_by_error"]["mse"][int(length) - 1] == pytest.approx(shorter["mse"]["mean"], rel=0.01)


def test_nothing_is_extrapolated(small_bank):
    task = Task(small_bank, threshold=0.9, min_items=6, max_items=7)
    comparison = run({**rules(task, "a-optimal"), "counter": Counter()}, task)
    for order, reason in [(["a-optimal", "counter"], "out of reach"), (["counter", "a-optimal"], "always below")]:
        entry = comparison.among(order).summary["agents"][order[1]]["at_equal_error"]["variance"]
        assert (entry["length"], entry["missing"]) == (None, reason)
    lengths, errors = [2, 4, 8], [0.5, 0.25, 0.125]
    assert [length_at(lengths, errors, 1, goal) for goal in (0.6, 1 / 3, 0.25, 0.2, 0.1)] == pytest.approx(
        [-np.inf, 3, 4, 5, np.inf]
    )


def test_the_interval_covers_at_its_stated_rate(monkeypatch):
    """Two agents whose error is 1 / length and 1.2 / length, so that the second truly needs 2 items more than 10."""
    monkeypatch.setattr("cat_gym.evaluation.equal_error._RESAMPLES", 120)
    rng, lengths, covered = np.random.default_rng(0), np.linspace(5, 25, 21), []
    for _ in range(150):
        slowness, luck = rng.gamma(9, 1 / 9, (2, 100, 1))
        sweeps = {}
        for name, cost in (("first", 1), ("second", 1.2)):
            error = cost / lengths * luck * rng.gamma(4, 1 / 4, (100, 1))
            sweeps[name] = Sweep(lengths, 5, np.dstack([lengths * slowness, error, error]), np.ones(100), False)
        gap = at_first_agents_error(sweeps)["second"]["mse"]["minus_first"]
        covered.append(gap["low"] < 2 < gap["high"])
    assert 0.89 < np.mean(covered) < 0.99


def test_the_variance_stands_for_the_error_only_where_the_model_holds(small_bank):
    def measure(task, **options):
        return run(rules(task, "a-optimal"), task, 5, **options).summary["equal_error"]["measure"]

    task = Task(small_bank)
    assert measure(task) == "variance"
    assert measure(task, traits=np.ones((5, 2))) == "mse"
    assert measure(task.replace(population_mean=[1, 0])) == "mse"
    assert measure(task.replace(responses=real_people(small_bank))) == "mse"


def test_the_command_shows_it_with_or_without_a_folder(cli, tmp_path):
    line = "compare --bank pcat-cog --agents mi mi:marginalize --examinees 25 --quiet"
    printed = cli(line)
    assert "length at mean posterior variance" in printed
    cli(f"{line} --out out --curve-examinees 0")
    plain, strong = cat_gym.load_results("out")["agents"].values()
    assert strong["at_equal_error"]["variance"]["length"]["mean"] < plain["length"]["mean"]
    page = (tmp_path / "out" / "report.html").read_text()
    for text in (printed, re.sub("</?span>", "", page)):
        assert f"{strong['at_equal_error']['variance']['length']['mean']:.2f} [" in text
    assert base64.b64decode(re.search(r'alt="Length at equal error" src="[^,]*,([^"]*)', page)[1])[1:4] == b"PNG"
    assert "equal error" not in cli(f"{line} --no-equal-error")
