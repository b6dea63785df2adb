"""Exact costs on a task that can be solved, beside the optimum."""

from collections.abc import Iterable
from typing import Any

from cat_gym.agent_interface import Agent
from cat_gym.episode.task import EnvOrTask
from cat_gym.planning import OptimalAgent, exact_cost, solve
from cat_gym.wrapping import plain_task


def optimal_cost(agents: Iterable[Agent], env: EnvOrTask) -> float:
    """Solving is dear, so an agent that is this very task's solution is asked instead."""
    task = plain_task(env, "solve")
    solved = (agent for agent in agents if isinstance(agent, OptimalAgent) and agent.task is task)
    return (next(solved, None) or solve(task)).expected_cost


def exact_or_cause(agent: Agent, env: EnvOrTask) -> dict[str, Any]:
    """The exact `cost`, or why it is `missing`."""
    try:
        return {"cost": exact_cost(agent, env), "missing": None}
    except ValueError as error:
        return {"cost": None, "missing": str(error)}


def regret(agent: Agent, env: EnvOrTask, optimum: float) -> dict[str, Any]:
    found = exact_or_cause(agent, env)
    return found | {"regret": None if found["missing"] else found["cost"] - optimum}
