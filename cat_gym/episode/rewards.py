"""Rewards. A reward is any function from a batch of `Transition`s to one number for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.checks import one_of, real_number


@dataclass(frozen=True)
class Transition:
    """One step of each of n tests. Variances are those of the target factors."""

    item: np.ndarray  # (n,) the action
    answer: np.ndarray  # (n,) +1 right, −1 wrong, 0 for a masked action
    variance_before: np.ndarray  # (n, targets)
    variance_after: np.ndarray  # (n, targets)
    threshold: float
    length: np.ndarray  # (n,) steps so far, this one included
    success: np.ndarray  # (n,) the goal is reached, and so is any minimum of length or content
    terminated: np.ndarray  # (n,)
    cost: Any = None  # (n,) the step's part of the test's `cost`: over a test, these add up to it
    held_out_gain: Any = None  # (n,) with `held_out`: the fall in the summed log loss of the held-out answers


Reward = Callable[[Transition], np.ndarray]


def paper_reward(step: Transition) -> np.ndarray:
    """−1 until the precision is reached, then 0 (the paper's reward). A masked action is always −1."""
    return (step.success & (step.answer != 0)) - 1.0


def cost_reward(step: Transition) -> np.ndarray:
    """Over a test, it adds up to minus the test's `cost`."""
    return -step.cost


def variance_reduction(step: Transition) -> np.ndarray:
    """The fall in the summed variance of the targets."""
    return (step.variance_before - step.variance_after).sum(axis=1)


def held_out_reward(step: Transition) -> np.ndarray:
    """Over a test, it adds up to what the answers given have added to the log-likelihood of those held out."""
    return step.held_out_gain


@dataclass(frozen=True)
class ShapedReward:
    """The paper's reward plus γ Φ(s′) − Φ(s), with Φ = −scale Σ max(0, log(variance / threshold)).

    Φ is zero once a test has terminated. With the agent's own `gamma`, the optimal policy is unchanged.
    """

    gamma: float = 1.0
    scale: float = 3.0

    def __post_init__(self) -> None:
        real_number(self.gamma, "gamma", high=1)
        real_number(self.scale, "scale")

    def __call__(self, step: Transition) -> np.ndarray:
        before, after = (
            -self.scale * np.log(np.maximum(variance / step.threshold, 1)).sum(axis=1)
            for variance in (step.variance_before, step.variance_after)
        )
        return paper_reward(step) + self.gamma * after * ~step.terminated - before


REWARDS: dict[str, Reward] = {
    "paper": paper_reward,
    "cost": cost_reward,
    "shaped": ShapedReward(),
    "variance-reduction": variance_reduction,
    "held-out": held_out_reward,
}


def resolve_reward(reward: str | Reward) -> Reward:
    return reward if callable(reward) else REWARDS[one_of(reward, "reward", REWARDS)]
