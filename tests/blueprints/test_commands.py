"""Blueprints in every command, and after a resume."""

import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from random_blueprints import RandomBlueprint
from serving import served

import cat_gym
from cat_gym import LiveTest
from cat_gym.baselines import make_baseline

CASE = RandomBlueprint(4, 18, 6, in_passages=True, rules=3)
FLAGS = "--bank bank.csv --blueprint in/rules.csv --attributes in/items.csv --passage-attributes in/texts.csv"


@pytest.fixture(autouse=True)
def _files(cli):
    Path("in").mkdir()
    rules, items, texts = CASE.tables()
    rules.insert(0, "CONSTRAINT_ID", [f"<b>{number}" for number in range(len(rules))])
    for table, name in ((rules, "rules"), (items, "items"), (texts, "texts")):
        table.to_csv(f"in/{name}.csv", index=False)
    cat_gym.save_bank(CASE.task().bank, "bank.csv")


def is_valid(test):
    return CASE.meets_totals(test) and CASE.is_in_order(test)


def test_a_run_resumes_without_the_files_and_its_tests_are_valid(cli):
    cli(f"train {FLAGS} --algo maskable-ppo --steps 64 --envs 2 --validation-examinees 3 --out run")
    shutil.move("in", "away")
    assert "128 steps" in cli("train --resume --steps 128 --out run")
    shutil.move("away", "in")
    printed = cli(f"compare {FLAGS} --agents shadow-test run random --examinees 12 --curve-examinees 4 --out report")
    assert "under a blueprint" in printed and "gain without it" in printed
    assert all(is_valid(list(map(int, items.split()))) for items in pd.read_csv("report/examinees.csv")["items"])
    assert "&lt;b&gt;1" in (page := Path("report/report.html").read_text()) and "<b>1" not in page
    Path("in/rules.csv").write_text("".join(Path("in/rules.csv").read_text().splitlines(True)[:-1]))
    assert "it had another blueprint" in cli(f"train --resume {FLAGS} --steps 192 --out run", 1)


def test_a_terminal_test_resumes_without_the_files(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n0\n"))
    assert "Paused after 2" in cli(f"administer {FLAGS} --out test.json")
    shutil.rmtree("in")
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n" * 9))
    assert "Finished after 6" in cli("administer --resume --out test.json")
    saved = json.loads(Path("test.json").read_text())
    assert is_valid([step["item"] for step in saved["log"]]) and saved["notes"]["agent"] == "best-rule"


@pytest.mark.parametrize("rule", ["random", "shadow-test", "best-rule"])
def test_a_skipped_item_keeps_its_place_in_the_blueprint(rule):
    test = LiveTest(make_baseline(rule, task := CASE.task(), seed=0), task)
    while not test.finished:
        test.next_item()
        test.record(None if len(test.log) % 2 else 1)
    assert is_valid([item for item, _ in test.log]) and test.length == 3 and test.outcome["is_valid"]


def test_served_tests_are_valid_across_a_restart():
    with served(f"{FLAGS} --agent random") as client:
        tests = [client.start() for _ in range(3)]
        shown = [[test["item"]["number"]] for test in tests]
        tests = [client.reply(test, answer=1) for test in tests]
    with served(f"{FLAGS} --agent random") as client:
        for test, items in zip(tests, shown, strict=True):
            while not test["finished"]:
                items.append(test["item"]["number"])
                test = client.reply(test, answer=0)
    assert all(map(is_valid, shown))
    with pytest.raises(ValueError, match="it had a blueprint"), served("--bank bank.csv --agent random"):
        pass
    with pytest.raises(ValueError, match="could take the last use"), served(f"{FLAGS} --cohort 2 --uses 2", "other"):
        pass


def test_inspect_and_a_suite_take_a_blueprint(cli):
    assert "binds" in cli(f"inspect {FLAGS.removeprefix('--bank')} --examinees 20 --out page.html")
    assert "gain without it" in Path("page.html").read_text()
    assert "needs both --blueprint and --attributes" in cli("inspect bank.csv --attributes in/items.csv", 1)
    files = 'blueprint = "rules.csv", attributes = "items.csv", passage_attributes = "texts.csv"'
    suite = f'seeds = [0]\nexaminees = 5\nagents = ["shadow-test"]\nbanks = [{{ bank = "../bank.csv", {files} }}]'
    Path("in/suite.toml").write_text(suite)
    from cat_gym.benchmark.definition import read_suite

    (job,) = read_suite("in/suite.toml")
    assert job.task.fixed_length == 6 and len(job.task.blueprint.rules) == len(CASE.rows)
