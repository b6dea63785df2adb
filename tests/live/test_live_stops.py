"""Stops, costs and passages in live tests."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from playing import run_test
from scipy.special import ndtr

import cat_gym
from cat_gym import ItemBank, LiveTest, Task
from cat_gym.baselines import make_baseline

EVEN = ItemBank([[1.0]] * 6, np.zeros(6), threshold=0.01)
PRICED = {"costs": 1 + np.arange(24) % 3, "passages": {"a": (range(6), 4), "b": (range(10, 16), 2)}}


class InOrder:
    def __init__(self, task=None):
        pass

    def predict(self, observation, deterministic):
        return observation["action_mask"].argmax(axis=1), None


@pytest.mark.parametrize(
    ("stop", "reason"),
    [
        ("budget=15", "budget"),
        ("small-gain=0.03", "small_gain"),
        ("classification=0:0.9", "classification"),
        (["precision=0.01", "fixed-length=4"], "fixed_length"),
        (["precision=0.4", "budget=60"], "precision"),
    ],
)
def test_a_test_resumed_after_every_answer_ends_as_the_envs_does(small_bank, tmp_path, stop, reason):
    task, path = Task(small_bank, stop=stop, **PRICED), tmp_path / "test.json"
    answers = (small_bank.loadings @ [-1, 0.5] + small_bank.intercepts > 0).astype(int)
    agent = make_baseline("min-variance", task)
    info = run_test(cat_gym.CATEnv(task=task), agent, options={"responses": answers})[-1][-1]
    test = LiveTest(agent, task, path)
    while not test.finished:
        assert (test.cost, test.passed, json.loads(path.read_text())["outcome"]) == (None, None, None)
        test.record(answers[test.next_item()])
        test = LiveTest.resume(agent, task, path)
    assert (test.reason, test.cost, test.spent) == (reason, pytest.approx(info["cost"]), info["spent"])
    info["confident"] = True
    assert json.loads(path.read_text())["outcome"] == pytest.approx({key: info[key] for key in test.outcome})
    with pytest.raises(ValueError, match="its costs are not those given"):
        LiveTest.resume(agent, task.replace(costs=np.ones(24)), path)


def test_a_skip_pays_for_its_item_and_passage_and_closes_the_last(tmp_path):
    task = Task(EVEN, stop="budget=22", costs=[2] * 6, passages={"a": ([0, 2], 5), "b": ([1, 3], 7)})

    class Listed:
        def predict(self, observation, deterministic):
            self.mask = observation["action_mask"][0].tolist()
            return observation["action_mask"].argmax(axis=1), None

    agent, path, seen = Listed(), tmp_path / "test.json", []
    LiveTest(agent, task, path)
    for answer in (1, None, 1, None, 0):
        test = LiveTest.resume(agent, task, path)
        item = test.next_item()
        test.record(answer)
        seen.append((item, agent.mask[2], test.spent))
    assert seen == [(0, 1, 7), (1, 1, 16), (3, 0, 18), (4, 0, 20), (5, 0, 22)]
    assert (test.reason, test.length) == ("no_items", 3)


def test_the_terminal_reports_the_decision_and_the_cost(cli, monkeypatch):
    cat_gym.save_bank(EVEN, "bank.npz")
    Path("costs.csv").write_text("item,cost\n" + "".join(f"item{n},{n}\n" for n in range(1, 7)))
    Path("passages.csv").write_text("item,passage,cost\nitem1,Bees,10\nitem2,Bees,\n")
    start = f"administer --bank bank.npz --agent {__name__}:InOrder --stop classification=0:0.9"
    monkeypatch.setattr("sys.stdin", io.StringIO("1\nq\n"))
    assert cli(f"{start} --costs costs.csv --passages passages.csv --out sure.json").count("Passage Bees") == 1
    for name in ("costs.csv", "passages.csv"):
        Path(name).unlink()
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n1\n0\n"))
    printed = cli("administer --out sure.json --resume")
    # After n right answers the density of Φ(θ) is proportional to its nth power.
    chances = [step["pass_chance"] for step in json.loads(Path("sure.json").read_text())["log"]]
    assert chances == pytest.approx([1 - ndtr(0) ** (n + 1) for n in (1, 2, 3)], abs=0.002)
    assert "the decision is sure enough.\nDecision: pass. The chance of passing is 0.93" in printed
    assert "Spent 16. Cost: 16 (what was spent)" in printed
    printed = cli(f"{start} --stop budget=1 --out unsure.json")
    assert "fits the budget.\nDecision: fail" in printed
    assert "short of the confidence 0.9" in printed
    assert "missed its goal" in printed
    assert "its stop is" in cli("administer --out sure.json --resume --stop budget=3", 1)


@pytest.mark.parametrize("key", ["costs", "passages"])
def test_a_tests_file_cannot_have_a_table_read(cli, monkeypatch, key):
    monkeypatch.setattr("sys.stdin", io.StringIO("q\n"))
    cli("administer --bank pcat-cog --out test.json")
    Path("private.csv").write_text("salary,bonus\n1,2\n")
    document = json.loads(Path("test.json").read_text())
    document["task"][key] = "private.csv"
    Path("test.json").write_text(json.dumps(document))
    assert f"'{key}' must be a list" in cli("administer --out test.json --resume", 1)


def test_min_gain_needs_a_precision():
    with pytest.raises(ValueError, match="small-gain"):
        LiveTest(InOrder(), Task(EVEN, stop="budget=3"), min_gain=0.1)
    with pytest.warns(UserWarning, match="no effect"):
        assert not LiveTest(InOrder(), Task(EVEN, fixed_length=3), min_gain=0.9).finished
    test = LiveTest(InOrder(), Task(EVEN, stop=["precision", "budget=3"]), min_gain=0.9)
    assert (test.reason, test.cost) == ("no_helpful_item", 3)


def test_the_optimal_agent_resumes_and_takes_skips(cli, monkeypatch):
    cat_gym.save_bank(EVEN, "bank.npz")
    Path("passages.csv").write_text("item,passage,cost\nitem1,Bees,1\nitem2,Bees,\nitem3,Ants,1\n")
    monkeypatch.setattr("sys.stdin", io.StringIO("s\n1\nq\ns\n0\n1\n"))
    cli("administer --bank bank.npz --agent optimal --stop budget=4 --passages passages.csv --out test.json")
    assert "Finished after" in cli("administer --out test.json --resume")
