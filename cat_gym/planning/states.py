"""Every set of answers to a small bank, and the posterior of each.

A state is a number with one digit an item: 0 if it was not given, else its score plus 1. The likelihood of a state is
that of its low digits times that of its high ones, so a sum over the points for all states is one matrix product.
"""

import math
from collections.abc import Sequence

import numpy as np

from cat_gym.episode.state import State, moments_of, set_rows, state_from
from cat_gym.episode.stops import BUILT_IN_STOPS, SmallGain
from cat_gym.episode.task import Task
from cat_gym.items.coding import code_of
from cat_gym.planning.population import Points, examinee_points, gaussian_points

_LEAST_LIKELIHOOD = 1e-120  # keeps products clear of subnormal numbers, which are slow
_NEGLIGIBLE = 1e-8  # no agent reaches a state more often than its answers occur
_TRIALS = 1_000
_SAFETY = 1.5  # times the largest error in the trials


def state_count(task: Task) -> int:
    return math.prod((task.bank.top_scores + 2).tolist())


def _likelihoods(points: Points, items: Sequence[int], tops: np.ndarray) -> np.ndarray:
    """(states of these items, points)."""
    table = np.ones((1, len(points.weights)))
    for item in items:
        table = np.concatenate([table, *(table * points.chances[item, score] for score in range(tops[item] + 1))])
    return table.clip(_LEAST_LIKELIHOOD)


class Numbering:
    """From answers to states, and back."""

    def __init__(self, tops: np.ndarray) -> None:
        self.tops, self.bases = tops, tops + 2
        self.strides = np.cumprod([1, *self.bases[:-1]])
        self.split = int(np.abs(np.log(self.strides) - np.log(self.bases).sum() / 2).argmin())
        self._low_states = self.strides[self.split]
        low = np.arange(self._low_states)
        high = np.arange(self.bases[self.split :].prod()) * self._low_states
        self._halves = [(half[:, None] // self.strides % self.bases).astype(np.int8) for half in (low, high)]

    def states(self, responses: np.ndarray) -> np.ndarray:
        return np.where(responses > 0, responses + 1, -responses) @ self.strides

    def digits(self, states: np.ndarray) -> np.ndarray:
        high, low = np.divmod(states, self._low_states)
        return self._halves[0][low] + self._halves[1][high]

    def responses(self, states: np.ndarray) -> np.ndarray:
        digits = self.digits(states)
        return np.where(digits > 0, code_of(digits - 1), 0).astype(np.int8)

    def lengths(self) -> np.ndarray:
        """The number of items given, in every state."""
        low, high = ((half > 0).sum(axis=1, dtype=np.int8) for half in self._halves)
        return (high[:, None] + low).ravel()

    def children(self, states: np.ndarray, item: int) -> np.ndarray:
        """(scores, states): where each score of an item leads, from states that lack it."""
        return states + self.strides[item] * np.arange(1, self.bases[item])[:, None]


class StateTable:
    """Each state's `chance` among the task's examinees, and what the referee needs to know of it."""

    def __init__(self, task: Task) -> None:
        self.task, self.numbering = task, Numbering(task.bank.top_scores)
        bank = task.bank
        self._use(gaussian_points(bank, bank.prior_mean, bank.prior_cov))
        self.chance = self._evidence = self._sums(1.0)
        traits = (self._points.traits - bank.prior_mean)[:, list(task.targets)]
        self._mean, self._variance = np.empty((2, len(self.chance), len(task.targets)), np.float32)
        for place, values in enumerate(traits.T):
            self._mean[:, place] = mean = self._sums(values) / self._evidence
            self._variance[:, place] = (self._sums(values**2) / self._evidence - mean**2).clip(1e-12)
        self._pass_chance = None
        if stop := task.referee.classification:
            passes = stop.passes(self._points.traits[:, list(task.targets)])
            self._pass_chance = (self._sums(passes) / self._evidence).astype(np.float32)
        if not task.population.is_prior:
            self._use(examinee_points(task))
            self.chance = self._sums(1.0)
        del self._low, self._high
        # Nobody knows how near its bounds a user's part is, so it is only ever asked about the env's own posterior.
        is_ours = not task.constraints and all(type(stop) in BUILT_IN_STOPS for stop in task.stops)
        self._margins = self._measure_margins() if is_ours else None

    def _use(self, points: Points) -> None:
        items, split, tops = range(self.task.bank.n_items), self.numbering.split, self.numbering.tops
        self._points = points
        self._low, self._high = (_likelihoods(points, half, tops) for half in (items[:split], items[split:]))

    def _sums(self, values: np.ndarray | float) -> np.ndarray:
        return ((self._high * (self._points.weights * values)) @ self._low.T).ravel()

    def describe(self, states: np.ndarray) -> State:
        """With no passage open. Where a stop is in doubt, the env's own posterior is used, so that the two agree."""
        if self._margins is None:
            return self._from_env(states)
        state = self._from_sums(states)
        doubtful = np.flatnonzero(self._is_doubtful(state, self._margins) & (self.chance[states] > _NEGLIGIBLE))
        if len(doubtful):
            set_rows(state, doubtful, self._from_env(states[doubtful]))
        return state

    def _from_sums(self, states: np.ndarray) -> State:
        responses, variance = self.numbering.responses(states), self._variance[states].astype(float)
        gain = self._gains(states, responses != 0) / variance[:, None] if self.task.referee.needs_gain else None
        chance = None if self._pass_chance is None else self._pass_chance[states].astype(float)
        return state_from(self.task, responses, variance=variance, gain=gain, pass_chance=chance)

    def _gains(self, states: np.ndarray, given: np.ndarray) -> np.ndarray:
        removed = np.zeros((*given.shape, self._mean.shape[1]), np.float32)
        for item in range(given.shape[1]):
            rows = np.flatnonzero(~given[:, item])
            children = self.numbering.children(states[rows], item)
            chances = self._evidence[children] / self._evidence[states[rows]]
            shifts = self._mean[children] - self._mean[states[rows]]
            removed[rows, item] = (chances[..., None] * shifts**2).sum(axis=0)
        return removed

    def _from_env(self, states: np.ndarray) -> State:
        task, responses = self.task, self.numbering.responses(states)
        belief = task.model.belief(responses, item_features=task.referee.needs_gain)
        belief.mean[states == 0], belief.cov[states == 0] = task.bank.prior_mean, task.bank.prior_cov
        return state_from(task, responses, **moments_of(task, belief))

    def _distances(self, state: State) -> list[np.ndarray]:
        """For each goal, (states, figures): how far the figures that decide it are from their bound."""
        referee, found = self.task.referee, []
        for goal in referee.goals:
            if goal is referee.precision:
                found.append(np.log(state.variance.max(axis=1, keepdims=True) / self.task.threshold))
            elif isinstance(goal, SmallGain):
                removed = goal.removed(state) * state.available
                removed = removed if referee.needs_given else removed.max(axis=1, keepdims=True)
                found.append(np.log(removed / goal.amount + 1e-9))
            elif referee.classification:
                found.append(np.abs(state.pass_chance[:, None] - 0.5) + 0.5 - referee.classification.confidence)
        return found

    def _measure_margins(self) -> list[float]:
        """How far the sums can be from the env, on states near each bound, drawn by their chances."""
        rng = np.random.default_rng(0)
        states = rng.choice(len(self.chance), 20 * _TRIALS, p=self.chance / self.chance.sum())
        margins = []
        for place, distances in enumerate(self._distances(self._from_sums(states))):
            nearest = states[np.abs(distances).min(axis=1).argsort()[:_TRIALS]]
            ours, envs = (self._distances(each(nearest))[place] for each in (self._from_sums, self._from_env))
            deciding = np.abs(ours).argmin(axis=1)[:, None]
            margins.append(_SAFETY * float(np.abs(np.take_along_axis(ours - envs, deciding, axis=1)).max()))
        return margins

    def _is_doubtful(self, state: State, margins: list[float]) -> np.ndarray:
        doubtful = np.zeros(len(state.variance), bool)
        for distances, margin in zip(self._distances(state), margins, strict=True):
            doubtful |= (np.abs(distances) <= margin).any(axis=1)
        return doubtful
