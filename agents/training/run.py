"""Start or resume a training run in a folder."""

import gc
import shutil
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import HumanOutputFormat, Logger
from stable_baselines3.common.type_aliases import MaybeCallback

from cat_gym.agent_interface import Agent
from cat_gym.agents.loading import BEST, LAST, agent_file, check_trained_for, stored_policy, weights_digest
from cat_gym.agents.registry import build_model, find_recipe
from cat_gym.agents.training.callbacks import UsersCallbacks, as_callbacks
from cat_gym.agents.training.command import FileFlags, train_command, with_budget
from cat_gym.agents.training.envs import training_env
from cat_gym.agents.training.options import check_options, check_policy
from cat_gym.agents.training.settings import Progress, TrainingSettings
from cat_gym.agents.training.stored import BANK, RUN, StoredRun
from cat_gym.agents.training.supervisor import Supervisor
from cat_gym.agents.training.tensorboard import RUN_FOLDER, TensorBoardWriter
from cat_gym.agents.training.threads import training_threads
from cat_gym.agents.training.validation import Validation
from cat_gym.agents.weights import Weights, read_weights, restore_optimizer, restore_policy, stored_statistics
from cat_gym.bank.archive import write_archive
from cat_gym.baselines import is_baseline, make_baseline
from cat_gym.envs.tasks import REGISTERED, equal_task_id, registered_task
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.io.storage import PathLike, exclusive, refuse_existing, stamp, versions, write_json
from cat_gym.wrapping import Layers, MakeEnv, layers_of

LOGS = "tensorboard"
References = Mapping[str, Callable[[Task], Agent]]

# The constructor's arguments that a run settles itself.
_NOT_OPTIONS = {
    "tensorboard_log": f"a run logs to the folder {LOGS} inside its own",
    "stats_window_size": "a run logs the mean of the tests that ended since the last point",
    "seed": "give it as the run's seed (--seed)",
    "policy": "give it as the run's policy (--policy)",
    "env": "give it to train",
    "_init_setup_model": "a run needs its model set up",
}


def train(
    env: EnvOrTask | None = None,
    out: PathLike | None = None,
    settings: TrainingSettings | None = None,
    *,
    make_env: MakeEnv | None = None,
    references: References | Sequence[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress_bar: bool = True,
    callback: MaybeCallback = None,
    file_flags: FileFlags | None = None,
) -> Progress:
    """Train and validate through the wrappers of `env`, and keep the best checkpoint.

    Ctrl-C saves a checkpoint and then raises `KeyboardInterrupt`.

    :param env: a `Task`, or an env of any kind. If wrappers change it, it is stepped, and its normalisers learn.
    :param out: the run's folder.
    :param settings: the algorithm and its budget.
    :param make_env: in place of an env, a function that makes one with its wrappers. Beside a `Task`, it is given that.
    :param references: names of baselines, or makers of agents by name. TensorBoard shows their costs as lines.
    :param resume: go on from the last checkpoint. Only the budget and the device may differ from the run's own.
    :param overwrite: replace a run that the folder holds.
    :param progress_bar: show one, if standard error is a terminal.
    :param callback: as for SB3's `learn`. If it returns False, the run is validated, saved and ended.
    :param file_flags: for the recorded command, the words that gave the `"task"`, and those that say how the `"bank"`
        and the `"responses"` were read.
    """
    if resume and overwrite:
        raise ValueError("resume and overwrite exclude each other")
    if out is None or settings is None:
        raise ValueError("train needs out, the run's folder, and its settings, which a resumed run needs again")
    run = _Run(layers_of(env, make_env), Path(out), settings, as_callbacks(callback), resume, overwrite)
    run.extras["file_flags"] = run.extras.get("file_flags") or dict(file_flags or {})
    with training_threads(run.recipe):
        progress = run.go(_makers(references or {}), progress_bar)
    del run
    gc.collect()  # a model and its callback refer to each other, so replay buffers would pile up from run to run
    return progress


def _makers(references: Any) -> References:
    if isinstance(references, list | tuple) and all(isinstance(name, str) and is_baseline(name) for name in references):
        return {name: partial(make_baseline, name, seed=0) for name in references}
    if not isinstance(references, Mapping) or not all(map(callable, references.values())):
        raise ValueError(
            f"references takes baselines' names, or a dict of functions from a task to an agent: {references!r}"
        )
    return references


class _Run:
    """Everything is checked before the folder is touched."""

    def __init__(
        self,
        layers: Layers,
        folder: Path,
        settings: TrainingSettings,
        callbacks: list[BaseCallback],
        resume: bool,
        overwrite: bool,
    ) -> None:
        self.layers, self.folder, self.callbacks, self.overwrite = layers, folder, callbacks, overwrite
        self.task, self.progress = layers.limited_task(), Progress()
        self.checkpoint: Weights | None = None
        self.command = ""  # as a checkpoint has it
        self.recipe = find_recipe(settings.algo, settings.policy)
        self.extras: dict[str, Any] = {"wrappers": layers.describe(), "task_id": self.task.id}
        self.extras["callbacks"] = [type(each).__name__ for each in callbacks]
        self.settings = self._resumed(settings) if resume else self._started(settings)
        self.recipe.with_options(self.settings.options).check(self.task, layers)
        if isinstance(self.task, TaskFamily) and self.task.split not in (None, "train"):
            raise ValueError(f"a run may not train on the {self.task.split} banks; leave split out")

    def _started(self, settings: TrainingSettings) -> TrainingSettings:
        if (self.folder / RUN).exists() and not self.overwrite:
            raise FileExistsError(f"{self.folder} holds a run already: pass --resume, --overwrite or another folder")
        refuse_existing([self.folder / name for name in (RUN, BANK, BEST, LAST)], self.overwrite)
        for name in _NOT_OPTIONS.keys() & settings.options.keys():
            raise ValueError(f"{name} cannot be an option: {_NOT_OPTIONS[name]}")
        check_options(self.recipe.algorithm, settings.options)
        if settings.device not in (None, device := settings.options.get("device", settings.device)):
            raise ValueError(f"the device is given twice, as {settings.device!r} and as {device!r}")
        envs = settings.envs or getattr(self.layers.batch, "num_envs", self.recipe.envs)
        examinees = settings.validation_examinees or (200 if settings.is_short else 2_000)
        return replace(settings, envs=envs, validation_examinees=examinees)

    def _resumed(self, settings: TrainingSettings) -> TrainingSettings:
        stored = StoredRun.read(self.folder)
        exact, self.task = self.task, self.task.as_stored(stored.document["task"])
        if self.task is not exact and (names := self.layers.changing_test()):
            raise ValueError(f"cannot resume {self.folder} through {', '.join(names)}: make the env from its {BANK}")
        stored.check_task(self.task, self.layers)
        settings = stored.settings_for(settings, self.task)
        if left := [name for name in stored.document.get("callbacks", []) if name not in self.extras["callbacks"]]:
            warnings.warn(f"{self.folder} goes on without its callbacks: {', '.join(left)}", stacklevel=4)
        for name in _NOT_OPTIONS.keys() & settings.options.keys():
            warnings.warn(f"the option {name} of {self.folder} is not used: {_NOT_OPTIONS[name]}", stacklevel=4)
        self.extras["task_id"] = stored.document.get("task_id")
        if (
            self.extras["task_id"] in REGISTERED
            and not self.task.id
            and equal_task_id(self.task) == self.extras["task_id"]
        ):
            self.task = registered_task(self.extras["task_id"])
        self.extras |= {name: stored.document.get(name) for name in ("init_digest", "file_flags")}
        self.extras["wrappers"] = stored.document.get("wrappers")  # as they were at the start, with empty logs
        if (self.folder / LAST).exists():
            self.checkpoint, header = read_weights(self.folder / LAST)
            self.progress = Progress.read(header["progress"], self.folder / LAST)
            self.command = with_budget(str(header.get("command", "")), settings)
        return settings

    def go(self, references: References, progress_bar: bool) -> Progress:
        settings, progress, recipe, folder = self.settings, self.progress, self.recipe, self.folder
        described = settings.describe()
        supervisor = Supervisor(folder, settings, progress, recipe, self.layers)
        if supervisor.share_done() >= 1 and progress.validations:
            return progress
        model = supervisor.model = self._model(supervisor.share_left)
        description = {"settings": described, "task": self.task.describe(complete=True), "versions": versions()}
        description |= {name: value for name, value in self.extras.items() if value}
        wrappers = [entry["name"] for entry in self.extras["wrappers"] or ()]
        command = self.command or train_command(self.task, settings, self.extras["file_flags"], wrappers)
        supervisor.header = {**description, "general": recipe.is_general(model), "command": command}
        validation = Validation(self.task, settings.validation_examinees or 1, *recipe.validation(model), self.layers)

        with exclusive(folder / ".lock", str(folder)):
            if self.overwrite:
                for name in (LAST, BEST):
                    (folder / name).unlink(missing_ok=True)
                shutil.rmtree(folder / LOGS, ignore_errors=True)
            write_archive(self.task.bank, folder / BANK)
            write_json(folder / RUN, {**stamp("run"), **description})
            if settings.init is not None and self.checkpoint is None:
                supervisor.save(LAST)  # from here on the folder needs nothing outside it
            for name, make_agent in references.items():
                if name not in progress.references:
                    measured = validation.measure(make_agent, is_rule=True)
                    progress.references[name], progress.reference_costs[name] = measured["length"], measured["cost"]
            writer = TensorBoardWriter(folder / LOGS, progress, description)
            outputs = [writer, *([HumanOutputFormat(sys.stdout)] if model.verbose else [])]
            model.set_logger(Logger(str(folder / LOGS / RUN_FOLDER), outputs))
            with closing(writer), _stopping_on_signals(supervisor), _dropping_buffers(supervisor):
                supervisor.run(validation, UsersCallbacks(self.callbacks), progress_bar)
        if supervisor.interrupted:
            raise KeyboardInterrupt(f"stopped after {progress.steps:,} steps; go on with --resume")
        if not progress.updates and progress.steps <= getattr(model, "learning_starts", 0):
            start = f"learning_starts={model.learning_starts:,}"
            warnings.warn(
                f"nothing was learned: the run ended after {progress.steps:,} steps, within {start}", stacklevel=3
            )
        return progress

    def _model(self, share_left: Callable[[], float]) -> Any:
        settings, progress, recipe, last = self.settings, self.progress, self.recipe, self.folder / LAST
        env = training_env(self.layers, self.task, settings.envs or 1)
        if self.layers.changing_test():
            self.extras["history_rows"] = self.layers.task.max_items  # a time limit does not shorten a wrapper's input
        options = {name: value for name, value in settings.options.items() if name not in _NOT_OPTIONS}
        options |= {} if settings.device is None else {"device": settings.device}
        if self.checkpoint is not None:  # refuses a network that the weights do not warrant, before it is made
            stored_policy(recipe, options, self.task, (env.observation_space, env.action_space), self.checkpoint, last)
        # Mixed, so that neighbouring seeds share no examinees and a resumed run does not meet its first ones again.
        seed = int(np.random.SeedSequence([settings.seed, progress.steps]).generate_state(1)[0] >> 1)
        try:
            model: Any = build_model(recipe, env, options, seed)
        except ValueError as error:
            if not (names := self.layers.seen_by_agent()):
                raise
            raise ValueError(f"cannot train through {', '.join(names)}: {error}") from error
        if getattr(model.policy, "optimizer", None) is None:
            raise ValueError(f"{recipe.algorithm.__name__} cannot be checkpointed: its policy has no one optimiser")
        check_policy(model)
        model.num_timesteps, model._episode_num, model._n_updates = progress.steps, progress.episodes, progress.updates
        recipe.prepare(model, options, share_left)
        if self.checkpoint is not None:
            restore_policy(model.policy, self.checkpoint, last)
            restore_optimizer(model.policy, self.checkpoint, last)
            self.layers.set_statistics(stored_statistics(self.checkpoint))
        elif settings.init is not None:
            tensors, header = read_weights(agent_file(settings.init, self.task))
            check_trained_for(self.task, self.layers, header, recipe, settings.init)
            restore_policy(model.policy, tensors, settings.init, partly=True)
            self.layers.set_statistics(stored_statistics(tensors))
            self.extras["init_digest"] = weights_digest(settings.init, self.task)
        return model


@contextmanager
def _dropping_buffers(supervisor: Supervisor) -> Iterator[None]:
    """Whoever catches an error, as Optuna does a pruned trial's, would keep the buffers through its traceback."""
    try:
        yield
    except BaseException:
        for name in ("replay_buffer", "rollout_buffer"):
            getattr(vars(supervisor.model).pop(name, None), "__dict__", {}).clear()
        supervisor.locals.clear()
        raise


@contextmanager
def _stopping_on_signals(supervisor: Supervisor) -> Iterator[None]:
    """Let Ctrl-C or a polite kill end the run between steps, where a checkpoint is whole. A second acts at once."""

    def stop(*_: Any) -> None:
        if supervisor.interrupted:
            raise KeyboardInterrupt
        supervisor.interrupted = True

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
