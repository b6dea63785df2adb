import gc
import json
import pickle
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from conftest import COMMAND
from stable_baselines3.common.base_class import BaseAlgorithm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import cat_gym
from cat_gym import Task
from cat_gym.agents import ALGORITHMS, TrainingSettings, load_agent, train
from cat_gym.agents.weights import read_weights
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import EVALUATION, VALIDATION, draw_sample

QUICK = "train --bank pcat-cog --max-items 12 --threshold 0.5 --validation-examinees 20 --quiet"
LONG = "--steps 18000 --set exploration_initial_eps=1 --set exploration_final_eps=0.03 --set exploration_steps=60000"


def scalars(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}, events.Tags()["tensors"]


def progress(folder, name="last"):
    return read_weights(Path(folder, f"{name}.safetensors"))[1]["progress"]


def test_a_run_logs_keeps_its_best_and_loads_without_pickle(cli, monkeypatch):
    assert "The best checkpoint" in cli(f"{QUICK} --steps 3000 --out run")
    logged, texts = scalars("run/tensorboard/agent")
    wanted = {
        "rollout/ep_len_mean",
        "rollout/success_rate",
        "rollout/exploration_rate",
        "time/fps",
        "validation/length",
    }
    assert wanted | {"train/loss", "train/q_mean"} <= set(logged)
    assert "settings/text_summary" in texts
    line = logged["reference/mi"]
    assert (line[0].step, line[-1].step, line[0].value) == (0, 3008, pytest.approx(progress("run")["references"]["mi"]))

    for module, name in [(pickle, "load"), (pickle, "loads"), (torch, "load")]:
        monkeypatch.setattr(module, name, None)
    task = Task("pcat-cog", threshold=0.5, max_items=12)
    measured = play(load_agent("run", task), task, draw_sample(task, 20, 0, VALIDATION)).length.mean()
    assert measured == min(entry["length"] for entry in progress("run")["validations"])
    env = gym.make("CATEnv-v0", bank="pcat-cog", threshold=0.5, max_items=33)
    assert load_agent("run", env).predict(env.reset()[0])[0] in env.action_space
    with pytest.raises(ValueError, match="another bank: 'pcat-cog'"):
        load_agent("run", Task(task.bank.replace(intercepts=task.bank.intercepts + 0.01)))
    with pytest.warns(UserWarning, match="threshold 0.5"):
        load_agent("run", Task("pcat-cog"))


def test_validation_and_evaluation_share_nobody():
    task = Task()
    traits = [
        draw_sample(task, 200, seed, branch).traits[:, 0] for seed in (0, 1) for branch in (EVALUATION, VALIDATION)
    ]
    assert len({value for values in traits for value in values}) == 800


@pytest.mark.parametrize("algo", ["dqn", "lookahead --envs 32"])
def test_steps_are_reproducible_from_the_seed(cli, algo):
    for folder, seed in [("a", 1), ("c", 2)]:
        cli(f"{QUICK} --algo {algo} --steps 1600 --seed {seed} --out {folder}")
    cli(read_weights("a/last.safetensors")[1]["command"].removeprefix("cat-gym") + " --out b")
    a, b, c = (read_weights(f"{folder}/last.safetensors")[0] for folder in "abc")
    assert all(torch.equal(a[name], b[name]) for name in a)
    assert not all(torch.equal(a[name], c[name]) for name in a)


def test_the_recorded_command_repeats_the_whole_task(cli, small_bank):
    cat_gym.save_bank(small_bank, "mine.npz")
    first, second = small_bank.item_names[:2]
    rules = f"--content words=1: --content algebra=:2 --enemies {first},{second} --min-items 2 --max-items 9"
    extras = "--targets 1 --threshold 0.4 --reward shaped --points 512 --exposure-cap 0.5 --exposure-penalty 0.1"
    cli(f"train --bank mine.npz {rules} {extras} --steps 64 --set gamma=0.5 --validation-examinees 2 --out a")
    header = read_weights("a/last.safetensors")[1]
    cli(header["command"].removeprefix("cat-gym") + " --bank mine.npz --out b")
    again = read_weights("b/last.safetensors")[1]
    assert (again["task"], again["settings"]) == (header["task"], header["settings"])


@pytest.mark.parametrize("algo", [*ALGORITHMS, "sb3_contrib:QRDQN", "sb3_contrib:TRPO", "my_algorithm:Mine"])
def test_every_algorithm_trains_resumes_and_compares(cli, algo, monkeypatch):
    monkeypatch.setattr("cat_gym.agents.training.validation._GENERATED_TASKS", 2)
    Path("my_algorithm.py").write_text("from stable_baselines3 import A2C\nclass Mine(A2C): pass\n")
    extra = {"dqn-paper": "--set batch_size=4", "lookahead-general": "--set generated_banks=2"}.get(algo, "")
    warm_up = "--set learning_starts=64" if "dqn" in algo.lower() else ""
    cli(f"{QUICK} --algo {algo} --envs 8 --steps 300 --out run {extra} {warm_up}")
    first = progress("run")
    assert first["updates"] > 0
    cli("train --resume --steps 600 --out run --quiet")
    second = progress("run")
    assert 600 <= second["steps"] < 610
    assert second["updates"] > first["updates"]
    if algo == "value-lookahead":  # its ε is constant
        assert second["exploration_rate"] == first["exploration_rate"]
    elif first["exploration_rate"] is not None:
        assert first["exploration_rate"] - 0.02 < second["exploration_rate"] < first["exploration_rate"]
    assert "masked" not in cli(
        "compare --bank pcat-cog --threshold 0.5 --agents run --examinees 10 --no-equal-error --quiet"
    )


def test_maskable_ppo_learns_with_the_shared_head(small_bank, tmp_path):
    task = Task(small_bank, targets=[0])
    references = {"random": lambda case: make_baseline("random", case, seed=0)}
    run = train(
        task, tmp_path, TrainingSettings("maskable-ppo", steps=20_000), references=references, progress_bar=False
    )
    assert run.best["length"] < 0.8 * run.references["random"]


def test_fine_tuning_starts_from_the_general_policy(small_bank, tmp_path):
    task = Task(small_bank)
    train(task, tmp_path, TrainingSettings("lookahead", steps=4, envs=4, init="pretrained-general"), progress_bar=False)
    agents = {"tuned": load_agent(tmp_path, task), "general": load_agent("pretrained", task)}
    lengths = cat_gym.compare(agents, task, examinees=100, curve_examinees=0).lengths
    assert lengths["tuned"].tolist() == lengths["general"].tolist()
    assert not agents["tuned"].metadata["general"]


@contextmanager
def training_child():
    """Killed however the test ends, even while stopped. It writes to a file, since a full pipe would block it."""
    with open("child.log", "wb") as log:
        command = [*COMMAND, *f"{QUICK} {LONG} --out run".split()]
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        yield child
    finally:
        child.kill()
        child.wait(60)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes_with_its_counters(cli, stop):
    with training_child() as child:
        deadline = time.monotonic() + 120
        while not Path("run/last.safetensors").exists():
            assert child.poll() is None, Path("child.log").read_text()
            assert time.monotonic() < deadline, "the run wrote no checkpoint"
            time.sleep(0.02)
        child.send_signal(signal.SIGSTOP)
        assert "in use by another process" in cli("train --resume --out run --quiet", 1)
        child.send_signal(stop)
        child.send_signal(signal.SIGCONT)
        assert child.wait(60) == (130 if stop == signal.SIGINT else -9), Path("child.log").read_text()
    before = progress("run")
    assert 0 < before["steps"] < 18_000
    cli(f"train --resume --steps {before['steps'] + 2000} --out run --quiet")
    after = progress("run")
    assert after["validations"][: len(before["validations"])] == before["validations"]
    assert after["episodes"] > before["episodes"]
    assert after["exploration_rate"] == pytest.approx(1 - 0.97 * after["steps"] / 60_000)
    rates = [event.value for event in scalars("run/tensorboard/agent")[0]["rollout/exploration_rate"]]
    assert rates == sorted(rates, reverse=True)


def test_a_run_is_never_lost_to_a_mistake(cli):
    cli(f"{QUICK} --steps 200 --out run")
    kept = Path("run/best.safetensors").read_bytes()
    for line, cause in [
        (f"{QUICK} --steps 200 --out run", "holds a run already"),
        ("train --resume --seed 5 --out run", "its seed is 0, not 5"),
        ("train --resume --bank paper-sim --out run", "bank_fingerprint"),
        ("train --resume --out elsewhere", "no run to resume"),
        ("train --overwrite --algo magic --out run", "unknown algorithm"),
        ("train --overwrite --algo json:loads --out run", "BaseAlgorithm"),
        ("train --overwrite --set speed=3 --out run", "speed"),
        ("train --overwrite --steps 5 --minutes 1 --out run", "not both"),
    ]:
        assert cause in cli(line, 1)
    cli("train --resume --out run")
    assert Path("run/best.safetensors").read_bytes() == kept
    cli(f"{QUICK} --minutes 0.01 --seed 3 --out run --overwrite")
    assert json.loads(Path("run/run.json").read_text())["settings"]["seed"] == 3
    assert progress("run")["seconds"] >= 0.6
    Path("run/best.safetensors").write_bytes(kept[:100])
    assert "damaged" in cli("compare --bank pcat-cog --agents run", 1)


@pytest.mark.parametrize("algo", ["dqn", "sb3-dqn", "maskable-ppo", "lookahead"])
def test_a_finished_run_frees_its_buffers(algo, small_bank, tmp_path):
    def models():
        return sum(issubclass(type(thing), BaseAlgorithm) for thing in gc.get_objects())

    gc.collect()
    before = models()
    settings = TrainingSettings(algo, steps=8, envs=4, validation_examinees=2)
    train(Task(small_bank), tmp_path, settings, progress_bar=False)
    assert models() == before
