"""What a run tells TensorBoard, its callbacks and its user."""

import gc
import json
import re
import weakref

import numpy as np
import pytest
import torch
from conftest import python
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import HParam, Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from test_conformance import TASK

from cat_gym import Task
from cat_gym.agents import TrainingSettings, load_agent, train
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import CLOSING, draw_sample


def run(folder, algo="sb3-a2c", steps=40, options=None, **more):
    settings = TrainingSettings(algo, steps=steps, envs=4, validation_examinees=4, options=options or {})
    return train(TASK, folder, settings, **more)


def events_of(folder):
    return EventAccumulator(str(folder / "tensorboard" / "agent")).Reload()


def test_all_that_a_callback_records_arrives(tmp_path):
    class Records(BaseCallback):
        def _on_training_start(self):
            self.folder = self.logger.get_dir()
            self.logger.record("mine/hparams", HParam({"taste": "sweet"}, {"mine/number": 0}), exclude="stdout")

        def _on_step(self):
            self.logger.record("mine/number", 1.5)
            self.logger.record("mine/hidden", 2.5, exclude="tensorboard")
            self.logger.record("mine/text", "hello")
            self.logger.record("mine/histogram", torch.arange(9.0))
            self.logger.record("mine/image", Image(np.zeros((4, 4, 3), np.uint8), "HWC"))
            return True

    run(tmp_path, callback=(callback := Records()))
    events = events_of(tmp_path)
    tags = events.Tags()
    assert "mine/number" in tags["scalars"] and "mine/hidden" not in tags["scalars"]
    assert (tags["histograms"], tags["images"]) == (["mine/histogram"], ["mine/image"])
    assert "mine/text/text_summary" in tags["tensors"] and callback.folder == str(tmp_path / "tensorboard" / "agent")
    shown = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")["_hparams_/session_start_info"])
    assert (shown.hparams["taste"].string_value, shown.hparams["algo"].string_value) == ("sweet", "sb3-a2c")


def test_a_run_is_one_run_with_a_curve_from_step_0_and_its_references(tmp_path):
    progress = run(tmp_path, steps=1_000, references=["mi", "best-rule"])
    events = events_of(tmp_path)
    assert len({path.parent for path in tmp_path.rglob("events.*")}) == 1
    curve = {point.step: point.value for point in events.Scalars("validation/cost")}
    assert list(curve) == list(range(0, 1_001, 100))
    line = events.Scalars("reference/mi")
    assert [(point.step, point.value) for point in line] == [(step, progress.reference_costs["mi"]) for step in curve]
    ratio = events.Scalars("validation/cost_over_reference")[-1].value
    assert ratio == pytest.approx(curve[1_000] / min(progress.reference_costs.values()))
    for references in (["magic"], "mi", {"mi": "mi"}):
        with pytest.raises(ValueError, match="references takes"):
            run(tmp_path / "other", references=references)


class Pruned(Exception):
    pass


class Prunes(BaseCallback):
    def __init__(self, step):
        super().__init__()
        self.step = step

    def _on_step(self):
        self.buffer = weakref.ref((getattr(self.model, "replay_buffer", None) or self.model.rollout_buffer).actions)
        if self.num_timesteps >= self.step:
            raise Pruned
        return True


@pytest.mark.filterwarnings("ignore:.*without its callbacks")
def test_the_first_resume_of_a_killed_run_leaves_no_stale_points(tmp_path):
    with pytest.raises(Pruned):
        run(tmp_path, steps=300, callback=Prunes(180))  # its last checkpoint is at step 100
    assert max(point.step for point in events_of(tmp_path).Scalars("time/episodes")) > 160
    run(tmp_path, steps=140, resume=True)
    steps = [point.step for point in events_of(tmp_path).Scalars("time/episodes")]
    assert steps == sorted(steps) and (steps[0], steps[-1]) == (0, 140)


@pytest.mark.parametrize("algo", ["deep-sets-dqn", "sb3-dqn", "sb3-ppo"])
def test_a_pruned_run_lets_go_of_its_buffer(algo, tmp_path):
    gc.disable()
    try:
        with pytest.raises(Pruned) as kept:
            run(tmp_path, algo, callback=(callback := Prunes(8)))
    finally:
        gc.enable()
    assert kept.tb is not None and callback.buffer() is None


def test_a_zip_from_a_callback_has_the_runs_own_rollout(tmp_path):
    class Saves(BaseCallback):
        def _on_step(self):
            self.model.save(tmp_path / "step")
            return True

        def _on_rollout_start(self):
            self.model.save(tmp_path / "start")

        def _on_training_end(self):
            self.model.save(tmp_path / "end")

    assert run(tmp_path / "run", "sb3-ppo", 24, {"n_steps": 4, "batch_size": 8}, callback=Saves()).steps == 24
    assert [PPO.load(tmp_path / name).n_steps for name in ("step", "start", "end")] == [4] * 3


@pytest.mark.parametrize("algo", ["dqn", "sb3-dqn"])
def test_a_train_freq_tuple_resumes_and_loads(algo, tmp_path):
    options = {"train_freq": (2, "step"), "learning_starts": 8}
    run(tmp_path, algo, options=options)
    stored = TrainingSettings(**json.loads((tmp_path / "run.json").read_text())["settings"] | {"steps": 80})
    assert train(TASK, tmp_path, stored, resume=True).steps == 80
    assert run(tmp_path, algo, 120, options, resume=True).steps == 120
    load_agent(tmp_path, TASK)


def test_the_last_line_is_a_paired_comparison_on_other_people(cli):
    printed = cli(
        "train --bank pcat-cog --max-items 20 --algo a2c --steps 16 --envs 4 --validation-examinees 30 --out run"
    )
    own, rule, gap, low, high = re.search(
        r"needs (\S+) items.* Minus (\S+)'s .*: (\S+) \[(\S+), (\S+)\]", printed
    ).groups()
    task = Task("pcat-cog", max_items=20)
    sample = draw_sample(task, 30, 0, CLOSING)
    ours, theirs = (play(agent, task, sample).cost for agent in (load_agent("run", task), make_baseline(rule, task)))
    margin = 2.045 * np.std(ours - theirs, ddof=1) / 30**0.5
    wanted = [ours.mean(), *((ours - theirs).mean() + np.array([0, -margin, margin]))]
    assert [float(each) for each in (own, gap, low, high)] == pytest.approx(wanted, abs=0.006)


def test_the_first_use_says_that_it_compiles(tmp_path):
    code = f"""
import os, sys
os.environ["NUMBA_CACHE_DIR"], sys.stderr = {str(tmp_path)!r}, sys.stdout
from cat_gym.numerics import normal
normal.log_cdf64(0.0)
"""
    assert python(code).count("compiling kernels") == 1 and not python(code)
