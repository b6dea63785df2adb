"""Suites on the registered tasks, and outside agents. Jobs run in this process."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from sb3_contrib import MaskablePPO

import cat_gym
from cat_gym.agents import load_agent
from cat_gym.baselines import make_baseline
from cat_gym.benchmark.definition import read_suite
from cat_gym.benchmark.job import run_job
from cat_gym.benchmark.leaderboard import interquartile_mean
from cat_gym.benchmark.published import read_published
from cat_gym.io.storage import read_json
from cat_gym.naming import make_agent
from cat_gym.wrappers import FlatObservation

pytestmark = pytest.mark.filterwarnings("ignore:.* names .*importing")
V1 = DATA / "formats" / "v1"
HEAD = "seeds = [0, 1]\nexaminees = 40\nequal_error = false\nrescore = false\n"
GUEST = """
from pathlib import Path
from cat_gym.baselines import make_baseline

def Rule(task, file, seed=None):
    assert task.id and isinstance(seed, int)
    return make_baseline(Path(file).read_text(), task, seed=seed)
"""


@pytest.fixture
def suite(cli, monkeypatch):
    def in_this_process(jobs, workers):
        return ((job, run_job(job, job.own_code())) for job in jobs)

    monkeypatch.setattr("cat_gym.benchmark.runner.run_locally", in_this_process)
    monkeypatch.setattr("cat_gym.benchmark.published.PUBLISHED", Path("published.json"))
    monkeypatch.delitem(sys.modules, "guest", raising=False)

    def write(agents, tasks='["TimedPassages"]'):
        Path("suite.toml").write_text(f"{HEAD}tasks = {tasks}\nagents = [{agents}]")

    return write


def test_the_leaderboard_pairs_runs_and_keeps_what_training_made(cli, suite):
    lookahead = '{ algo = "lookahead", steps = 64, envs = 8, validation_examinees = 20 }'
    suite(f'"max-info", "random", {lookahead}', '["SolvedOneFactor", "cat_gym/TimedPassages-v0"]')
    printed = cli("benchmark suite.toml --out out")
    assert "Not applicable: lookahead on TimedPassages" in printed
    summary = read_json("out/summary.json", "benchmark")
    board, rows = summary["leaderboard"], summary["leaderboard"]["agents"]
    assert (board["common_tasks"], summary["failures"]) == (["SolvedOneFactor"], [])

    timed, solved = map(cat_gym.registered_task, ("TimedPassages", "SolvedOneFactor"))
    rules = {name: make_baseline(name, timed) for name in ("best-rule", "max-info")}
    costs = cat_gym.compare(rules, timed, examinees=40, seed=1, curve_examinees=0).costs
    ratio = costs["max-info"].mean() / costs["best-rule"].mean()
    assert rows["max-info"]["tasks"]["TimedPassages"]["ratios"][1] == pytest.approx(ratio)
    exact = cat_gym.planning.exact_cost(make_baseline("max-info", solved), solved)
    cell = rows["max-info"]["tasks"]["SolvedOneFactor"]
    assert cell["regret"] == pytest.approx(exact - board["tasks"]["SolvedOneFactor"]["optimal_cost"])
    assert cell["is_exact"]
    assert not rows["random"]["tasks"]["SolvedOneFactor"]["is_exact"]

    best = summary["best_by_validation"]["SolvedOneFactor"]
    validations = load_agent(Path("out", best["weights"]), solved).metadata["progress"]["validations"]
    assert best["validation_cost"] == validations[-1]["length"]
    assert len(list(Path("out/tensorboard").glob("*lookahead_seed*/**/events.*"))) >= 2
    assert Path("out/leaderboard.png").read_bytes().startswith(b"\x89PNG")


def test_an_outside_agent_gets_its_row_beside_the_published_ones(cli, suite):
    suite('"max-info"')
    cli("benchmark suite.toml --out ours")
    assert "no published leaderboard" in cli("leaderboard", 1)
    assert cli("leaderboard ours --out published.json") == cli("leaderboard")
    Path("guest.py").write_text(GUEST)
    for seed in (0, 1):
        Path(f"TimedPassages-{seed}.txt").write_text("max-info")
    line = "benchmark suite.toml --agent guest:Rule --set file={task}-{seed}.txt --set seed={seed} --name mine"
    ranking = cli(line).partition("Leaderboard:")[2].splitlines()
    mine, published = (next(row.split()[1:] for row in ranking if row.startswith(name)) for name in ("mine", "max-i"))
    assert mine == published
    Path("TimedPassages-1.txt").write_text("random")
    assert "Skipping 3 finished" in cli(line)
    assert "unexpected keyword argument 'colour'" in cli(f"{line} --set colour=red", 1)
    assert "--agent, which is missing" in cli("benchmark suite.toml --set a=1", 1)


def test_a_zip_is_opened_only_with_trust_from_the_command_line(cli, suite):
    task = cat_gym.registered_task("TimedPassages")
    env = FlatObservation(cat_gym.CATEnv(task=task))
    models = [MaskablePPO("MlpPolicy", env, seed=seed, n_steps=64, policy_kwargs={"net_arch": [4]}) for seed in (0, 1)]
    models[0].save("TimedPassages-0.zip")
    suite('"{task}-{seed}.zip"', '["TimedPassages", "PcatCog"]')
    assert "though the other seeds have their files" in cli("benchmark suite.toml --trust", 1)
    models[1].save("TimedPassages-1.zip")
    assert "give --trust" in cli("benchmark suite.toml", 1)
    assert "give --trust" in cli("compare --task TimedPassages --agents TimedPassages-0.zip", 1)
    assert "this task has 41 items" in cli("compare --task PcatCog --agents TimedPassages-0.zip --trust", 1)
    assert read_suite("suite.toml", trust=True)[-1].contender.not_applicable
    cli("benchmark suite.toml --trust --only TimedPassages --out out")
    direct = cat_gym.compare({"ppo": models[1]}, env, examinees=40, seed=1, curve_examinees=0).costs["ppo"].mean()
    assert read_json("out/summary.json", "benchmark")["results"][1]["costs"][1] == pytest.approx(direct)


def test_zips_of_our_own_algorithms_open():
    task = cat_gym.Task(V1 / "bank.csv", [0], 0.4, 5)
    observation = {key: value[None] for key, value in cat_gym.CATEnv(task=task).reset()[0].items()}
    for name in ("dqn.zip", "lookahead.zip"):
        scores = make_agent(str(V1 / name), task, trust=True).scores(observation)[0]
        np.testing.assert_allclose(scores, json.loads((V1 / "first-scores.json").read_text())[name], atol=1e-3)


def test_a_grid_is_an_agent_for_each_combination(suite):
    suite('{ algo = "dqn", options = { double = false }, grid = { steps = [10, 20], options.gamma = [0.9, 1] } }')
    found = {job.contender.name: job.contender.training for job in read_suite("suite.toml")}
    assert len(found) == 5
    assert found["dqn steps=20 gamma=0.9"] == {"algo": "dqn", "steps": 20, "options": {"double": False, "gamma": 0.9}}


@pytest.mark.parametrize(
    ("agents", "tasks", "cause"),
    [
        ('"mi"', '["Nothing"]', "unknown task"),
        ('"mi"', '"some"', 'or "all"'),
        ('"mi"', '"all"\ntrust = true', "cannot grant trust"),
        ('{ agent = "a.zip", trust = true }', '["PcatCog"]', "cannot grant trust"),
        ('{ agent = "mi", name = "best-rule" }', '["PcatCog"]', "only the plain best-rule"),
        ('{ agent = "mi", arguments = { a = 1 } }', '["PcatCog"]', "takes no arguments"),
        ('{ agent = "mi", only = ["Graded"] }', '["PcatCog"]', "only takes a list from PcatCog"),
        ('"runs/{seed}"', '["PcatCog"]', "no file fits"),
        ('{ algo = "dqn", steps = 9, grid = { steps = [1] } }', '["PcatCog"]', "both in a grid and beside it"),
        ('{ algo = "dqn", grid = { steps = 1 } }', '["PcatCog"]', "must be a list"),
    ],
)
def test_what_cannot_be_honoured_is_refused(suite, agents, tasks, cause):
    suite(agents, tasks)
    with pytest.raises(ValueError, match=cause):
        read_suite("suite.toml")


def test_the_built_in_suites_can_be_read():
    assert {job.task.id for job in read_suite("tasks")} == set(cat_gym.TASKS)
    assert {job.task.id for job in read_suite("quick")} < set(cat_gym.TASKS)


def test_the_interquartile_mean_resamples_seeds_and_not_tasks():
    assert interquartile_mean([[1, 1], [2, 2], [4, 4], [90, 90]]) == {"mean": 3, "low": 3, "high": 3}
    # Two runs from each of {0, 1} and {2, 3}: the middle two are the larger of one pair and the smaller of the other.
    assert interquartile_mean([[0, 1], [2, 3]]) == {"mean": 1.5, "low": 1, "high": 2}
    assert interquartile_mean([[1], [2, 3]])["low"] is None


def test_a_stored_leaderboard_opens_and_a_damaged_one_is_named(tmp_path):
    board = read_published(V1 / "leaderboard.json")
    assert board["agents"]["best-rule"]["iqm"]["mean"] == 1
    (tmp_path / "bad.json").write_text(json.dumps(board | {"agents": {"x": {"tasks": 3}}}))
    with pytest.raises(ValueError, match=r"bad\.json is damaged"):
        read_published(tmp_path / "bad.json")
