"""Scores on a user's scale."""

from pathlib import Path

import numpy as np
import pytest

import cat_gym

BANK = cat_gym.ItemBank([[1.0], [1.0]], [0, 0])
AFTER_ONE_RIGHT = np.array([np.pi**-0.5, (1 - 1 / np.pi) ** 0.5])  # a skew-normal's mean and sd


def test_a_second_scale_replaces_the_first():
    scores = cat_gym.score(BANK, [[1, np.nan]])
    for scaled in (scores.scaled(50, 10), scores.scaled(100, 15).scaled(50, 10)):
        assert [scaled.mean.item(), scaled.sd.item()] == pytest.approx([50, 0] + 10 * AFTER_ONE_RIGHT, abs=0.02)
    assert (scores.scale, str(scaled.scale)) == (None, "50 + 10 θ")


@pytest.fixture
def score(cli):
    cat_gym.save_bank(BANK, "bank.csv")
    Path("answers.csv").write_text("id,item1,item2\nada,1,\nbo,0,1\n")
    return lambda scale, code=0: cli(f"score --scale {scale} answers.csv --bank bank.csv", code)


@pytest.mark.parametrize(("scale", "mean", "sd"), [("50,10", 50, 10), ("50 10", 50, 10), ("-1, 0.001", -1, 0.001)])
def test_the_command_reports_on_the_scale(score, scale, mean, sd):
    printed = score(scale)
    row = [float(cell) for cell in printed.splitlines()[1].split(",")[2:4]]
    assert row == pytest.approx([mean, 0] + sd * AFTER_ONE_RIGHT, abs=0.002 * sd)
    assert f"scores are {mean} + {sd} θ" in printed


@pytest.mark.parametrize("scale", ["50", "50,0", "50,-10", "nan,10", "50,inf", "50,10,3", "T"])
def test_a_bad_scale_is_refused(score, scale):
    assert "scale" in score(scale, 1)
