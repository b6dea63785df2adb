"""The benchmark's functions, with what a script defines; and a user's parts in suites."""

import json
import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from conftest import python

import cat_gym
from cat_gym import benchmark
from cat_gym.baselines import make_baseline
from cat_gym.benchmark.definition import read_suite

pytestmark = pytest.mark.filterwarnings("ignore:.* names .*importing")
ONLY_COSTS = {"curve_examinees": 0, "equal_error": False}
PARTS = """
import numpy as np
import cat_gym

def length():
    return 3

class FirstFive(cat_gym.Constraint):
    def allowed(self, state):
        return np.broadcast_to(np.arange(state.given.shape[1]) < 5, state.given.shape)

class Short(cat_gym.stops.Goal):
    def met(self, state, allowed):
        return state.given.sum(axis=1) >= length()

def coins(rng, bank, n):
    return rng.standard_normal((n, bank.n_factors)), rng.integers(2, size=(n, bank.n_items))
"""
SUITE = """
seeds = [0]
examinees = 40
equal_error = false
agents = ["random"]
tasks = [{ task = "PcatCog", constraints = ["my_parts:FirstFive"], stop = "my_parts:Short", people = "my_parts:coins" }]
"""
SCRIPT = f"""{PARTS}
import json
from sb3_contrib import MaskablePPO
print("the script began")

class Mine(MaskablePPO):
    def train(self):
        print("training my way", flush=True)

class Last(cat_gym.ScoringAgent):
    def scores(self, observation):
        return observation["action_mask"].cumsum(axis=1)

task = cat_gym.Task("pcat-cog", constraints=[FirstFive()], stop=Short())
learner = {{"algo": Mine, "envs": 2, "options": {{"n_steps": 4, "batch_size": 8}}}}
suite = {{"seeds": [0], "examinees": 10, "equal_error": False, "tasks": [task], "agents": [learner, Last()]}}
results = cat_gym.benchmark.run_suite(suite | {{"budget": {{"steps": 16, "validation_examinees": 4}}}}, workers=1)
print(json.dumps([results.costs, results.failures]))
"""


def test_a_script_needs_no_guard_and_its_own_classes_reach_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    costs = {name: {"pcat-cog": 3} for name in ("best-rule", "Mine", "Last")}
    assert json.loads(done.stdout.splitlines()[-1]) == [costs, []]
    assert (done.stdout.count("the script began"), "training my way" in done.stdout) == (1, True)


def test_a_files_parts_reach_the_workers_bind_the_reference_and_are_in_the_key(cli, monkeypatch):
    monkeypatch.delitem(sys.modules, "my_parts", raising=False)
    Path("my_parts.py").write_text(PARTS)
    Path("suite.toml").write_text(SUITE)
    results = benchmark.run_suite("suite.toml", workers=1)
    assert results.costs == {"best-rule": {"pcat-cog": 3}, "random": {"pcat-cog": 3}}
    for path in Path("runs/suite/runs").glob("*.json"):
        assert sum(json.loads(path.read_text())["measures"]["exposure"][:5]) == pytest.approx(3)
    assert results.leaderboard is None
    assert re.search(r"Non-standard:.*(?=.*FirstFive)(?=.*Short)(?=.*coins)", str(results))
    entry = results.summary["results"][0]
    assert re.search(rf"best-rule +1 +3.00 +{entry['mse']:.4f} +{entry['coverage']:.1%}", str(results))
    assert entry["coverage"] < 0.9

    stems = [read_suite("suite.toml")[0].file_stem() for _ in range(2)]
    Path("my_parts.py").write_text(PARTS.replace("return 3", "return 4"))  # not the part, but what it calls
    assert stems[0] == stems[1] != read_suite("suite.toml")[0].file_stem()


def test_what_only_this_process_knows_is_never_taken_for_an_earlier_run():
    from sb3_contrib import MaskablePPO

    class Local(MaskablePPO): ...

    def stems(**guest):
        return {read_suite("quick", guest=guest, only=["PcatCog"])[-1].file_stem() for _ in range(2)}

    assert len(stems(algo=Local)) == len(stems(agent=lambda task: None)) == 2
    assert len(stems(algo=MaskablePPO)) == 1


def test_what_cannot_travel_is_refused_at_once_and_can_be_evaluated(cli):
    agent = make_baseline("max-info", cat_gym.registered_task("PcatCog"))
    agent.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be sent to a worker.*benchmark\.evaluate"):
        benchmark.run_suite("quick", agent=agent, only="PcatCog")
    results = benchmark.evaluate(agent, "PcatCog", name="mine", seeds=[3], examinees=30)
    direct = cat_gym.compare({"mine": agent}, cat_gym.registered_task("PcatCog"), examinees=30, seed=3, **ONLY_COSTS)
    assert results.costs["mine"] == {"PcatCog": pytest.approx(direct.costs["mine"].mean())}
    assert {"mine", "pretrained", "dqn"} < results.leaderboard.ranking.keys()
    assert not list(Path().iterdir())


def test_validation_examinees_are_other_people_and_meet_no_published_row():
    test, validation = (
        benchmark.evaluate(lambda task: make_baseline("max-info", task), ["PcatCog"], split=split, examinees=20)
        for split in ("test", "validation")
    )
    assert test.costs["<lambda>"] != validation.costs["<lambda>"]
    assert validation.leaderboard.ranking.keys() == {"<lambda>", "best-rule"}
    assert "on the same validation examinees" in str(validation)
    with pytest.raises(ValueError, match="no validation_share"):
        benchmark.evaluate("mi", cat_gym.Task("pcat-cog", responses=[[1] * 41] * 5), split="validation")


def test_real_validation_people_are_those_set_aside():
    task = cat_gym.Task("pcat-cog", responses=[[1, 0] * 20 + [1]] * 10, validation_share=0.2)
    results = benchmark.evaluate("max-info", task, split="validation", seeds=[0])
    assert results.summary["banks"]["pcat-cog"]["examinees"] == 2


def test_reading_the_leaderboard_needs_no_torch():
    code = "import sys, cat_gym; print(*cat_gym.benchmark.read_leaderboard().ranking, 'torch' in sys.modules)"
    assert python(code).split()[-2:] == ["random", "False"]
