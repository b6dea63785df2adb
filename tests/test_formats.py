"""Files written by each released format version must keep opening. Never regenerate them."""

import json
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from conftest import DATA
from own_parts import Banned, SmallTrace, coins

import cat_gym
from cat_gym.agents import LookaheadPPO, MaskedDoubleDQN, TrainingSettings, load_agent, train
from cat_gym.agents.weights import read_weights
from cat_gym.baselines import make_baseline
from cat_gym.io.storage import FORMAT_VERSIONS, read_json

V1, V2, V3 = (DATA / "formats" / name for name in ("v1", "v2", "v3"))
DOCUMENTS = {
    "run": "run/run.json",
    "comparison": "results.json",
    "benchmark": "benchmark/summary.json",
    "benchmark-run": "benchmark/runs/bank_mi_seed0_9b14039414.json",
    "leaderboard": "leaderboard.json",
    "calibration": "bank.fit.json",
    "live-test": "live-test.json",
    "reproduction": "reproduction.json",
    "speed": "speed.json",
}


@pytest.fixture
def task():
    return cat_gym.Task(V1 / "bank.csv", [0], 0.4, 5)


def test_banks():
    table, archive = cat_gym.load_bank(V1 / "bank.csv"), cat_gym.load_bank(V1 / "bank.npz")
    for bank in (table, archive):
        assert (bank.item_names, bank.factor_names) == (("=a", "b", "ç", "d", "e"), ("general", "extra"))
        assert (bank.loadings[3].tolist(), bank.intercepts[4]) == ([2, 0.25], -1)
        assert (bank.prior_mean[0], bank.prior_cov[0, 1], bank.groups[2], bank.texts[1]) == (
            0.25,
            0.3,
            "y",
            "Two, three?",
        )
    assert (archive.loading_draws[1, 3, 0], archive.targets, archive.threshold) == (3, (0,), 0.4)


def test_agents_choose_as_they_did(task):
    observation = {key: value[None] for key, value in cat_gym.CATEnv(task=task).reset()[0].items()}
    agents = {
        "run": load_agent(V1 / "run", task),
        "dqn.zip": MaskedDoubleDQN.load(V1 / "dqn.zip").policy,
        "lookahead.zip": LookaheadPPO.load(V1 / "lookahead.zip").policy,
    }
    for name, scores in json.loads((V1 / "first-scores.json").read_text()).items():
        np.testing.assert_allclose(agents[name].scores(observation)[0], scores, atol=1e-3)


def test_a_checkpoint_resumes(cli):
    shutil.copytree(V1 / "run", "run")
    cli("train --out run --resume --steps 400 --quiet")
    progress = read_weights("run/last.safetensors")[1]["progress"]
    assert progress["steps"] == 400
    assert progress["validations"][2]["steps"] == 200


def test_a_live_test_resumes(task):
    task = task.replace(threshold=0.1)
    test = cat_gym.LiveTest.resume(make_baseline("random", task), task, V1 / "live-test.json")
    assert (test.log, test.next_item(), test.min_gain) == ([(3, 1), (4, None)], 0, 0.001)


def test_a_live_test_keeps_its_rules_for_skips(task):
    task = task.replace(threshold=0.1)
    test = cat_gym.LiveTest.resume(make_baseline("mi", task), task, V3 / "live-test-skips.json")
    assert (test.skip_rules, test.log, test.can_skip) == (("wrong", 1), [(3, None)], False)
    assert test.estimate().mean == pytest.approx(cat_gym.Posterior(task.bank, [3], [0]).mean)


def test_an_env_and_an_agent_that_release_2_pickled_go_on_as_they_did():
    env, agent, observation = pickle.loads((V2 / "env-under-way.pickle").read_bytes()).values()
    for item, *recorded in json.loads((V2 / "env-under-way.json").read_text()):
        assert agent.predict(observation)[0] == item
        observation, reward, terminated, truncated, _ = env.step(item)
        found = [reward, observation["action_mask"].sum(), observation["posterior_mean"][0]]
        assert found == pytest.approx(recorded, abs=5e-4)
        observation = env.reset()[0] if terminated or truncated else observation


def test_files_that_name_a_users_parts_open_with_them(tmp_path):
    shutil.copytree(V3, stored := tmp_path / "v3")
    parts = {"constraints": Banned([1]), "stop": SmallTrace(1.2), "people": coins}
    task = cat_gym.Task(V1 / "bank.csv", [0], max_items=5, **parts)
    assert list(cat_gym.load_results(stored / "comparison.json")["task"]["parts"]) == list(task.own_parts)
    assert len(cat_gym.LiveTest.resume(load_agent(stored / "run", task), task, stored / "live-test.json").log) == 1
    settings = json.loads((stored / "run" / "run.json").read_text())["settings"] | {"steps": 80}
    assert train(task, stored / "run", TrainingSettings(**settings), resume=True).steps == 80


def test_every_version_of_a_calibration_opens():
    for version in (1, 2, 3):
        document = read_json(DATA / "formats" / f"v{version}" / "bank.fit.json", "calibration", ["items"])
        assert (document["format_version"], "coverage" in document) == (version, version == 3)


def test_a_finished_benchmark_is_not_run_again(cli):
    shutil.copytree(V1 / "benchmark", "out")
    printed = cli(f"benchmark {V1 / 'suite.toml'} --out out")
    assert "Skipping 1 finished" in printed
    assert "25.75" in printed


def test_every_format_has_a_sample_and_newer_files_are_refused(tmp_path):
    assert {"bank", "agent", "served-tests", *DOCUMENTS} == set(FORMAT_VERSIONS)
    assert cat_gym.load_results(V1)["protocol"]["examinees"] == 4
    for kind, name in DOCUMENTS.items():
        document = read_json(V1 / name, kind)
        Path(tmp_path, "new.json").write_text(json.dumps({**document, "format_version": 99}))
        with pytest.raises(ValueError, match="upgrade cat-gym"):
            read_json(tmp_path / "new.json", kind)


def operational_task():
    rules = {"TYPE": ["Number"] * 2, "WHAT": ["Item"] * 2, "CONDITION": ["", "TOPIC == 1"], "LB": [2, 1], "UB": [2, 1]}
    bank = cat_gym.load_bank(V1 / "bank.csv")
    attributes = pd.DataFrame({"ID": bank.item_names, "TOPIC": [1, 1, 2, 2, 2]})
    return cat_gym.Task(bank, [0], blueprint=cat_gym.load_blueprint(pd.DataFrame(rules), attributes), cohort=(3, 2))


@pytest.mark.parametrize(
    ("name", "task"),
    [
        ("operational-run", operational_task),
        ("family-run", lambda: cat_gym.registered_task("RandomItems10").replace(banks=3)),
    ],
)
def test_runs_with_a_blueprint_a_cohort_or_a_family_choose_as_they_did_and_resume(cli, name, task):
    shutil.copytree(V3 / name, "run")
    observation = {key: value[None] for key, value in gym.make("CATEnv-v0", task=task()).reset(seed=0)[0].items()}
    recorded = json.loads((V3 / "first-scores.json").read_text())[name]
    np.testing.assert_allclose(load_agent("run", task()).scores(observation)[0], recorded, atol=1e-3)
    cli("train --out run --resume --steps 96 --quiet")
    assert read_weights("run/last.safetensors")[1]["progress"]["steps"] >= 96


def test_a_leaderboard_with_curves_and_a_limit_on_banks_opens_whole(tmp_path):
    board = cat_gym.benchmark.read_leaderboard(V3 / "leaderboard.json")
    assert len(board.curves["maskable-ppo"]["RandomPassages30 from 2"]) == 2
    assert "on unseen banks" in board.table() and "learning_rate 0.0015" in board.table()
    for picture in ("curves", "banks"):
        board.save(tmp_path / f"{picture}.png", picture=picture)
