"""Progress bars from Python, where the command's guard on the output is absent."""

import io
import sys

import pytest
from conftest import ROOT

import cat_gym
from cat_gym.agents import TrainingSettings, train
from cat_gym.baselines import make_baseline

JOBS = {
    "calibrate": lambda *_: cat_gym.calibrate(ROOT / "examples" / "answers.csv", quick=True, progress_bar=True),
    "train": lambda task, out: train(task, out, TrainingSettings("a2c", steps=10, envs=2, validation_examinees=2)),
    "compare": lambda task, _: cat_gym.compare(
        {"mi": make_baseline("mi", task)}, task, examinees=2, curve_examinees=0, progress_bar=True
    ),
}


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.parametrize("job", JOBS)
def test_bars_are_drawn_only_on_a_terminal(job, is_terminal, small_bank, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stderr", errors := io.StringIO())
    errors.isatty = lambda: is_terminal
    JOBS[job](cat_gym.Task(small_bank, max_items=4), tmp_path / "out")
    assert "\r" in errors.getvalue() if is_terminal else errors.getvalue() == ""
