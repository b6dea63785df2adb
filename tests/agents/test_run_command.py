"""The command that a run records repeats it, and a run on real answers resumes from the command line."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import DATA

from cat_gym import ItemBank, Task
from cat_gym.agents import TrainingSettings, train
from cat_gym.agents.weights import read_weights

SHORT = "--algo value-lookahead --envs 4 --steps 8 --validation-examinees 2 --quiet"
READING = "--responses answers.csv --rows -20: --missing 9 --header"


@pytest.fixture
def files(cli):
    Path("bank.csv").write_text("item,a,b\n" + "".join(f"q{item},{2 + item / 5},{item / 3 - 1}\n" for item in range(6)))
    scores = np.random.default_rng(0).choice([0, 1, 9], (30, 6), p=[0.45, 0.45, 0.1])
    np.savetxt("answers.csv", scores, "%d", ",", header="q0,q1,q2,q3,q4,q5", comments="")


def recorded(folder):
    return read_weights(f"{folder}/last.safetensors")[1]["command"]


def task_of_run(folder):
    return json.loads(Path(folder, "run.json").read_text())["task"]


@pytest.mark.parametrize(
    "flags",
    [
        f"{READING} --held-out 0.3 --validation-share 0.25 --stop fixed-length=2",
        "--prior-mean 0.5 --stop classification=0:0.9 --reward paper --max-items 3",
    ],
)
def test_the_recorded_command_repeats_the_run(cli, files, flags):
    command = f"train --bank bank.csv --link logit {flags} {SHORT} --out first"
    cli(command)
    cli(recorded("first").removeprefix("cat-gym") + " --bank bank.csv --quiet --out second")
    assert task_of_run("first") == task_of_run("second")
    first, second = (read_weights(f"{folder}/last.safetensors")[0] for folder in ("first", "second"))
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert "first: 16 steps" in cli(f"{command} --resume --steps 16")


def test_a_run_on_real_answers_resumes_with_the_flags_that_it_asks_for(cli, files):
    task = "--bank bank.csv --link logit --held-out 0.3 --reward held-out --validation-share 0.25 --fixed-length 2"
    cli(f"train {task} {READING} {SHORT} --algo maskable-ppo --seed 3 --out run")
    before = recorded("run")
    resume = "train --out run --resume --steps 16 --quiet"
    assert cli(resume, 1).strip().endswith(f"give them again, with {READING}")
    assert "replayed answers are not those given" in cli(f"{resume} {READING} --rows :20", 1)
    assert "run: 16 steps" in cli(f"{resume} {READING}")
    assert recorded("run") == before.replace("--steps 8", "--steps 16")


def test_the_command_names_what_it_has_no_flag_for(tmp_path):
    task = Task(ItemBank([[2.0], [1.0]], [0, 1]), fixed_length=1, population_mean=[1.0])
    train(task, tmp_path, TrainingSettings(algo="value-lookahead", steps=4, envs=4, validation_examinees=2))
    assert recorded(tmp_path).endswith("# and from Python, max_items, fixed_length, population_mean")


def test_the_command_names_files_without_their_folders_and_holds_no_key(cli, files, tmp_path):
    Path("seconds.csv").write_text("item,cost\n" + "".join(f"q{item},{item + 1}\n" for item in range(6)))
    Path("chosen.csv").write_text("q0,q1,q2,q3,q4,q5\n" + "A,B,C,A,B,C\nC,C,A,B,B,A\n" * 10)
    paths = f"--bank {tmp_path}/bank.csv --costs {tmp_path}/seconds.csv --responses {tmp_path}/chosen.csv"
    cli(f"train {paths} --link logit --key ABCABC --stop budget=9 {SHORT} --out run")
    assert recorded("run").startswith("cat-gym train --bank bank.csv --stop budget=9 --costs seconds.csv --algo")
    assert recorded("run").endswith("--link logit --responses chosen.csv --key KEY")
    header = json.dumps(read_weights("run/best.safetensors")[1])
    assert str(tmp_path) not in header
    assert "ABCABC" not in header


def test_an_earlier_releases_run_keeps_its_command_with_the_new_budget(cli):
    shutil.copytree(DATA / "formats/v1/run", "run")
    before = recorded("run")
    cli("train --out run --resume --steps 208 --quiet")
    assert recorded("run") == before.replace("--steps 200", "--steps 208") != before


def test_a_run_on_real_answers_is_exported(cli, files):
    pytest.importorskip("onnxruntime")
    cli(f"train --bank bank.csv --link logit --held-out 0.3 {READING} {SHORT} --algo dqn --fixed-length 2 --out run")
    assert "repeated all 6 choices" in cli("export --agent run --examinees 3 --out policy.onnx")
