"""The `cat-gym train` command that repeats a run."""

import json
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from cat_gym.agents.training.settings import TrainingSettings
from cat_gym.envs.tasks import short_name
from cat_gym.episode.task import Task

_ANY_THRESHOLD = 1e-12
_TASK_FLAGS = (
    *("targets", "threshold", "max_items", "min_items", "fixed_length"),
    *("posterior", "points", "reward", "exposure_cap", "exposure_penalty"),
    *("held_out", "validation_share"),
)
FileFlags = Mapping[str, Sequence[str]]


def answer_flags(file_flags: FileFlags) -> list[str]:
    """The words that give a run its real answers. From Python there was no file to name."""
    return list(file_flags.get("responses", ("--responses", "RESPONSES.csv")))


def without_flags(described: dict[str, Any]) -> list[str]:
    """The parts of a described task that its command leaves out, though a resumed run finds them in its folder."""
    parts = [name for name in ("population_mean", "population_cov", "strict") if described.get(name)]
    is_simulated = "responses_digest" in described and "validation_share" not in described
    return parts + (["validation on simulated examinees"] if is_simulated else [])


def train_command(task: Task, settings: TrainingSettings, threads: int, file_flags: FileFlags | None = None) -> str:
    """All but `--out`. Files are named, not located, and a population has no flag: `Task.describe` has it all."""
    described = task.describe()
    if task.id is not None:
        return _command({"task": short_name(task.id), **settings.describe(), "threads": threads}, [])
    usual = Task(task.bank, task.targets, _ANY_THRESHOLD).describe()  # a `Task` may refuse the bank's own goal
    usual |= {"targets": list(task.bank.targets), "threshold": task.bank.threshold}
    flags: dict[str, Any] = {"bank": task.bank.name, **settings.describe(), "threads": threads}
    flags |= {name: described[name] for name in _TASK_FLAGS if described.get(name) != usual.get(name)}
    if described["reward"] != task.replace(reward=None).describe()["reward"]:  # the default follows the stop
        flags["reward"] = described["reward"]
    pairs: list[tuple[str, Any]] = [("stop", stop) for stop in described.get("stop", ())]
    pairs += [(name, f"{name.upper()}.csv") for name in ("costs", "passages") if name in described]
    if "stop" in described:  # beside a stop, it would add another
        flags.pop("threshold", None)
    for group, bounds in described["content_limits"].items():
        pairs.append(("content", f"{group}=" + ":".join("" if bound is None else str(bound) for bound in bounds)))
    pairs += [("enemies", [task.bank.item_names[item] for item in items]) for items in described["enemies"]]
    file_flags = file_flags or {}
    words = [*file_flags.get("bank", ()), *([] if task.population.answers is None else answer_flags(file_flags))]
    return f"{_command(flags, pairs)} {shlex.join(words)}".rstrip()


def _command(flags: dict[str, Any], repeated: list[tuple[str, Any]]) -> str:
    options = [("set", f"{key}={json.dumps(value)}") for key, value in flags.pop("options").items()]
    words = ["cat-gym", "train"]
    for name, value in [*flags.items(), *options, *repeated]:
        if value is not None:
            words += [
                f"--{name.replace('_', '-')}",
                ",".join(map(str, value)) if isinstance(value, list) else str(value),
            ]
    return shlex.join(words)
