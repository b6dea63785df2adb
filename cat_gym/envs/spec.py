"""From an env's arguments to its task, and to a spec that can be written as JSON, as data sets store it."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from cat_gym.bank import BankSource, ItemBank
from cat_gym.checks import listed
from cat_gym.episode.families.family import Generator, TaskFamily
from cat_gym.episode.task import Task

_ENTRY_POINT = "cat_gym.envs.single:CATEnv"


def resolve_task(bank: BankSource | None, task: Task | Generator | None, settings: dict[str, Any]) -> Task:
    """An env's task, from its settings or from a ready task that they amend."""
    if isinstance(bank, Task):
        raise ValueError("a Task is given as task=, not as the bank")
    if isinstance(bank, Mapping):  # as a stored spec has it
        bank = ItemBank(**bank)
    if bank is not None:
        settings = {**settings, "bank": bank}
    if task is not None and not isinstance(task, Task):
        return TaskFamily(task, **settings)
    if not isinstance(task, TaskFamily) and (for_family := settings.keys() & {"split", "banks"}):
        raise ValueError(f"{listed(sorted(for_family))} is for a task that draws its banks, such as a TaskFamily")
    if task is None:
        return Task(**settings)
    return task.replace(**settings) if settings else task


class _SpecOfObjects(EnvSpec):
    """Its `kwargs` stay the user's objects. Only the JSON spells them out."""

    def to_json(self) -> str:
        settings = dict(self.kwargs)
        bank, task, render_mode = (settings.pop(name, None) for name in ("bank", "task", "render_mode"))
        task = resolve_task(bank, task, settings)
        if {"reward_identity", "responses_digest", "parts", "family"} & set(task.describe(complete=True)):
            raise TypeError("code of your own, or answers that are not in a file, cannot be written as JSON")
        bank = {name: _plain(value) for name, value in task.bank.arguments().items()}
        kwargs = {**Task.arguments_from(task.describe()), "bank": bank, "strict": task.strict}
        return EnvSpec(**{**_arguments(self), "kwargs": {**kwargs, "render_mode": render_mode}}).to_json()


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in fields(spec) if field.init}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def storable(spec: EnvSpec | None) -> EnvSpec | None:
    """The spec of one of our envs, unchanged if JSON can hold it as it is."""
    if spec is None or spec.entry_point != _ENTRY_POINT:
        return spec
    try:
        json.dumps(spec.kwargs)
    except TypeError:
        return _SpecOfObjects(**_arguments(spec))
    return spec
