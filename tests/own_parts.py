"""Parts as a user would write them. Stored samples hold hashes of this source, so add to it and change nothing."""

from dataclasses import dataclass

import numpy as np

import cat_gym
from cat_gym.stops import Goal, Precision


class Banned(cat_gym.Constraint):
    def __init__(self, items=(0, 1)):
        self.banned = list(items)

    def allowed(self, state):
        state.available[:, self.banned] = False  # a copy
        return state.available


class EvenWhenAhead(cat_gym.Constraint):
    """Its mask comes and goes with the posterior, and a test must hold a right answer."""

    def allowed(self, state):
        is_even = np.arange(state.given.shape[1]) % 2 == 0
        return is_even | (state.mean[:, :1] <= 0.2)

    def complete(self, state):
        return (state.responses > 0).any(axis=1)


class SmallTrace(Goal):
    reason = "small_trace"

    def __init__(self, bound=0.9):
        self.bound = bound

    def met(self, state, allowed):
        return np.trace(state.cov, axis1=1, axis2=2) <= self.bound


@dataclass(frozen=True)
class Early(Precision):
    def met(self, state, allowed):
        return state.variance.max(axis=1) <= 2 * self.threshold


def coins(rng, bank, n):
    return rng.standard_normal((n, bank.n_factors)), rng.random((n, bank.n_items)) < 0.5
