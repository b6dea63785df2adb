"""Modules that have moved, whose former paths stay importable because users' pickles name them."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# The former module, the present one, and the classes that were renamed.
_MOVED: list[tuple[str, str, dict[str, str]]] = [
    ("agents.dqn.shortlist", "agents.dqn.shortlist_features", {"Describer": "ShortlistFeatures"}),
    ("choice", "agent_interface", {}),
    ("planning.copies", "planning.imagined", {}),
    ("episode.seats", "episode.env_batch", {"SeatedBatch": "EnvBatch"}),
    ("features.nodes", "features.quadrature", {}),
]


def _find(module: str, renamed: dict[str, str], name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(f"cat_gym.{module}"), renamed.get(name, name))


def keep_former_paths() -> None:
    for former, present, renamed in _MOVED:
        module = sys.modules[f"cat_gym.{former}"] = ModuleType(f"cat_gym.{former}")
        vars(module)["__getattr__"] = partial(_find, present, renamed)
