"""Rewards. A reward is any function from a batch of `Transition`s to one number for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.checks import one_of, real_number


@dataclass(frozen=True)
class Transition:
    """One step of each of n tests. Variances are those of the target factors.

    :param item: (n,) the action.
    :param answer: (n,) coded as in `responses`: +1 right, −1 wrong or a score of 0, a higher score as itself, and 0 for
        a masked action.
    :param variance_before: (n, targets) before the answer.
    :param variance_after: (n, targets) after it.
    :param threshold: the task's.
    :param length: (n,) the steps so far, this one included.
    :param success: (n,) whether the goal is reached, and so is any minimum of length or content.
    :param terminated: (n,) whether the test ends here, other than by truncation.
    :param cost: (n,) the step's part of the test's `cost`: over a test, these add up to it.
    :param held_out_gain: (n,) with `held_out`: the fall in the summed log loss of the held-out answers.
    """

    item: np.ndarray
    answer: np.ndarray
    variance_before: np.ndarray
    variance_after: np.ndarray
    threshold: float
    length: np.ndarray
    success: np.ndarray
    terminated: np.ndarray
    cost: Any = None
    held_out_gain: Any = None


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

    :param gamma: γ: the agent's discount.
    :param scale: the weight of Φ against the −1 of a step.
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
