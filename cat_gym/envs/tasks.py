"""The benchmark's tasks. Their banks and settings are data files, which never change."""

import json
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import WrapperSpec

from cat_gym.bank import ItemBank, load_bank
from cat_gym.checks import listed
from cat_gym.envs.single import CATEnv
from cat_gym.envs.spec import resolve_task
from cat_gym.envs.vector import CATVectorEnv
from cat_gym.episode.description import rules_of
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.families.recipes import BankRecipe
from cat_gym.episode.task import Task

_RELEASE_2 = (
    *("PaperSim", "McasGrade8", "PcatCog"),
    *("SolvedOneFactor", "SolvedTwoTargets", "SolvedPassages", "SolvedLongPassages"),
    *("Classification", "TimedPassages", "Guessing", "Graded", "CappedExposure", "LargeBank"),
)
RECIPES = {
    "RandomItems10": BankRecipe(10, 0, reach=1.5, slack=1.31),
    "RandomPassages10": BankRecipe(10, 3, reach=1.5, slack=1.31),
    "RandomPassages30": BankRecipe(30, 3, reach=2.0, slack=1.28),
    "RandomPassages150": BankRecipe(150, 5, reach=2.0, slack=1.37),
}
_NAMES_BY_TRACK = {
    "one-bank": ("PaperSim-v1", "Classification-v1", "Passages60", "Blueprint", "ReadingBlueprint", "Cohort"),
    "new-banks": tuple(RECIPES),
    "answers-only": ("PaperSimAnswers", "McasGrade8Answers"),
}
_NAMES = (*_RELEASE_2, *(name for names in _NAMES_BY_TRACK.values() for name in names))
_DATA = Path(__file__).parent / "task_data"


def _id_of(name: str) -> str:
    return f"cat_gym/{name}{'' if '-v' in name else '-v0'}"


TASKS = tuple(map(_id_of, _RELEASE_2))
"""The env ids of the thirteen tasks that release 0.2.0 published."""
TRACKS = MappingProxyType({track: tuple(map(_id_of, names)) for track, names in _NAMES_BY_TRACK.items()})
"""The benchmark's env ids, by track."""
REGISTERED = tuple(map(_id_of, _NAMES))


def short_name(task_id: str) -> str:
    """`"cat_gym/PaperSim-v0"` as `"PaperSim"`. A later version stays in the name."""
    return task_id.removeprefix("cat_gym/").removesuffix("-v0")


@cache
def _arguments(name: str) -> dict[str, Any]:
    arguments = json.loads((_DATA / f"{name}.json").read_text("utf-8"))
    if "amends" in arguments:
        return _arguments(arguments.pop("amends")) | arguments
    bank = arguments["bank"]
    return arguments | {"bank": ItemBank(**bank) if isinstance(bank, dict) else load_bank(bank)}


def registered_task(task_id: str) -> Task:
    """One of the benchmark's tasks. On the track `new-banks` it is a `TaskFamily`.

    :param task_id: an id from `TRACKS` or `TASKS`, or its short name, such as `"PaperSim"` or `"PaperSim-v1"`.
    """
    if (name := short_name(str(task_id))) not in _NAMES:
        raise ValueError(f"unknown task {task_id!r}; choose from {listed(_NAMES, len(_NAMES))}")
    return _registered(name)


@cache
def _registered(name: str) -> Task:
    task = TaskFamily(RECIPES[name]) if name in RECIPES else Task(**_arguments(name))
    vars(task)["id"] = _id_of(name)
    return task


def tasks_on(bank: ItemBank) -> list[Task]:
    """The registered tasks that have this one bank."""
    names = [name for name in _NAMES if name not in RECIPES]
    return [_registered(name) for name in names if _arguments(name)["bank"].fingerprint == bank.fingerprint]


def family_name(family: TaskFamily) -> str | None:
    """The short name of the registered family with these banks, whatever its other settings."""
    return next((name for name, recipe in RECIPES.items() if recipe == family.generator), None)


def stored_optima(family: TaskFamily) -> list[float] | None:
    """The least expected cost on each test bank, if they are kept for this family."""
    optima = json.loads((_DATA / "optima.json").read_text("utf-8"))
    return optima.get(short_name(family.id)) if family.id and family.split in (None, "test") else None


def equal_task_id(task: Task) -> str | None:
    """The id of the registered task whose tests are those of `task`, whoever takes them and whatever the reward."""
    if task.id is not None:
        return task.id
    rules = rules_of(task)
    return next((each.id for each in tasks_on(task.bank) if rules_of(each) == rules), None)


def _with_settings(task_id: str, settings: dict[str, Any]) -> Task:
    task = registered_task(task_id)
    if fixed := [name for name in settings if not (isinstance(task, TaskFamily) and name in ("split", "banks"))]:
        raise ValueError(
            f"{task_id} is fixed, so it takes no {listed(fixed)}. For a variant, make CATEnv-v0 with "
            f"task=cat_gym.registered_task({task_id!r}) and your settings"
        )
    return task.replace(**settings) if settings else task


def make_env(task_id: str, render_mode: str | None = None, **settings: Any) -> CATEnv:
    return CATEnv(task=_with_settings(task_id, settings), render_mode=render_mode)


vars(make_env)["metadata"] = CATEnv.metadata  # Gymnasium reads the render modes from the entry point


def make_vector_env(task_id: str, num_envs: int = 1, **settings: Any) -> CATVectorEnv:
    options = {name: settings.pop(name) for name in _OF_VECTOR_ENV if name in settings}
    return CATVectorEnv(num_envs, task=_with_settings(task_id, settings), **options)


_OF_VECTOR_ENV = ("render_mode", "autoreset_mode", "max_episode_steps")


def _cohort_task(task: Task | str | None, size: int | None, uses: int | None, settings: dict[str, Any]) -> Task:
    if size is None or uses is None or "cohort" in settings:
        raise ValueError("CATCohort-v0 needs size= and uses=: its people, and the most times that an item is given")
    bank, task = settings.pop("bank", None), registered_task(task) if isinstance(task, str) else task
    return resolve_task(bank, task, settings | {"cohort": (size, uses)})


def make_cohort(
    task: Task | str | None = None,
    size: int | None = None,
    uses: int | None = None,
    render_mode: str | None = None,
    **settings: Any,
) -> CATEnv:
    return CATEnv(task=_cohort_task(task, size, uses, settings), render_mode=render_mode)


vars(make_cohort)["metadata"] = CATEnv.metadata


def make_vector_cohort(
    num_envs: int = 1, task: Task | str | None = None, size: int | None = None, uses: int | None = None, **settings: Any
) -> CATVectorEnv:
    options = {name: settings.pop(name) for name in _OF_VECTOR_ENV if name in settings}
    return CATVectorEnv(num_envs, task=_cohort_task(task, size, uses, settings), **options)


def register_tasks() -> None:
    gym.register("CATCohort-v0", f"{__name__}:make_cohort", vector_entry_point=f"{__name__}:make_vector_cohort")
    flat = (WrapperSpec("FlatObservation", "cat_gym.wrappers:FlatObservation", {}),)
    for task_id in REGISTERED:
        single: dict[str, Any] = {"entry_point": f"{__name__}:make_env", "kwargs": {"task_id": task_id}}
        gym.register(task_id, vector_entry_point=f"{__name__}:make_vector_env", **single)
        gym.register(task_id.replace("-v", "Flat-v"), additional_wrappers=flat, **single)
