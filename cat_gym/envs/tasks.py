"""The benchmark's tasks. Their banks and settings are data files, which never change."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import WrapperSpec

from cat_gym.bank import ItemBank, load_bank
from cat_gym.checks import listed
from cat_gym.envs.single import CATEnv
from cat_gym.envs.vector import CATVectorEnv
from cat_gym.episode.description import rules_of
from cat_gym.episode.task import Task

_NAMES = (
    *("PaperSim", "McasGrade8", "PcatCog"),
    *("SolvedOneFactor", "SolvedTwoTargets", "SolvedPassages", "SolvedLongPassages"),
    *("Classification", "TimedPassages", "Guessing", "Graded", "CappedExposure", "LargeBank"),
)
TASKS = tuple(f"cat_gym/{name}-v0" for name in _NAMES)
"""The env ids of the benchmark's tasks."""
_DATA = Path(__file__).parent / "task_data"


def short_name(task_id: str) -> str:
    """`"cat_gym/PaperSim-v0"` as `"PaperSim"`."""
    return task_id.removeprefix("cat_gym/").removesuffix("-v0")


@cache
def _arguments(name: str) -> dict[str, Any]:
    arguments = json.loads((_DATA / f"{name}.json").read_text("utf-8"))
    bank = arguments["bank"]
    return arguments | {"bank": ItemBank(**bank) if isinstance(bank, dict) else load_bank(bank)}


@cache
def registered_task(task_id: str) -> Task:
    """One of the benchmark's tasks.

    :param task_id: one of `TASKS`, or its short name, such as `"PaperSim"`.
    """
    if (name := short_name(str(task_id))) not in _NAMES:
        raise ValueError(f"unknown task {task_id!r}; choose from {listed(_NAMES, len(_NAMES))}")
    task = Task(**_arguments(name))
    vars(task)["id"] = TASKS[_NAMES.index(name)]
    return task


def tasks_on(bank: ItemBank) -> list[Task]:
    """The registered tasks that have this bank."""
    return [registered_task(name) for name in _NAMES if _arguments(name)["bank"].fingerprint == bank.fingerprint]


def equal_task_id(task: Task) -> str | None:
    """The id of the registered task whose tests are those of `task`, whoever takes them and whatever the reward."""
    if task.id is not None:
        return task.id
    rules = rules_of(task)
    return next((each.id for each in tasks_on(task.bank) if rules_of(each) == rules), None)


def _refuse(task_id: str, settings: dict[str, Any]) -> None:
    if settings:
        raise ValueError(
            f"{task_id} is fixed, so it takes no {listed(settings)}. For a variant, make CATEnv-v0 with "
            f"task=cat_gym.registered_task({task_id!r}) and your settings"
        )


def make_env(task_id: str, render_mode: str | None = None, **settings: Any) -> CATEnv:
    _refuse(task_id, settings)
    return CATEnv(task=registered_task(task_id), render_mode=render_mode)


vars(make_env)["metadata"] = CATEnv.metadata  # Gymnasium reads the render modes from the entry point


def make_vector_env(task_id: str, num_envs: int = 1, **options: Any) -> CATVectorEnv:
    _refuse(task_id, {name: value for name, value in options.items() if name not in _OF_VECTOR_ENV})
    return CATVectorEnv(num_envs, task=registered_task(task_id), **options)


_OF_VECTOR_ENV = ("render_mode", "autoreset_mode", "max_episode_steps")


def register_tasks() -> None:
    flat = (WrapperSpec("FlatObservation", "cat_gym.wrappers:FlatObservation", {}),)
    for name, task_id in zip(_NAMES, TASKS, strict=True):
        single: dict[str, Any] = {"entry_point": f"{__name__}:make_env", "kwargs": {"task_id": task_id}}
        gym.register(task_id, vector_entry_point=f"{__name__}:make_vector_env", **single)
        gym.register(f"cat_gym/{name}Flat-v0", additional_wrappers=flat, **single)
