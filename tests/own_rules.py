"""Parts of a task as a user would write them, for the tests of rules and learners."""

import numpy as np

from cat_gym import Constraint
from cat_gym.stops import Goal, Precision


class Includes(Constraint):
    """A test may not stop without this item, nor give item 0 after a wrong answer."""

    def __init__(self, item):
        self.item = item

    def allowed(self, state):
        return (np.arange(state.given.shape[1]) > 0) | (state.responses >= 0).all(axis=1)[:, None]

    def complete(self, state):
        return state.given[:, self.item]


class TwoRight(Goal):
    def met(self, state, allowed):
        return (state.responses > 0).sum(axis=1) >= 2


class RoughIfHigh(Precision):
    def met(self, state, allowed):
        return super().met(state, allowed) | (state.mean[:, 0] > 0.8)


def always_right(rng, bank, n):
    return np.zeros((n, bank.n_factors)), np.ones((n, bank.n_items))
