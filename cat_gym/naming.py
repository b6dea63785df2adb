"""Agents from the names that users type."""

import inspect
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

from cat_gym import Randomesque, Task
from cat_gym.agent_interface import Agent
from cat_gym.baselines import BASELINES, NUISANCE, PAPER_RULES, BestRule, RuleSettings, is_baseline, make_baseline
from cat_gym.checks import listed, one_of
from cat_gym.importing import import_object
from cat_gym.per_bank import for_any_task
from cat_gym.planning import solve

# Spelled out, since no torch is needed yet.
_SHIPPED = ("pretrained", "pretrained-general", "pretrained-dqn", "pretrained-deep-sets", "pretrained-planner")
AGENT_NAMES = (*BASELINES, *(f"{rule}:{nuisance}" for rule in PAPER_RULES for nuisance in NUISANCE), *_SHIPPED)
AGENT_HELP = (
    f"{', '.join(BASELINES)}, a form such as mi:marginalize, optimal, pretrained, pretrained-planner, "
    "a training run's folder, "
    "an SB3 zip with --trust, or module:Class for your own rule."
)
USUAL_AGENT_HELP = "[default: target-variance; best-rule with a blueprint or a cohort]"
TO_TRAIN = "is an algorithm, which must be trained first: give it to benchmark or train as --algo (algo=)"


def usual_agent(task: Task) -> str:
    """For a live test."""
    return "best-rule" if task.blueprint or task.cohort else "target-variance"


def is_maker(given: Any) -> bool:
    """Whether it is called with a task to give an agent, and is not one itself."""
    return isinstance(given, type) or not hasattr(given, "predict")


def is_zip(source: str | os.PathLike[str]) -> bool:
    return os.fspath(source).lower().endswith(".zip") and not os.path.isdir(source)


def check_trust(source: object, trust: bool) -> None:
    if not trust:
        raise ValueError(
            f"{source} is a Stable-Baselines3 zip. That is a pickle, which runs code when it is opened: if you trust "
            "its maker, give --trust to compare or benchmark"
        )


def make_agent(
    name: Any,
    task: Task,
    seed: int = 0,
    nuisance: str | None = None,
    randomesque: int = 1,
    *,
    arguments: Mapping[str, Any] | None = None,
    trust: bool = False,
) -> Agent:
    """A `module:Class`, or such a maker itself, is called with the task, less its people's answers, and `arguments`.
    On a family it is called with each bank's.

    `nuisance` is for those of the paper's rules whose names do not carry one. `trust` lets a zip be opened.
    """
    task = task.without_answers()
    if nuisance is not None:
        one_of(nuisance, "nuisance", NUISANCE)
    agent: Agent
    if not isinstance(name, str):
        agent = for_any_task(partial(name, **arguments or {}), task) if is_maker(name) else name
    elif name == "best-rule" and arguments:
        agent = BestRule(task, RuleSettings(**arguments))
    elif is_baseline(name):
        agent = make_baseline(name, task, nuisance=nuisance if name in PAPER_RULES else None, seed=seed)
    elif name == "optimal" and not os.path.exists(name):
        agent = solve(task)
    elif os.path.exists(name) or (name.startswith("pretrained") and ":" not in name):
        import torch

        from cat_gym.agents import load_agent

        torch.set_num_threads(1)  # these networks are small, and the posterior's threads need the cores
        agent = _from_zip(name, task, trust) if is_zip(name) else load_agent(name, task)
    elif ":" in name:
        check_maker(name, maker := _users_class(name), arguments or {})
        agent = for_any_task(partial(maker, **arguments or {}), task)
    else:
        raise ValueError(f"unknown agent {name!r}; choose from {AGENT_HELP}")
    return agent if randomesque == 1 else Randomesque(agent, randomesque, seed)


def _from_zip(path: str, task: Task, trust: bool) -> Agent:
    from cat_gym.agents.zips import load_zip

    check_trust(path, trust)
    return load_zip(path, task)


def check_maker(name: str, maker: Any, arguments: Mapping[str, Any]) -> None:
    """So that an algorithm or a misspelt argument shows before any run."""
    if isinstance(maker, type) and hasattr(maker, "policy_aliases"):  # as all of SB3's have; no torch is needed
        raise ValueError(f"{name} {TO_TRAIN}")
    try:
        inspect.signature(maker).bind(None, **arguments)
    except TypeError as error:
        raise ValueError(f"{name} cannot be called with a task and {listed(arguments) or 'no more'}: {error}") from None


def _users_class(name: str) -> type:
    try:
        return import_object(name)
    except ValueError as error:
        rule, _, suffix = name.partition(":")
        if rule not in PAPER_RULES:
            raise
        raise ValueError(f"unknown nuisance {suffix!r} in {name}; choose from {listed(NUISANCE)} ({error})") from None
