"""The shadow test (van der Linden and Reese, 1998): plan the best whole test, give one item of it, and plan again."""

from itertools import takewhile

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.episode.batch import Observation
from cat_gym.episode.parts import guarded
from cat_gym.episode.state import State, rows_of
from cat_gym.episode.task import Task
from cat_gym.features.information import WeightedInformation

SHIFT, SPREAD = 0.7, 0.7  # of the traits on either side, in posterior deviations
DOUBT = 0.5  # as a share of the best opener's worth
_NO_RANK = np.iinfo(np.int64).max


def relative(values: np.ndarray) -> np.ndarray:
    """Over the largest size in each row."""
    return values / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-12)


class ShadowTest(ScoringAgent):
    """A test is worth its items' posterior-weighted information. Of its best, the most informative item comes first."""

    reads_rules = True

    def __init__(self, task: Task) -> None:
        self.task = self.made_for = task
        self.reads_item_features = task.referee.needs_gain
        self.information = WeightedInformation(task.bank, task.targets)

    def scores(self, observation: Observation) -> np.ndarray:
        return self.ranked(observation)

    def ranked(self, observation: Observation, tolls: np.ndarray | float = 0.0) -> np.ndarray:
        """Those that may open the shadow test score above all others. `tolls` are shares of the best item's value."""
        values = self.values(observation)
        if self.task.blueprint is None:
            return values
        state = self.open_state(observation)
        openers = self.openers(self.plan(values, state, tolls), state)
        return relative(values * observation["action_mask"]) + 2 * openers

    def safest_openers(self, observation: Observation, tolls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The allowed items that may open it, and a charge on each for not being in the tests of traits on either side.

        An item that is given cannot be taken back, so those that suit any trait should come first.
        """
        state, allowed = self.open_state(observation), observation["action_mask"] > 0
        found = allowed & self.openers(self.plan(self.values(observation), state, tolls), state)
        found = np.where(found.any(axis=1, keepdims=True), found, allowed)
        doubts, rows = np.zeros(allowed.shape), np.flatnonzero(found.sum(axis=1) > 1)
        seen = {key: observation[key][rows] for key in ("posterior_mean", "posterior_cov")}
        for shift in (-SHIFT, SHIFT) if len(rows) else ():
            doubts[rows] += DOUBT * ~self.plan(self.values(seen, shift, SPREAD), rows_of(state, rows), tolls[rows])
        return found, doubts

    def values(self, observation: Observation, shift: float = 0.0, spread: float = 1.0) -> np.ndarray:
        """`shift` moves the mean by so many deviations of each target."""
        mean, cov = observation["posterior_mean"].copy(), observation["posterior_cov"]
        mean[:, list(self.task.targets)] += shift * np.sqrt(self.task.target_variances(cov))
        return self.information.removed(mean, cov, spread)

    def open_state(self, observation: Observation) -> State:
        """Its `available` has the items that may ever come."""
        state = self.task.state_of(observation)
        for constraint in takewhile(lambda each: each is not self.task.blueprint, self.task.referee.constraints):
            state = state._replace(available=state.available & constraint.allowed(state))
        return state

    def plan(self, values: np.ndarray, state: State, tolls: np.ndarray | float = 0.0) -> np.ndarray:
        """(people, items) bool: the items that the best test has yet to give."""
        assert self.task.blueprint is not None
        net = values - tolls * (values * state.available).max(axis=1, keepdims=True)
        net -= self._charges(values, state) if self.task.referee.goals else 0
        return self.task.blueprint.best_tests(net, state) & ~state.given

    def _charges(self, values: np.ndarray, state: State) -> np.ndarray:
        """What an item must be worth to lengthen a test: about as much as the last of the best that the goal needs."""
        referee, prices = self.task.referee, self.task.referee.prices.items
        order = np.argsort(-values * state.available / prices, axis=1)
        best = np.take_along_axis(values * state.available, order, axis=1)
        rates, people = best / prices[order], np.arange(len(values))
        rate = np.zeros(len(values))
        if referee.precision:
            lacking = (state.variance * (state.variance / self.task.threshold - 1).clip(0)).sum(axis=1, keepdims=True)
            rate = 0.9 * rates[people, (best.cumsum(axis=1) < lacking).sum(axis=1).clip(0, len(prices) - 1)]
        is_met = np.any([guarded(goal, "met")(state, state.available) for goal in referee.goals], axis=0)
        return np.where(is_met, 10 * rates[:, 0], rate)[:, None] * prices

    def openers(self, planned: np.ndarray, state: State) -> np.ndarray:
        """The planned items that can come next without closing another."""
        assert self.task.blueprint is not None
        rank, passage, place, _ = self.task.blueprint.order
        lowest = np.where(planned & (rank >= 0), rank, _NO_RANK).min(axis=1, keepdims=True)
        found = planned & (rank <= lowest)
        if self.task.passages:
            staying = found & (passage >= 0) & (passage == state.open_passage[:, None])
            found = np.where(staying.any(axis=1, keepdims=True), staying, found)
        if place.any():
            earliest, (person, item) = np.full((len(found), passage.max() + 1), _NO_RANK), np.nonzero(found)
            np.minimum.at(earliest, (person, passage[item]), place[item])
            found &= place == earliest[:, passage]
        return found
