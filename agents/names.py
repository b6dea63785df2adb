"""Classes in a run's settings, which files hold as `module:Class`."""

from typing import Any

import torch
from stable_baselines3.common.buffers import BaseBuffer

from cat_gym.importing import import_object
from cat_gym.io.storage import PathLike

# A class that was handed over in this process needs no import, and one defined in a function could have none.
_given: dict[str, type] = {}
_OPTION_BASES = (torch.nn.Module, torch.optim.Optimizer, BaseBuffer)


def with_names(value: Any) -> Any:
    """The value with each class in it replaced by its name."""
    if isinstance(value, type):
        name = f"{value.__module__}:{value.__qualname__}"
        _given[name] = value
        return name
    return {key: with_names(item) for key, item in value.items()} if isinstance(value, dict) else value


def class_named(name: str, bases: Any, what: str, named_by: PathLike | None = None) -> Any:
    """The subclass of `bases` that is called `module:Class`. If a file named it, a note comes before the import."""
    try:
        found = _given.get(name) or import_object(name, named_by)
    except ValueError:
        if name.startswith("__main__:") or "<locals>" in name:
            raise ValueError(f"{name} was defined in a script or a function; put it in a module to load it") from None
        raise
    if not (isinstance(found, type) and issubclass(found, bases)):
        raise ValueError(f"{name} is not {what}")
    return found


def with_classes(options: dict[str, Any], named_by: PathLike | None = None) -> dict[str, Any]:
    """Undoes `with_names` for the arguments that SB3 takes as classes. An activation may be `Tanh`, for short."""
    found = {}
    for key, value in options.items():
        if isinstance(value, dict):
            value = with_classes(value, named_by)
        elif key == "activation_fn" and isinstance(value, str) and ":" not in value:
            value = class_named(f"torch.nn:{value}", torch.nn.Module, "an activation")
        elif isinstance(value, str) and (key == "activation_fn" or str(key).endswith("_class") or value in _given):
            bases = object if value in _given else _OPTION_BASES
            value = class_named(value, bases, f"a network, optimiser or buffer, as {key} must be", named_by)
        found[key] = tuple(value) if key == "train_freq" and isinstance(value, list) else value  # JSON has no tuples
    return found
