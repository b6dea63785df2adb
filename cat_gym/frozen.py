"""A task and its pieces cannot be changed in place: what was worked out from a setting would not follow."""

from typing import Any, NoReturn

import numpy as np


def _refuse(owner: object, name: str) -> NoReturn:
    raise AttributeError(
        f"cannot change the {name} of a {type(owner).__name__}, since a task is fixed. Make another with "
        "task.replace(...), and a new env from that"
    )


class Frozen:
    _fixed: frozenset[str] = frozenset()

    def _freeze(self, *more_names: str) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._fixed = frozenset([*dir(self), *more_names])

    def __setattr__(self, name: str, value: Any) -> None:
        return _refuse(self, name) if name in self._fixed else super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        return _refuse(self, name) if name in self._fixed else super().__delattr__(name)


class FixedTask:
    """An env's attribute `task`. The constructor puts it in `vars(env)`, and nobody else may."""

    def __set__(self, env: object, task: Any) -> None:
        _refuse(env, "task")
