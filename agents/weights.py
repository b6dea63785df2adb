"""Agent and checkpoint files: tensors in safetensors, with a JSON header. Nothing is pickled."""

import json
import os
from collections.abc import Mapping
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from stable_baselines3.common.policies import BasePolicy

from cat_gym.agents.training.settings import TrainingSettings
from cat_gym.checks import real_number, whole_number
from cat_gym.episode.task import MOST_STEPS
from cat_gym.io.storage import PathLike, check_stamp, plain, stamp, write_bytes
from cat_gym.wrapping import Statistics

Weights = dict[str, torch.Tensor]
_POLICY, _OPTIMIZER, _STATISTICS = "policy.", "optimizer.", "statistics."
_LONGEST_HEADER = 8 << 20


def write_weights(
    path: PathLike, policy: BasePolicy, header: dict[str, Any], with_optimizer: bool, statistics: Statistics
) -> None:
    tensors = {_POLICY + name: value for name, value in policy.state_dict().items()}
    tensors |= {_STATISTICS + name: torch.as_tensor(value) for name, value in statistics.items()}
    if with_optimizer:
        for index, state in policy.optimizer.state_dict()["state"].items():
            tensors |= {f"{_OPTIMIZER}{index}.{name}": torch.as_tensor(value) for name, value in state.items()}
    write_tensors(path, tensors, header)


def write_tensors(path: PathLike, tensors: Weights, header: dict[str, Any]) -> None:
    # SB3 registers a shared extractor under several names, and safetensors refuses shared memory.
    copies = {name: value.detach().cpu().clone().contiguous() for name, value in tensors.items()}
    write_bytes(path, save(copies, {"cat-gym": json.dumps(plain({**stamp("agent"), **header}))}))


def read_weights(path: PathLike) -> tuple[Weights, dict[str, Any]]:
    """The file is read, not mapped: Windows cannot replace a mapped file, as the next checkpoint must."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"there is no weights file at {path}")
    with open(path, "rb") as file:
        try:
            if (length := int.from_bytes(file.read(8), "little")) > _LONGEST_HEADER:
                raise ValueError("it does not begin with a header")
            header = json.loads(json.loads(file.read(length)).get("__metadata__", {}).get("cat-gym", "null"))
            file.seek(0)
            tensors = {} if header is None else load(file.read())
            if any(value.is_complex() or value.isnan().any() for value in tensors.values()):
                raise ValueError("some of its weights are not numbers")
        except (SafetensorError, ValueError, AttributeError, TypeError, KeyError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged, or not a cat-gym agent file: {error}") from None
    check_description(check_stamp(header, "agent", path, ["settings", "task", "general", "progress"]), path)
    return tensors, header


def check_description(description: dict[str, Any], source: PathLike) -> TrainingSettings:
    """The settings in a header or a `run.json`, once the parts that every reader relies on are known to be whole."""
    try:
        task = description["task"]
        whole_number(task["max_items"], "max_items", 1, MOST_STEPS)
        whole_number(description.get("history_rows", 1), "history_rows", 1, MOST_STEPS)
        real_number(task["threshold"], "threshold")
        wrappers, callbacks = description.get("wrappers", []), description.get("callbacks", [])
        texts = [task["bank"], task["bank_fingerprint"], task["reward"], *callbacks]
        texts += [entry[key] for entry in wrappers for key in ("name", "kind")]
        parts: list[tuple[Any, type]] = [(text, str) for text in texts] + [(target, int) for target in task["targets"]]
        parts += [(entry["settings"], dict) for entry in wrappers] + [
            (wrappers, list),
            (callbacks, list),
            (task.get("parts", {}), dict),
        ]
        for part, kind in [*parts, (description.get("general", False), bool)]:
            if not isinstance(part, kind):
                raise ValueError(f"it has {repr(part)[:40]} where a {kind.__name__} belongs")
        return TrainingSettings(**description["settings"])
    except KeyError as error:
        raise ValueError(f"{source} is damaged: it lacks {error}") from None
    except (TypeError, ArithmeticError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {error}") from None


def stored_statistics(tensors: Weights) -> Statistics:
    return {name: value.double().numpy() for name, value in _section(tensors, _STATISTICS).items()}


def policy_size(tensors: Weights) -> tuple[int, int]:
    """How many tensors the policy has, and how many numbers."""
    weights = _section(tensors, _POLICY).values()
    return len(weights), sum(value.numel() for value in weights)


def _section(tensors: Mapping[str, torch.Tensor], prefix: str) -> Weights:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def restore_policy(policy: BasePolicy, tensors: Weights, source: PathLike, partly: bool = False) -> None:
    """`partly` lets the policy have more than the file: fine-tuning a general policy adds a bank's memory."""
    weights = _section(tensors, _POLICY)
    if partly:
        weights = {**{name: value for name, value in policy.state_dict().items() if "memory." in name}, **weights}
    try:
        policy.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"the weights in {source} do not fit this algorithm's network: {str(error)[:300]}") from None


def restore_optimizer(policy: BasePolicy, tensors: Weights, source: PathLike) -> None:
    parameters = [parameter for group in policy.optimizer.param_groups for parameter in group["params"]]
    shapes = {str(index): parameter.shape for index, parameter in enumerate(parameters)}
    state: dict[int, Weights] = {}
    for key, value in _section(tensors, _OPTIMIZER).items():
        index, _, name = key.partition(".")
        if index not in shapes or value.shape not in (shapes[index], ()):
            raise ValueError(f"{source} is damaged: its optimiser's {key!r} does not fit the network")
        state.setdefault(int(index), {})[name] = value
    if len({frozenset(entry) for entry in state.values()}) > 1:
        raise ValueError(f"{source} is damaged: part of its optimiser's state is missing")
    policy.optimizer.load_state_dict({**policy.optimizer.state_dict(), "state": state})
