"""Settings that an algorithm would take without complaint, and then not train as they say."""

import inspect
from typing import Any

from gymnasium import spaces
from stable_baselines3.common.torch_layers import FlattenExtractor

from cat_gym.checks import real_number, whole_number
from cat_gym.fingerprints import is_from_library

_SHARES = ("gamma", "gae_lambda", "tau", "exploration_initial_eps", "exploration_final_eps")


def check_options(algorithm: type, options: dict[str, Any]) -> None:
    constructors = [inspect.signature(vars(kind)["__init__"]) for kind in algorithm.__mro__ if "__init__" in vars(kind)]
    for name, value in options.items():
        declared = next((made.parameters[name] for made in constructors if name in made.parameters), None)
        if declared is None or value is None:
            continue
        if isinstance(value, str) and (declared.annotation in (bool, bool | None) or type(declared.default) is bool):
            raise ValueError(f"{name} must be true or false, not {value!r}")  # any text would count as true
        if not isinstance(value, int | float):
            continue
        if name in _SHARES:
            real_number(value, name, allow_zero=True, high=1)
        elif name == "max_grad_norm" and value <= 0:
            raise ValueError(f"max_grad_norm must be above 0, not {value!r}")
        elif name in ("n_epochs", "gradient_steps") and (name, value) != ("gradient_steps", -1):
            whole_number(value, name, 1)


def check_policy(model: Any) -> None:
    """A library's policy that was made for another algorithm or observation fails only once it learns."""
    policy, own = model.policy, tuple(model.policy_aliases.values())
    name = type(policy).__name__
    if own and is_from_library(type(policy)) and is_from_library(type(model)) and not isinstance(policy, own):
        raise ValueError(f"{name} is not a policy of {type(model).__name__}")
    flattens = any(isinstance(module, FlattenExtractor) for module in policy.modules())
    if flattens and is_from_library(type(policy)) and isinstance(model.observation_space, spaces.Dict):
        raise ValueError(f"{name} needs a flat observation: choose a MultiInput policy, or use FlatObservation")
