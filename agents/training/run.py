"""Start or resume a training run in a folder."""

import gc
import json
import shutil
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger

from cat_gym.agents.dqn.algorithm import MaskedDoubleDQN
from cat_gym.agents.greedy import PolicyAgent
from cat_gym.agents.loading import BEST, LAST, read_agent
from cat_gym.agents.lookahead.algorithm import LookaheadPPO, check_task
from cat_gym.agents.lookahead.policy import LookaheadPolicy
from cat_gym.agents.registry import build_model, find_recipe
from cat_gym.agents.training.board import Board
from cat_gym.agents.training.command import train_command
from cat_gym.agents.training.settings import Progress, TrainingSettings
from cat_gym.agents.training.supervisor import Supervisor
from cat_gym.agents.training.threads import threads_in_use
from cat_gym.agents.training.validation import Validation
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.agents.weights import read_weights, restore_optimizer, restore_policy
from cat_gym.bank.archive import read_archive, write_archive
from cat_gym.choice import Agent
from cat_gym.episode.task import EnvOrTask, Task, task_of
from cat_gym.io.storage import PathLike, exclusive, plain, read_json, refuse_existing, stamp, versions, write_json

RUN, BANK, BOARD = "run.json", "bank.npz", "tensorboard"
_STOCK_EXPLORATION_STEPS = 60_000
References = Mapping[str, Callable[[Task], Agent]]


def read_run(folder: PathLike) -> tuple[dict[str, Any], TrainingSettings]:
    """The arguments of a run's `Task`, and its settings."""
    if not (Path(folder) / RUN).exists():
        raise FileNotFoundError(f"{folder} has no {RUN}, so there is no run to resume")
    run = read_json(Path(folder) / RUN, "run", ["settings", "task"])
    return {**Task.arguments_from(run["task"]), "bank": read_archive(Path(folder) / BANK)}, TrainingSettings(
        **run["settings"]
    )


def train(
    env: EnvOrTask,
    out: PathLike,
    settings: TrainingSettings,
    *,
    references: References | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress_bar: bool = True,
) -> Progress:
    """Train on the task of `env` (an env or a `Task`), and keep the best checkpoint in the folder `out`.

    :param references: named makers of agents whose lengths TensorBoard shows as lines.
    :param resume: go on from the last checkpoint. Only the budget may differ from the run's own settings.

    Ctrl-C saves a checkpoint and then raises `KeyboardInterrupt`.
    """
    progress = _train(task_of(env), Path(out), settings, references or {}, resume, overwrite, progress_bar)
    gc.collect()  # a model and its callback refer to each other, so replay buffers would pile up from run to run
    return progress


def _train(
    task: Task,
    folder: Path,
    settings: TrainingSettings,
    references: References,
    resume: bool,
    overwrite: bool,
    progress_bar: bool,
) -> Progress:
    if resume and overwrite:
        raise ValueError("resume and overwrite exclude each other")
    if resume:
        settings = _checked_for_resume(folder, task, settings)
    else:
        if (folder / RUN).exists() and not overwrite:
            raise FileExistsError(f"{folder} holds a run already: pass --resume, --overwrite or another folder")
        refuse_existing([folder / name for name in (RUN, BANK, BEST, LAST)], overwrite)
        examinees = settings.validation_examinees or (200 if settings.is_short else 2_000)
        envs = settings.envs or find_recipe(settings.algo).envs
        settings = replace(settings, envs=envs, validation_examinees=examinees)
    checkpoint = read_weights(folder / LAST) if resume and (folder / LAST).exists() else None
    progress = Progress(**checkpoint[1]["progress"]) if checkpoint else Progress()
    description = {"settings": asdict(settings), "task": task.describe(), "versions": versions()}
    _check_storable(description)
    supervisor = Supervisor(folder, settings, progress, description)
    if supervisor.share_done() >= 1 and progress.validations:
        return progress

    model = _make_model(task, settings, supervisor)
    general = isinstance(model.policy, LookaheadPolicy) and model.policy.memory is None
    supervisor.header = {**description, "general": general, "command": train_command(task, settings, threads_in_use())}
    if checkpoint:
        restore_policy(model.policy, checkpoint[0], folder / LAST)
        restore_optimizer(model.policy, checkpoint[0])
    elif settings.init is not None:
        restore_policy(model.policy, read_agent(settings.init, task)[0], settings.init, partly=True)
    on_generated = getattr(model, "generated_banks", 0) > 0
    stop_penalty = 0.0 if on_generated else getattr(model, "nominal_penalty", 0.0)
    validation = Validation(task, settings.validation_examinees or 1, on_generated, stop_penalty)

    with exclusive(folder / ".lock", str(folder)):
        if overwrite:
            for name in (LAST, BEST):
                (folder / name).unlink(missing_ok=True)
            shutil.rmtree(folder / BOARD, ignore_errors=True)
        write_archive(task.bank, folder / BANK)
        write_json(folder / RUN, {**stamp("run"), **description})
        for name, make_agent in references.items():
            if name not in progress.references:
                progress.references[name] = validation.measure(make_agent)["length"]
        board = Board(folder / BOARD, progress.steps, progress.references, description)
        model.set_logger(Logger(None, [board]))
        try:
            with _stopping_on_signals(supervisor):
                supervisor.run(model, lambda: validation.measure(lambda case: _agent(model, case)), progress_bar)
        finally:
            board.close()
    if supervisor.interrupted:
        raise KeyboardInterrupt(f"stopped after {progress.steps:,} steps; go on with --resume")
    return progress


def _check_storable(description: dict[str, Any]) -> None:
    try:
        json.dumps(plain(description))
    except TypeError as error:
        raise ValueError(f"options must be JSON values, so that the run can be loaded again: {error}") from None


def _checked_for_resume(folder: Path, task: Task, settings: TrainingSettings) -> TrainingSettings:
    _, stored = read_run(folder)
    settings = replace(
        settings,
        envs=settings.envs or stored.envs,
        validation_examinees=settings.validation_examinees or stored.validation_examinees,
    )
    if difference := task.difference_from(read_json(folder / RUN, "run")["task"]):
        raise ValueError(f"cannot resume {folder}: {difference}")
    now = plain(asdict(settings))
    for key, value in asdict(stored).items():
        if key not in ("minutes", "steps") and now[key] != value:
            raise ValueError(f"cannot resume {folder}: its {key} is {value!r}, not {now[key]!r}")
    return settings


def _make_model(task: Task, settings: TrainingSettings, supervisor: Supervisor) -> Any:
    progress = supervisor.progress
    # Mixed, so that neighbouring seeds share no examinees and a resumed run does not meet its first ones again.
    seed = int(np.random.SeedSequence([settings.seed, progress.steps]).generate_state(1)[0] >> 1)
    env = CATVecEnv(settings.envs or 1, task=task)
    model: Any = build_model(settings.algo, env, settings.options, seed, supervisor.decay)
    if isinstance(model, LookaheadPPO):
        check_task(task)
        model.peak_learning_rate = model.lr_schedule(1) / supervisor.decay()  # so that resuming adds no entropy
    model.num_timesteps, model._episode_num, model._n_updates = progress.steps, progress.episodes, progress.updates
    if hasattr(model, "exploration_schedule") and not isinstance(model, MaskedDoubleDQN):
        # SB3 ties ε to the share of the total, which makes it jump when a run is extended.
        first, final = model.exploration_initial_eps, model.exploration_final_eps
        model.exploration_schedule = lambda _: (
            final + (first - final) * max(1 - progress.steps / _STOCK_EXPLORATION_STEPS, 0)
        )
        model.exploration_rate = model.exploration_schedule(0)
    if hasattr(model, "learning_starts") and not isinstance(model, MaskedDoubleDQN):
        model.learning_starts += progress.steps  # the buffer is not saved, so it is filled again first
    return model


def _agent(model: Any, task: Task) -> Agent:
    policy = model.policy
    return policy.for_task(task) if isinstance(policy, LookaheadPolicy) else PolicyAgent(policy)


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
