"""Agent and checkpoint files: tensors in safetensors, with a JSON header. Nothing is pickled."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from stable_baselines3.common.policies import BasePolicy

from cat_gym.io.storage import PathLike, check_stamp, plain, stamp, write_bytes

Weights = dict[str, torch.Tensor]
_POLICY, _OPTIMIZER = "policy.", "optimizer."


def write_weights(path: PathLike, policy: BasePolicy, header: dict[str, Any], with_optimizer: bool = False) -> None:
    tensors = {_POLICY + name: value for name, value in policy.state_dict().items()}
    if with_optimizer:
        for index, state in policy.optimizer.state_dict()["state"].items():
            tensors |= {f"{_OPTIMIZER}{index}.{name}": torch.as_tensor(value) for name, value in state.items()}
    write_tensors(path, tensors, header)


def write_tensors(path: PathLike, tensors: Weights, header: dict[str, Any]) -> None:
    # SB3 registers a shared extractor under several names, and safetensors refuses shared memory.
    copies = {name: value.detach().cpu().clone().contiguous() for name, value in tensors.items()}
    write_bytes(path, save(copies, {"cat-gym": json.dumps(plain({**stamp("agent"), **header}))}))


def read_weights(path: PathLike) -> tuple[Weights, dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get("cat-gym", "null"))
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or not a cat-gym agent file: {error}") from None
    return tensors, check_stamp(header, "agent", path, ["settings", "task", "general", "progress"])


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


def restore_optimizer(policy: BasePolicy, tensors: Weights) -> None:
    state: dict[int, Weights] = {}
    for key, value in _section(tensors, _OPTIMIZER).items():
        index, name = key.split(".", 1)
        state.setdefault(int(index), {})[name] = value
    policy.optimizer.load_state_dict({**policy.optimizer.state_dict(), "state": state})
