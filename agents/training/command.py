"""The `cat-gym train` command that repeats a run."""

import json
import shlex
from typing import Any

from cat_gym.agents.training.settings import TrainingSettings
from cat_gym.episode.task import Task

_TASK_FLAGS = (
    *("targets", "threshold", "max_items", "min_items", "fixed_length"),
    *("posterior", "points", "reward", "exposure_cap", "exposure_penalty"),
)


def train_command(task: Task, settings: TrainingSettings, threads: int) -> str:
    """All but `--out`. The bank is named, not located, and a population has no flag: `Task.describe` has both."""
    described = task.describe()
    usual = Task(task.bank, task.targets, task.threshold).describe()  # a `Task` may refuse the bank's own goal
    usual |= {"targets": list(task.bank.targets), "threshold": task.bank.threshold}
    flags: dict[str, Any] = {"bank": task.bank.name, **settings.describe(), "threads": threads}
    flags |= {name: described[name] for name in _TASK_FLAGS if described[name] != usual[name]}
    pairs: list[tuple[str, Any]] = [
        ("set", f"{key}={json.dumps(value)}") for key, value in flags.pop("options").items()
    ]
    for group, bounds in described["content_limits"].items():
        pairs.append(("content", f"{group}=" + ":".join("" if bound is None else str(bound) for bound in bounds)))
    pairs += [("enemies", [task.bank.item_names[item] for item in items]) for items in described["enemies"]]
    words = ["cat-gym", "train"]
    for name, value in [*flags.items(), *pairs]:
        if value is not None:
            words += [
                f"--{name.replace('_', '-')}",
                ",".join(map(str, value)) if isinstance(value, list) else str(value),
            ]
    return shlex.join(words)
