"""Live tests on items of every kind, and on a logistic bank that was once converted."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from scipy.special import expit, ndtr

import cat_gym
from cat_gym import ItemBank, LiveTest, Task

FORMATS = DATA / "formats"
GRID = np.linspace(-8, 8, 4001)
MIXED = ItemBank(
    [[1.2], [0.8], [1.0]],
    [[1.5, 0.5, -0.5, -1.5], [0.4, -0.6], [0.3]],
    link="logit",
    kinds=["graded", "partial-credit", "binary"],
    lower=[0, 0, 0.2],
    item_names=["worry", "essay", "choice"],
    threshold=0.01,
)


class InOrder:
    def __init__(self, task=None):
        pass

    def predict(self, observation, deterministic):
        return observation["action_mask"].argmax(axis=1), None


def moments(likelihood):
    weights = likelihood * np.exp(-(GRID**2) / 2)
    mean = np.average(GRID, weights=weights)
    return pytest.approx([mean, np.average((GRID - mean) ** 2, weights=weights) ** 0.5], abs=0.002)


def mixed_likelihoods():
    """After each of the scores 3, 2 and 1."""
    graded = expit(1.702 * (1.2 * GRID - 0.5)) - expit(1.702 * (1.2 * GRID - 1.5))
    credits = np.exp(1.702 * np.array([0 * GRID, 0.8 * GRID + 0.4, 1.6 * GRID - 0.2]))
    return np.cumprod([graded, credits[2] / credits.sum(axis=0), 0.2 + 0.8 * expit(1.702 * (GRID + 0.3))], axis=0)


def test_scores_of_every_kind_give_the_right_estimates():
    test = LiveTest(InOrder(), Task(MIXED))
    for score, refused in ((3, (5, True, 2.5)), (2, (3, -1)), (True, (2,))):
        test.next_item()
        for answer in refused:
            with pytest.raises(ValueError, match="an answer to"):
                test.record(answer)
        test.record(score)
    assert [step.mean + step.sd for step in test.steps] == [moments(part) for part in mixed_likelihoods()]


def test_the_sample_of_version_2_resumes(tmp_path):
    test = LiveTest.resume(InOrder(), Task(MIXED), shutil.copy(FORMATS / "v2" / "live-test.json", tmp_path))
    assert (test.log, test.next_item(), test.notes) == ([(0, 3), (1, 2)], 2, {"person": "Ada"})
    assert test.steps[1].mean + test.steps[1].sd == moments(mixed_likelihoods()[1])
    assert test.started <= test.steps[0].time <= test.steps[1].time


@pytest.mark.parametrize(
    ("lowest", "first", "then"), [(0, "5\ny\n3\n", "3\n2\ny\n"), (1, "0\ny\n4\n", "0\n3\ny\n")], ids=["from0", "from1"]
)
def test_the_terminal_says_where_the_scores_start(cli, monkeypatch, lowest, first, then):
    cat_gym.save_bank(MIXED, "bank.npz")
    monkeypatch.setattr("sys.stdin", io.StringIO(first))
    start = f"administer --bank bank.npz --agent {__name__}:InOrder --out test.json --lowest-score {lowest}"
    printed = cli(f"{start} --scale 500,100")
    assert f"{lowest} (lowest) to {lowest + 4} (highest of 5)" in printed
    assert f"start again with --lowest-score {1 - lowest}" in printed
    assert f"Recorded {3 + lowest}: 3 above the lowest of 5" in printed
    monkeypatch.setattr("sys.stdin", io.StringIO(then))
    mean, sd = map(float, cli("administer --out test.json --resume").partition("0, target")[2].split()[:2])
    log = json.loads(Path("test.json").read_text())["log"]
    assert [step["answer"] for step in log] == [3, 2, 1]
    assert log[2]["mean"] + log[2]["sd"] == moments(mixed_likelihoods()[2])
    assert [mean, sd] == [round(500 + 100 * log[2]["mean"][0]), round(100 * log[2]["sd"][0])]


@pytest.mark.filterwarnings("ignore:.*logistic.csv")
def test_a_test_begun_on_a_converted_bank_keeps_its_curve(cli, monkeypatch):
    shutil.copytree(FORMATS / "v1" / "logistic", "study")
    task = Task("study/logistic.csv", threshold=0.05, max_items=50)
    assert task.bank.link == "logit"
    with pytest.warns(UserWarning, match="goes on under that curve"):
        assert LiveTest.resume(InOrder(), task, "study/live-test.json").task.bank.is_probit
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n0\n"))
    for _ in range(2):  # the second time, from the file as it is written now
        printed = cli("administer --out study/live-test.json --resume")
        assert printed.count("goes on under that curve") == 1
        assert "-0.52  0.30   [-1.10, 0.07]" in printed  # what release 1 gave
    last = json.loads(Path("study/live-test.json").read_text())["log"][-1]
    signed_slopes, places = np.array([[2.5, 3.5, -1.2, -4], [-0.5, 0.4, 1, -1.5]])[:, :, None]
    assert last["mean"] + last["sd"] == moments(ndtr(signed_slopes * (GRID - places) / 1.702).prod(axis=0))
