"""A run is called the standard protocol only when it is."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import cat_gym
from cat_gym import Randomesque, Task
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.protocol import departures
from cat_gym.naming import make_agent
from cat_gym.wrappers import FlatObservation

SPY = """
from cat_gym.baselines import make_baseline

def Spy(task):
    assert task.population.answers is None and task.replace().population.answers is None
    return make_baseline("a-optimal", task)
"""


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({}, None),
        ({"reward": "shaped", "exposure_penalty": 1.0, "strict": True}, None),
        ({"targets": [1, 0], "threshold": 0.3, "population_mean": [0, 0]}, None),
        ({"max_items": 60}, "max_items=60"),
        ({"targets": [0]}, "not the bank's own targets"),
        ({"threshold": 0.2}, "not the bank's own threshold"),
        ({"posterior": "sun"}, "posterior=sun"),
        ({"points": 64}, "points=64"),
        ({"min_items": 3}, "min_items=3"),
        ({"fixed_length": 5}, "fixed_length=5"),
        ({"content_limits": {"words": (1, 2)}}, "content_limits"),
        ({"enemies": [[0, 1]]}, "enemies"),
        ({"exposure_cap": 0.5}, "exposure_cap=0.5"),
        ({"population_mean": [1, 0]}, "a population other than the prior"),
        ({"responses": np.eye(24)}, "real answers"),
    ],
)
def test_every_departure_is_named(small_bank, settings, said):
    assert departures(Task(small_bank, **{"max_items": 50, **settings}), 10_000) == ([said] if said else [])


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({}, None),
        ({"prior_mean": [1, 1]}, "not the bank's own prior"),
        ({"prior_cov": np.eye(2) / 2}, "not the bank's own prior"),
        ({"threshold": 0.3}, "not the bank's own threshold"),
        ({"targets": [1]}, "not the bank's own targets"),
        ({"intercepts": np.zeros(58)}, "not the items of the built-in mcas-grade8"),
        ({"intercepts": np.zeros(58), "name": "mine"}, None),
    ],
)
def test_a_built_in_name_stands_for_the_built_in_bank(change, said):
    bank = cat_gym.load_bank("mcas-grade8").replace(**change)
    assert departures(Task(bank, max_items=50), 10_000) == ([said] if said else [])


def test_the_protocol_line_says_what_differs(small_bank, monkeypatch):
    monkeypatch.setattr("cat_gym.evaluation.protocol.STANDARD_EXAMINEES", 4)
    task = Task(small_bank, max_items=50)
    rule = make_baseline("a-optimal", task)

    def line(agent=rule, env=task, examinees=4, **options):
        comparison = cat_gym.compare({"a": agent}, env, examinees=examinees, curve_examinees=0, **options)
        text = comparison.table().splitlines()[0]
        assert comparison.summary["protocol"]["standard"] == ("the standard protocol" in text)
        return text

    assert line().endswith("(the standard protocol).")
    assert line(examinees=3).endswith("Non-standard: not 4 examinees.")
    assert line(traits=np.zeros((4, 2))).endswith("Non-standard: given traits.")
    assert line(Randomesque(rule, 2)).endswith("Non-standard: randomesque choice.")
    env = gym.make("CATEnv-v0", bank=small_bank, max_items=50)
    assert line(env=env).endswith("(the standard protocol).")
    assert line(env=FlatObservation(env)).endswith("Non-standard: the wrapper FlatObservation.")
    assert line(env=gym.wrappers.TimeLimit(env, 3)).endswith("counts as 3. Non-standard: max_items=3.")


def test_notes_cannot_rewrite_the_protocol(small_bank):
    task = Task(small_bank)
    notes = {"examinees": 10_000, "standard": True, "simulated": False, "threshold": 9, "lab": "B"}
    with pytest.warns(UserWarning, match="that note is kept as 'note_"):
        comparison = cat_gym.compare({"a": make_baseline("random", task)}, task, examinees=2, notes=notes)
    protocol = comparison.summary["protocol"]
    assert [protocol.get(name) for name in notes] == [2, False, True, None, "B"]
    assert protocol["note_examinees"] == 10_000


@pytest.mark.parametrize("options", ["", "--posterior sun --points 64"])
def test_a_users_rule_never_gets_the_answers(cli, options):
    Path("answer_spy.py").write_text(SPY)
    names = cat_gym.load_bank("pcat-cog").item_names
    Path("a.csv").write_text(",".join(names) + "\n" + ",".join("01"[place % 2] for place in range(len(names))))
    cli(f"compare --bank pcat-cog --responses a.csv --agents answer_spy:Spy --max-items 2 {options}")


def test_options_that_change_nothing_are_noted(cli):
    printed = cli("compare --bank pcat-cog --agents random mi:keep --examinees 1 --nuisance drop --curve-examinees 9")
    assert "note: --nuisance changes none of these agents" in printed
    assert "note: --curve-examinees" in printed
    assert "twice" in cli("compare --agents mi --content a=1:2 --content a=2:3", 1)


@pytest.mark.parametrize("damage", [{"agents": []}, {"agents": {"mi": {"length": 3}}}, {"task": 1}, {"protocol": None}])
def test_damaged_results_are_refused(damage, tmp_path):
    whole = cat_gym.load_results(Path(__file__).parents[1] / "data" / "formats" / "v1")
    (tmp_path / "results.json").write_text(json.dumps(whole | damage))
    with pytest.raises(ValueError, match=r"results\.json is damaged"):
        cat_gym.load_results(tmp_path)


def test_a_users_module_may_be_named_like_a_shipped_agent(small_bank, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pretrained_spy.py").write_text(SPY)
    task = Task(small_bank)
    assert type(make_agent("pretrained_spy:Spy", task)) is type(make_baseline("a-optimal", task))
