"""The `cat-gym train` command that repeats a run. It names files, but neither locates them nor gives `--out`."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from cat_gym.agents.training.settings import TrainingSettings
from cat_gym.envs.tasks import short_name
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.task import Task
from cat_gym.numerics.threads import get_num_threads

_ANY_THRESHOLD = 1e-12
FileFlags = Mapping[str, Sequence[str]]


def train_command(task: Task, settings: TrainingSettings, file_flags: FileFlags, wrappers: list[str]) -> str:
    """The command line gives its own words for the task. From Python, a comment names what the command leaves out."""
    left_out = wrappers
    if "task" in file_flags:
        words = list(file_flags["task"])
    elif task.id is not None:
        words = [
            "--task",
            short_name(task.id),
            *["--banks", str(getattr(task, "banks", ""))] * bool(getattr(task, "banks", 0)),
        ]
    elif isinstance(task, TaskFamily):
        words, left_out = [], [*wrappers, f"the family {task.describe()['family']['name']}"]
    else:
        words, left_out = ["--bank", task.bank.name], [*wrappers, *_own_settings(task)]
    flags: dict[str, Any] = {**settings.describe(), "threads": get_num_threads()}
    options = [("set", f"{key}={json.dumps(value)}") for key, value in flags.pop("options").items()]
    for name, value in [*flags.items(), *options]:
        words += [] if value is None else [f"--{name.replace('_', '-')}", str(value)]
    command = shlex.join(["cat-gym", "train", *words, *file_flags.get("bank", ()), *file_flags.get("responses", ())])
    return f"{command}  # and from Python, {', '.join(left_out)}" if left_out else command


def with_budget(command: str, settings: TrainingSettings) -> str:
    """A run's command, once the run is extended."""
    budget = f"--steps {settings.steps}" if settings.minutes is None else f"--minutes {settings.minutes}"
    return re.sub(r"--(minutes|steps) \S+", budget, command, count=1)


def _own_settings(task: Task) -> list[str]:
    """The names of those in which the task differs from its bank's own."""
    usual = Task(task.bank, task.targets, _ANY_THRESHOLD).describe(complete=True)  # the bank's goal may be refused
    usual |= {"targets": list(task.bank.targets), "threshold": task.bank.threshold}
    names = [name for name, value in task.describe(complete=True).items() if value != usual.get(name)]
    return list(dict.fromkeys(re.sub("_(digest|identity)$", "", name) for name in names))
