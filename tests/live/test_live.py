import io
import json
import os
import re
import shutil
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from conftest import COMMAND, DATA
from gymnasium.wrappers import TimeLimit, TransformObservation
from playing import make, run_test

import cat_gym
from cat_gym import ItemBank, LiveTest, Task
from cat_gym.agents.loading import PRETRAINED
from cat_gym.baselines import make_baseline


def finish(test, answers):
    while not test.finished:
        test.record(answers[test.next_item()])
    return test


def test_a_live_test_is_the_envs_test():
    answers, env = np.random.default_rng(0).integers(2, size=150), make()
    agent = make_baseline("target-variance", env)
    observation, *_, info = run_test(env, agent, options={"responses": answers})[-1]
    test = finish(LiveTest(agent, env), answers)
    assert (test.length, test.reason) == (info["length"], info["reason"])
    assert sorted(item for item, _ in test.log) == np.flatnonzero(observation["responses"]).tolist()
    np.testing.assert_allclose(test.estimate().mean, observation["posterior_mean"], atol=0.01)
    with pytest.raises(RuntimeError, match="finished"):
        test.next_item()


@pytest.mark.parametrize(("min_items", "length"), [(0, 2), (4, 4)])
def test_stop_when_no_item_can_help(min_items, length):
    task = Task(ItemBank([[1.0], [1.0], *[[0.01]] * 5], np.zeros(7)), min_items=min_items)
    test = finish(LiveTest(make_baseline("mi", task), task, min_gain=0.01), [1] * 7)
    assert (test.length, test.reason) == (length, "no_helpful_item")


def test_resuming_restores_the_open_question(small_bank, tmp_path):
    task, path = Task(small_bank), tmp_path / "test.json"
    test = LiveTest(make_baseline("random", task), task, path)
    for answer in (True, None, 0):
        test.next_item()
        test.record(answer)
    asked = test.next_item()
    resumed = LiveTest.resume(make_baseline("random", task), task, path)
    assert (resumed.log, resumed.next_item()) == (test.log, asked)
    with pytest.raises(ValueError, match="not 2"):
        resumed.record(2)
    with pytest.raises(FileExistsError):
        LiveTest(make_baseline("random", task), task, path)
    with pytest.raises(ValueError, match="its threshold is"):
        LiveTest.resume(make_baseline("random", task), task.replace(threshold=0.2), path)


def test_a_failed_write_changes_nothing(small_bank, tmp_path, monkeypatch):
    task, path = Task(small_bank), tmp_path / "test.json"
    test = LiveTest(make_baseline("mi", task), task, path)
    test.next_item()
    before = path.read_bytes()

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        test.record(1)
    assert (path.read_bytes(), test.log, list(tmp_path.iterdir())) == (before, [], [path])


def test_the_terminal_test_survives_a_kill(cli, small_bank, monkeypatch):
    cat_gym.save_bank(small_bank.replace(texts=[f"What is {number} + 1?" for number in range(24)]), "bank.csv")
    start = "administer --bank bank.csv --threshold 0.3 --min-items 6"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *f"{start} --out killed.json".split()], **pipes) as child:
        child.stdin.write("1\nmaybe\ns\n0\n")
        child.stdin.flush()
        assert any("Question 4" in line for line in child.stdout)
        child.kill()
    assert "--resume" in cli(f"{start} --out killed.json", 1)
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n" * 30))
    resumed = cli("administer --out killed.json --resume")
    monkeypatch.setattr("sys.stdin", io.StringIO("1\ns\n0\n" + "y\n" * 30))
    whole = cli(f"{start} --out whole.json")
    assert resumed.partition("Question 4")[2] == whole.partition("Question 4")[2]
    assert "What is" in whole
    assert "95% interval" in resumed
    killed, whole = (re.sub(r'"\d{4}-.*"', "", Path(f"{name}.json").read_text()) for name in ("killed", "whole"))
    assert killed == whole  # but for the times


@pytest.mark.parametrize("agent", ["mi", *PRETRAINED])
def test_a_folder_does_not_hide_a_built_in_name(cli, monkeypatch, agent):
    for name in (agent, "pcat-cog"):
        Path(name).mkdir()
    monkeypatch.setattr("sys.stdin", io.StringIO("1\nq\n"))
    assert "Paused after 1" in cli(f"administer --bank pcat-cog --agent {agent} --out test.json")


def test_settings_given_on_resuming_are_checked_and_kept(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("1\nq\n0\nq\n"))
    cli("administer --bank pcat-cog --out test.json")
    assert "min_gain" in cli("administer --out test.json --resume --min-gain 7", 1)
    cli("administer --out test.json --resume --min-gain 0.001 --agent mi")
    saved = json.loads(Path("test.json").read_text())
    assert (saved["min_gain"], saved["notes"]["agent"], len(saved["log"])) == (0.001, "mi", 2)


def test_the_file_keeps_the_estimate_and_the_time_of_each_answer(tmp_path):
    task, path = Task(ItemBank([[1.0]] * 4, np.zeros(4), prior_cov=[[1.0]])), tmp_path / "test.json"
    test, before = LiveTest(make_baseline("mi", task), task, path), datetime.now(UTC).replace(microsecond=0)
    for answer in (1, None, 0):
        test.next_item()
        test.record(answer)
    log = json.loads(path.read_text())["log"]
    # One right answer gives a skew-normal, whose mean is 1/√π; a wrong one after it restores the symmetry.
    assert [step["mean"][0] for step in log] == pytest.approx([np.pi**-0.5, np.pi**-0.5, 0], abs=0.003)
    assert log[0]["sd"] == pytest.approx([(1 - 1 / np.pi) ** 0.5], abs=0.003)
    times = [before, *(datetime.fromisoformat(step["time"]) for step in log), datetime.now(UTC)]
    assert times == sorted(times)
    resumed = LiveTest.resume(make_baseline("mi", task), task, path)
    assert (resumed.steps, resumed.started) == (test.steps, test.started)


class Counting:
    """Recurrent: it asks the item whose number is its state."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        assert state is None or not episode_start.any()
        return np.array([state or 0]), (state or 0) + 2


@pytest.mark.parametrize("left_open", [False, True])
def test_an_agents_state_is_carried_and_restored(small_bank, tmp_path, left_open):
    task, path = Task(small_bank, fixed_length=4), tmp_path / "test.json"
    test = LiveTest(Counting(), task, path)
    for answer in (1, None):
        test.next_item()
        test.record(answer)
    if left_open:
        test.next_item()
    assert [item for item, _ in finish(LiveTest.resume(Counting(), task, path), [1] * 24).log] == [0, 2, 4, 6]


def test_an_agent_without_state_need_not_take_one(small_bank):
    class First:
        def predict(self, observation, deterministic):
            return observation["action_mask"].argmax(axis=1), None

    assert finish(LiveTest(First(), Task(small_bank, fixed_length=2)), [1, 0]).log == [(0, 1), (1, 0)]


@pytest.mark.parametrize("answer", ["1", 0.5, -1, np.nan, [1, 0], {}, 1j, 10**30])
def test_what_is_no_answer_is_refused(small_bank, answer):
    test = LiveTest(Counting(), Task(small_bank))
    test.next_item()
    with pytest.raises(ValueError, match="an answer to item1 is 1 or True"):
        test.record(answer)


def test_a_time_limit_ends_a_new_test_but_not_one_of_version_1(tmp_path):
    old = DATA / "formats" / "v1"
    env = TimeLimit(cat_gym.CATEnv(task=Task(old / "bank.csv", [0], 0.1, 5)), 2)
    agent = make_baseline("mi", env)
    test = finish(LiveTest(agent, env, tmp_path / "new.json"), [1] * 5)
    assert (test.length, test.reason) == (2, "max_items")
    assert LiveTest.resume(agent, env, tmp_path / "new.json").finished
    assert finish(LiveTest.resume(agent, env, shutil.copy(old / "live-test.json", tmp_path)), [1] * 5).length == 4


def test_a_wrapped_agent_knows_of_skips_also_after_resuming(small_bank, tmp_path):
    class First:
        def predict(self, mask, deterministic):
            return mask.argmax(axis=1), None

    plain, path = cat_gym.CATEnv(task=Task(small_bank, fixed_length=3)), tmp_path / "test.json"
    env = TransformObservation(plain, lambda seen: seen["action_mask"], plain.observation_space["action_mask"])
    test = LiveTest(First(), env, path)
    for answer in (1, None):
        test.next_item()
        test.record(answer)
    assert finish(LiveTest.resume(First(), env, path), [0] * 24).log == [(0, 1), (1, None), (2, 0)]


def test_resuming_refuses_items_that_changed_their_group(small_bank, tmp_path):
    task, path = Task(small_bank, content_limits={"words": (2, None)}), tmp_path / "test.json"
    LiveTest(Counting(), task, path)
    with pytest.raises(ValueError, match="item groups"):
        LiveTest.resume(Counting(), task.replace(bank=small_bank.replace(groups=small_bank.groups[::-1])), path)
