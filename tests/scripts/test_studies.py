"""`cat-gym reproduce` and `cat-gym speed`, cut small. No test judges a time."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cat_gym
from cat_gym import Task
from cat_gym.bank.builtin import paper_traits
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.scripts.paper.comparisons import training_curve
from cat_gym.scripts.paper.protocol import papers_lengths
from cat_gym.scripts.timing import tracks
from cat_gym.scripts.timing.survey import _measure


def test_reproduce_sets_our_figures_beside_the_papers(cli):
    bank = cat_gym.load_bank("mcas-grade8")
    pd.DataFrame(draw_sample(Task(bank), 3).answers > 0, columns=bank.item_names).to_csv("made-up.csv", index=False)
    printed = cli("reproduce --examinees 3 --responses made-up.csv --out out --quiet")
    experiments = json.loads(Path("out/results.json").read_text())["experiments"]
    assert list(experiments) == ["simulation", "pcat-cog", "mcas", "fully-bayesian", "coverage", "recovery", "sparse"]
    assert "23.2" in printed
    assert "(0.180)" in Path("out/report.html").read_text()

    task = Task(max_items=50)
    sample, rule = draw_sample(task, 3, traits=paper_traits()), make_baseline("mi", task)
    assert sample.traits[0, 0] == 1.764052
    noisy, simulation = play(rule, task.replace(posterior="sun"), sample), experiments["simulation"]
    assert simulation["papers_protocol"]["mi"]["mean"] == np.where(noisy.success, noisy.steps - 1, 50).mean()
    assert simulation["summary"]["agents"]["mi"]["length"]["mean"] == play(rule, task, sample).length.mean()
    shares = [agent["win_share"] for agent in simulation["among_papers_agents"]["agents"].values()]
    assert np.sum(shares, axis=0) == pytest.approx([1, 1, 1])
    assert len(shares) == 5
    assert "exists already" in cli("reproduce --out out", 1)
    assert "--responses" in cli("reproduce --only mcas --out other", 1)


def test_a_training_curve_is_against_the_rule_on_the_runs_own_examinees():
    validations = [{"steps": 500_000, "length": 21.0}, {"steps": 1_000_000, "length": 19.5}]
    curve = training_curve({"references": {"mi": 26.0, "target-variance": 20.0}, "validations": validations})
    assert curve.tolist() == [[0.5, 1.0], [1.0, -0.5]]


def test_the_papers_count_equals_playing_the_sampled_env():
    task = Task("mcas-grade8", max_items=50)
    sample, rule = draw_sample(task, 25), make_baseline("target-variance", task)
    noisy = play(rule, task.replace(posterior="sun"), sample)
    assert papers_lengths(rule, task, sample).tolist() == np.where(noisy.success, noisy.steps - 1, 50).tolist()


def test_speed_reports_ratios(cli):
    assert "steps per yardstick" in cli("speed --quick --seconds 0.02 --out speed.json --quiet")
    assert list(json.loads(Path("speed.json").read_text())["steps"]) == [
        "256 envs",
        "single env",
        "mi choice and update",
    ]


def test_speed_divides_the_yardstick_by_the_time_of_one_step(monkeypatch):
    monkeypatch.setattr("cat_gym.scripts.timing.workloads.yardstick", lambda: iter(lambda: (0.004, 1), None))
    assert _measure(iter(lambda: (0.002, 100), None), 0.1)["per_yardstick"] == pytest.approx(200)


def test_speed_refuses_a_folder_without_a_release(cli):
    assert "needs --tracks" in cli("speed --against .", 1)
    with pytest.raises(ValueError, match=r"has no package cat_gym|failed"):
        tracks.tracks_figures(0.01, Path.cwd())


def test_speed_times_a_release_in_a_process_of_its_own():
    with tracks._release_in(Path(cat_gym.__file__).resolve().parents[1]) as release:
        family = cat_gym.registered_task("RandomItems10")
        timed = tracks._in_turns([(release, "RandomItems10"), (release, tracks._spelled_out(family.task(0)))], 1e-6)
    figures = {"tracks": {"ten": timed}, "against": {"ten": timed}, "other_version": release.version}
    assert f"in {cat_gym.__version__}" in tracks.tracks_text(figures) and min(timed.values()) > 0
