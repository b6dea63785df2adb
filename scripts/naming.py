"""Agents from the names that users type."""

import os

from cat_gym import Randomesque, Task
from cat_gym.baselines import BASELINES, make_baseline
from cat_gym.choice import Agent
from cat_gym.importing import import_object

AGENT_NAMES = (*BASELINES, "pretrained", "pretrained-general", "pretrained-dqn")  # spelled out: no torch is needed yet
AGENT_HELP = f"{', '.join(BASELINES)}, pretrained, a training run's folder, or module:Class for your own rule."


def make_agent(name: str, task: Task, seed: int = 0, nuisance: str = "drop", randomesque: int = 1) -> Agent:
    """`module:Class` is called with the task, and must give an object with `predict`."""
    agent: Agent
    if name in BASELINES:
        agent = make_baseline(name, task, nuisance=nuisance, seed=seed)
    elif os.path.exists(name) or name.startswith("pretrained"):
        import torch

        from cat_gym.agents import load_agent

        torch.set_num_threads(1)  # these networks are small, and the posterior's threads need the cores
        agent = load_agent(name, task)
    elif ":" in name:
        agent = import_object(name)(task)
    else:
        raise ValueError(f"unknown agent {name!r}; choose from {AGENT_HELP}")
    return agent if randomesque == 1 else Randomesque(agent, randomesque, seed)
