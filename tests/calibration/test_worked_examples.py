"""The two worked examples on their stand-ins, the built-in bank that one made, and the benchmark."""

import runpy
import sys

import numpy as np
import pytest
from conftest import ROOT

import cat_gym
from cat_gym.agents import load_agent
from cat_gym.baselines import make_baseline
from cat_gym.scripts.timing import calibration as timing


def run_example(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_language_models(monkeypatch, capsys):
    example = run_example("language_models", monkeypatch)
    errors, scores = example["table"]["mean"], example["scores"].to_numpy()
    assert errors["every question"] < errors["one adaptive test"] < errors["random questions"]
    assert errors["one adaptive test"] < 0.7 * np.abs(scores - scores.mean(axis=0)).mean()
    assert "a test for each benchmark" in capsys.readouterr().out

    bank, asked = cat_gym.generate_bank(9, 2), []
    task = cat_gym.Task(bank, fixed_length=4)
    example["examine"](lambda name: asked.append(name) or True, task, make_baseline("min-variance", task))
    assert len(set(asked) & set(bank.item_names)) == len(asked) == 4


def test_personality(monkeypatch, capsys):
    example = run_example("personality", monkeypatch)
    fitted, shipped = example["bank"], cat_gym.load_bank("spi-big5")
    assert np.sqrt(np.mean((fitted.loadings - shipped.loadings).sum(axis=1) ** 2)) < 0.1
    np.testing.assert_allclose(fitted.prior_cov, shipped.prior_cov, atol=0.15)
    assert "pretrained" in capsys.readouterr().out


def test_the_personality_bank_is_graded_has_no_texts_and_gets_the_general_policy():
    task = cat_gym.Task("spi-big5")
    assert task.bank.top_scores.tolist() == [5] * 70
    assert np.count_nonzero(task.bank.loadings, axis=0).tolist() == [14] * 5
    assert task.bank.texts is None
    assert load_agent("pretrained", task).metadata["general"]
    with pytest.raises(ValueError, match="right-or-wrong"):
        load_agent("pretrained-dqn", task)


def test_the_benchmark_measures_error_and_growth(monkeypatch):
    monkeypatch.setattr(timing, "_BESIDE", {"small": (600, 20, 1, 3)})
    monkeypatch.setattr(timing, "_GROWTH", {"base": (200, 8, 8), "more": (400, 16, 12)})
    figures = {name: measure() for name, measure in timing.CALIBRATION_MEASURES.items()}
    assert 0 < figures["beside_mirt"]["small"]["cat-gym, quick"]["error"] < 0.06
    assert "3.0×" in timing.calibration_text(figures)
