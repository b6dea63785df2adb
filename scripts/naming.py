"""Agents from the names that users type."""

import os

from cat_gym import Randomesque, Task
from cat_gym.baselines import BASELINES, NUISANCE, PAPER_RULES, is_baseline, make_baseline
from cat_gym.checks import listed, one_of
from cat_gym.choice import Agent
from cat_gym.importing import import_object
from cat_gym.planning import solve

_SHIPPED = ("pretrained", "pretrained-general", "pretrained-dqn")  # spelled out: no torch is needed yet
AGENT_NAMES = (*BASELINES, *(f"{rule}:{nuisance}" for rule in PAPER_RULES for nuisance in NUISANCE), *_SHIPPED)
AGENT_HELP = (
    f"{', '.join(BASELINES)}, a form such as mi:marginalize, optimal, pretrained, a training run's folder, or "
    "module:Class for your own rule."
)


def make_agent(name: str, task: Task, seed: int = 0, nuisance: str | None = None, randomesque: int = 1) -> Agent:
    """`module:Class` is called with the task, less its people's answers, and must give an object with `predict`.

    `nuisance` is for those of the paper's rules whose names do not carry one.
    """
    if task.population.answers is not None:
        task = task.replace(responses=None)
    if nuisance is not None:
        one_of(nuisance, "nuisance", NUISANCE)
    agent: Agent
    if is_baseline(name):
        agent = make_baseline(name, task, nuisance=nuisance if name in PAPER_RULES else None, seed=seed)
    elif name == "optimal" and not os.path.exists(name):
        agent = solve(task)
    elif os.path.exists(name) or (name.startswith("pretrained") and ":" not in name):
        import torch

        from cat_gym.agents import load_agent

        torch.set_num_threads(1)  # these networks are small, and the posterior's threads need the cores
        agent = load_agent(name, task)
    elif ":" in name:
        agent = _users_class(name)(task)
    else:
        raise ValueError(f"unknown agent {name!r}; choose from {AGENT_HELP}")
    return agent if randomesque == 1 else Randomesque(agent, randomesque, seed)


def _users_class(name: str) -> type:
    try:
        return import_object(name)
    except ValueError as error:
        rule, _, suffix = name.partition(":")
        if rule not in PAPER_RULES:
            raise
        raise ValueError(f"unknown nuisance {suffix!r} in {name}; choose from {listed(NUISANCE)} ({error})") from None
