"""Env specs that can be written as JSON, as data sets store them, even if the env was made from objects."""

import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from cat_gym.episode.task import Task

_ENTRY_POINT = "cat_gym.envs.single:CATEnv"


@dataclass
class _SpecOfObjects(EnvSpec):
    """Its `kwargs` stay the user's objects. Only the JSON spells them out."""

    def __init__(self, spec: EnvSpec, task: Task) -> None:
        vars(self).update(vars(spec), _task=task)

    def to_json(self) -> str:
        task: Task = vars(self)["_task"]
        if {"reward_identity", "responses_digest"} & set(task.describe(complete=True)):
            raise TypeError("a reward of your own, or answers that are not in a file, cannot be written as JSON")
        bank = {name: _plain(value) for name, value in task.bank.arguments().items()}
        kwargs = {**Task.arguments_from(task.describe()), "bank": bank, "strict": task.strict}
        kwargs["render_mode"] = self.kwargs.get("render_mode")
        own = {field.name: getattr(self, field.name) for field in fields(self) if field.init}
        return EnvSpec(**{**own, "kwargs": kwargs}).to_json()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def storable(spec: EnvSpec | None, task: Task) -> EnvSpec | None:
    """The spec of an env of this task, unchanged if JSON can hold it as it is."""
    if spec is None or spec.entry_point != _ENTRY_POINT:
        return spec
    try:
        json.dumps(spec.kwargs)
    except TypeError:
        return _SpecOfObjects(spec, task)
    return spec
