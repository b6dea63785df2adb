"""Trained agents, from a run's folder, a weights file, or the package."""

import random
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cat_gym.agents.greedy import PolicyAgent
from cat_gym.agents.registry import build_model
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.agents.weights import Weights, read_weights, restore_policy
from cat_gym.bank import BUILTIN_BANKS, load_bank
from cat_gym.episode.task import EnvOrTask, Task, task_of
from cat_gym.io.storage import PathLike

BEST, LAST = "best.safetensors", "last.safetensors"
PRETRAINED = ("pretrained", "pretrained-general", "pretrained-dqn")
_SHIPPED = Path(__file__).parent / "pretrained"


def agent_file(source: PathLike, task: Task) -> Path:
    if source in PRETRAINED:
        own = None if source == "pretrained-general" else _builtin_name(task)
        if source == "pretrained-dqn" and own is None:
            raise ValueError("'pretrained-dqn' serves only the built-in banks, with their own targets and threshold")
        return _SHIPPED / f"{own or 'general'}{'-dqn' if source == 'pretrained-dqn' else ''}.safetensors"
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(f"no agent at {path}: expected a training run's folder, a weights file or 'pretrained'")
    if not path.is_dir():
        return path
    for name in (BEST, LAST):
        if (path / name).exists():
            return path / name
    raise FileNotFoundError(f"{path} has no {BEST}: it is not a training run, or it stopped before any checkpoint")


def _builtin_name(task: Task) -> str | None:
    for name in BUILTIN_BANKS:
        bank = load_bank(name)
        same_goal = set(task.targets) == set(bank.targets) and task.threshold == bank.threshold
        if bank.fingerprint == task.bank.fingerprint and same_goal:
            return name
    return None


def read_agent(source: PathLike, task: Task) -> tuple[Weights, dict[str, Any]]:
    """The weights and header, once they are known to suit the task's bank."""
    tensors, header = read_weights(agent_file(source, task))
    trained = header["task"]
    if not header["general"]:
        if trained["bank_fingerprint"] != task.bank.fingerprint:
            raise ValueError(
                f"{source} was trained on another bank: {trained['bank']!r} (fingerprint "
                f"{trained['bank_fingerprint']}), not {task.bank.name!r} ({task.bank.fingerprint}). Train on this "
                "bank, or use 'pretrained'"
            )
        if set(trained["targets"]) != set(task.targets) or trained["threshold"] != task.threshold:
            goal = f"targets {trained['targets']} and threshold {trained['threshold']:g}"
            warnings.warn(f"{source} was trained for {goal}, which differ from this task's", stacklevel=3)
    return tensors, header


def load_agent(source: PathLike, env: EnvOrTask) -> PolicyAgent:
    """The agent in a training run's folder (its best checkpoint) or a weights file, for an env or a `Task`.

    `"pretrained"` gives the shipped agent of a built-in task, and the general policy for any other.
    `"pretrained-general"` always gives the general policy, and `"pretrained-dqn"` a built-in task's DQN.
    A run made with `module:Class` imports that module.
    """
    task = task_of(env)
    tensors, header = read_agent(source, task)
    settings = header["settings"]
    # Building an algorithm draws random numbers, which must not disturb a caller's seeded run.
    python_state, numpy_state = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about batch sizes, which play no part here
        policy = build_model(settings["algo"], CATVecEnv(1, task=task), {**settings["options"], "device": "cpu"}).policy
    random.setstate(python_state)
    np.random.set_state(numpy_state)
    restore_policy(policy, tensors, source)
    return PolicyAgent(policy, header)
