import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import COMMAND
from scipy import stats

import cat_gym
from cat_gym.benchmark.definition import read_suite
from cat_gym.benchmark.summary import probability_of_improvement

SUITE = """
seeds = [0, 1]
examinees = 20
banks = [{ bank = "bank.csv", threshold = 0.3 }]
agents = ["mi", { algo = "dqn", steps = 1300, validation_examinees = 10 }, "rules:KilledOnce", "rules:Broken"]
"""
RULES = """
import os, signal, warnings
from cat_gym.baselines import make_baseline

def KilledOnce(task):
    try:
        os.mkdir(os.environ["KILL_MARK"])
    except FileExistsError:
        return make_baseline("a-optimal", task)
    os.kill(os.getpid(), signal.SIGKILL)

def Broken(task):
    print("printed \\x1b[2J \\u4f60", flush=True)
    warnings.warn("noted \\x1b[2J")
    raise RuntimeError("this rule is broken \\x1b[2J")
"""
NEIGHBOURS = ("numpy", "psutil", "cv2", "pyarrow")
ON_A_CLUSTER = """
import os, subprocess, sys, tempfile
import ray, psutil  # first, as in a program that uses Ray itself; Ray brings psutil
from cat_gym.benchmark.cluster import local_cluster

def refuse(*_):
    raise AssertionError("Ray looked for an address beyond loopback")

ray._private.services.node_ip_address_from_perspective = refuse  # so that a failure binds and contacts nothing
folder = os.getcwd()
os.chdir(tempfile.mkdtemp(dir=folder))  # the workers start where none of the suite's relative paths lead
with local_cluster(1) as address:
    assert address.startswith("127.0.0.1:"), address
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    ends = {end.ip for each in processes for it in each.connections() for end in (it.laddr, it.raddr) if end}
    assert ends and ends <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}, ends
    sys.exit(subprocess.run([*sys.argv[1:], "--ray", address], cwd=folder).returncode)
"""


def results(folder):
    summary = json.loads(Path(folder, "summary.json").read_text())
    return {entry["agent"]: (entry["lengths"], entry["mse"]) for entry in summary["results"]}, summary


@pytest.fixture(scope="module")
def workplace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("suite")
    cat_gym.save_bank(cat_gym.generate_bank(20, 2), folder / "bank.csv")
    (folder / "suite.toml").write_text(SUITE)
    (folder / "rules.py").write_text(RULES)
    for name in NEIGHBOURS:
        (folder / f"{name}.py").write_text("open(__file__ + '.ran', 'w').close(); raise ImportError")

    def run(out, launcher=()):
        environment = {**os.environ, "KILL_MARK": str(folder / f"{out}-killed"), "PYTHONIOENCODING": "ascii"}
        line = [*launcher, *COMMAND, "benchmark", "suite.toml", "--out", out, "--workers", "1"]
        done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True, timeout=240)
        assert done.returncode == 1, done.stderr
        assert "FAILED: rules:Broken on bank, seed 1: RuntimeError: this rule is broken" in done.stdout, done.stderr
        assert (folder / f"{out}-killed").exists()
        assert not list(folder.glob("*.ran"))
        assert "\x1b[2J" not in done.stdout + done.stderr + (folder / out / "summary.md").read_text("utf-8")
        if not launcher:  # Ray may end before it has passed on the last lines
            assert r"printed \x1b[2J \u4f60" in done.stdout
            assert r"note: noted \x1b[2J" in done.stderr
        return done

    run("local")
    return folder, run


def test_a_failed_run_and_a_killed_worker_lose_nothing_else(workplace):
    lengths, summary = results(workplace[0] / "local")
    assert {agent: len(values[0]) for agent, values in lengths.items()} == {"mi": 2, "dqn": 2, "rules:KilledOnce": 2}
    interval = next(entry["length"] for entry in summary["results"] if entry["agent"] == "dqn")
    assert (interval["low"], interval["high"]) == pytest.approx(
        np.maximum(stats.ttest_1samp(lengths["dqn"][0], 0).confidence_interval(), 0)
    )
    assert summary["versions"][0]["cat-gym"] == cat_gym.__version__
    assert summary["results"][1]["settings"]["training"]["steps"] == 1300


def test_a_restart_skips_finished_runs(workplace):
    folder, run = workplace
    before = results(folder / "local")[0]
    removed, *kept = sorted((folder / "local" / "runs").glob("*_mi_*.json"))
    removed.unlink()
    written = kept[0].stat().st_mtime_ns
    messages = run("local").stderr
    assert "Skipping 5 finished" in messages
    assert "Warning" not in messages
    assert (results(folder / "local")[0], kept[0].stat().st_mtime_ns) == (before, written)


def test_ray_gives_the_local_results(workplace):
    folder, run = workplace
    run("ray", [sys.executable, "-P", "-c", ON_A_CLUSTER])
    assert results(folder / "ray")[0] == results(folder / "local")[0]


def test_probability_of_improvement_is_the_mann_whitney_share():
    ours, theirs = np.random.default_rng(0).integers(5, size=(2, 3, 6)).astype(float)
    expected = np.mean([stats.mannwhitneyu(b, a).statistic / 36 for a, b in zip(ours, theirs, strict=True)])
    found = probability_of_improvement(ours, theirs)
    assert found["low"] < found["mean"] == pytest.approx(expected)
    assert found["high"] > expected


def test_changed_settings_make_new_runs(tmp_path):
    stems = []
    for threshold in (0.3, 0.3, 0.4):
        (tmp_path / "suite.toml").write_text(
            f'agents = ["mi"]\nbanks = [{{ bank = "pcat-cog", threshold = {threshold} }}]'
        )
        stems.append(read_suite(str(tmp_path / "suite.toml"))[0].file_stem())
    assert stems[0] == stems[1] != stems[2]
    assert len(read_suite("standard")) == 72


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("banks = [", "suite.toml"),
        ('banks = ["pcat-cog"]', "agents must be a list"),
        ('bank = ["pcat-cog"]', "unknown keys bank"),
        ('banks = ["pcat-cog"]\nagents = ["nobody"]', "unknown agent 'nobody'"),
        ('banks = ["pcat-cog"]\nagents = ["mi", "mi"]', "twice"),
        ('banks = ["pcat-cog"]\nagents = [{ algo = "dqn" }]', "minutes or steps"),
        ('banks = [{ bank = "pcat-cog", treshold = 1 }]\nagents = ["mi"]', "treshold"),
    ],
)
def test_a_bad_suite_is_refused_before_any_run(cli, text, cause):
    Path("suite.toml").write_text(text)
    assert cause in cli("benchmark suite.toml", 1)
    assert not Path("runs").exists()


def test_a_strangers_summary_is_kept(cli):
    Path("summary.md").write_text("mine")
    assert "choose another folder" in cli("benchmark standard --out .", 1)
    assert Path("summary.md").read_text() == "mine"
