"""What is timed. A workload is an endless iterator of (seconds, steps); set-up between its items is not counted."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import ndtr

from cat_gym import ItemBank, Task, generate_bank, load_bank
from cat_gym.agent_interface import best_allowed
from cat_gym.baselines import make_baseline

Workload = Iterator[tuple[float, int]]


def yardstick() -> Workload:
    """Ψ alone, from 500 draws and 150 items, in NumPy and SciPy."""
    bank, rng = load_bank("paper-sim"), np.random.default_rng(0)
    while True:
        draws = rng.standard_normal((500, bank.n_factors))
        start = perf_counter()
        chances = ndtr(draws @ bank.loadings.T + bank.intercepts)
        np.vstack([chances.mean(axis=0), chances.var(axis=0), np.quantile(chances, np.arange(1, 10) / 10, axis=0)])
        yield perf_counter() - start, 1


def _random_steps(observation: Any, step: Callable[[np.ndarray], tuple[Any, int]]) -> Workload:
    rng = np.random.default_rng(0)
    while True:
        mask = observation["action_mask"]
        actions = best_allowed(rng.random(mask.shape), mask)
        start = perf_counter()
        observation, steps = step(actions)
        yield perf_counter() - start, steps


def vector_env(task: Task, envs: int) -> Workload:
    """Random allowed items, which give the longest tests and dearest steps. Resets take time but are not steps."""
    env = gym.make_vec("CATEnv-v0", num_envs=envs, task=task)

    def step(actions: np.ndarray) -> tuple[Any, int]:
        observation, *_, infos = env.step(actions)
        return observation, int(np.sum(infos.get("_masked_action", 0)))

    return _random_steps(env.reset(seed=0)[0], step)


def sb3_env(task: Task, envs: int) -> Workload:
    from cat_gym.agents import CATVecEnv

    env = CATVecEnv(envs, task=task)
    env.seed(0)
    return _random_steps(env.reset(), lambda actions: (env.step(actions)[0], envs))


def single_env(task: Task, rule: str = "random") -> Workload:
    """`gym.make`'s env. The time to choose counts for any rule but `random`."""
    env, agent = gym.make("CATEnv-v0", task=task), make_baseline(rule, task, seed=0)
    observation, _ = env.reset(seed=0)
    while True:
        start = perf_counter()
        action = agent.predict(observation)[0]
        if rule == "random":
            start = perf_counter()
        observation, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            observation, _ = env.reset()
        yield perf_counter() - start, 1


def banks_of_each_kind() -> dict[str, ItemBank]:
    """Generated banks of 150 items, with the same loadings for each number of factors."""
    kinds: dict[str, dict[str, Any]] = {
        "logistic": {},
        "guessing": {"guessing": 0.2},
        "graded, five scores": {"kind": "graded"},
        "partial credit, five scores": {"kind": "partial-credit"},
    }
    return {
        f"{name}, {size}": generate_bank(150, factors, link="logit", **kind)
        for size, factors in (("five factors", 5), ("one factor", 1))
        for name, kind in kinds.items()
    }


def with_draws(bank: ItemBank, count: int) -> ItemBank:
    """Stand-in draws, with noise of a calibration's size. Their values do not affect the time."""
    rng = np.random.default_rng(0)
    loadings = bank.loadings * (1 + 0.1 * rng.standard_normal((count, *bank.loadings.shape)))
    return bank.replace(
        loading_draws=loadings, intercept_draws=bank.intercepts + 0.1 * rng.standard_normal((count, bank.n_items))
    )
