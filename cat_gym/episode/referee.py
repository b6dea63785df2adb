"""The one judge of what a test may give next, whether it is over, and what it cost."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cat_gym.episode.constraints.content import ContentConstraints
from cat_gym.episode.costs import Prices
from cat_gym.episode.stops import Budget, Classification, FixedLength, Precision, SmallGain, State, Stop

Kind = TypeVar("Kind")
# From the allowed items to those within an exposure cap, and where the cap had to give way.
Cap = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Verdict(NamedTuple):
    """What `Referee.judge` says of n tests.

    :param mask: (n, items) the items that may come next. It may be the state's own `available`.
    :param success: whether a goal is met, and so are the minimums. Without a goal: whether the task's threshold is met.
    :param minimums_met: of length and of content.
    :param cause: the place in `stops` of the goal or budget that ends the test, or −1; None if there is no doubt.
    :param cap_relaxed: whether the exposure cap had to give way; None without a cap.
    """

    mask: np.ndarray
    success: np.ndarray
    minimums_met: np.ndarray
    cause: np.ndarray | None
    cap_relaxed: np.ndarray | None


class Referee:
    """A task's stops, costs and masks. It keeps nothing about any test: every method is a function of its arguments.

    `Precision`, `SmallGain` and `Classification` are goals. A task with a goal is judged by what a test spends on
    reaching it, and any other task by the mean target variance at the end.

    :param stops: the task's, with nothing left to a default.
    :param threshold: the variance that counts as a success where there is no goal.
    :param max_items: the most steps in a test.
    :param min_items: the fewest items before a goal counts.
    :param content: the content limits and enemies.
    :param prices: the costs of items and passages.
    """

    def __init__(
        self,
        stops: Sequence[Stop],
        threshold: float,
        max_items: int,
        min_items: int,
        content: ContentConstraints,
        prices: Prices,
    ) -> None:
        self.stops, self.max_items, self.content, self.prices = tuple(stops), max_items, content, prices
        self.passages = prices.passages
        self.goals = [stop for stop in stops if not isinstance(stop, FixedLength | Budget)]
        self.precision, self.budget = self._find(Precision), self._find(Budget)
        self.classification = self._find(Classification)
        self.needs_gain = self._find(SmallGain) is not None
        self.needs_given = bool(content or self.passages)
        # Otherwise what is spent is the number of steps.
        self.needs_spent = bool(self.budget or self.passages or (prices.items != 1).any())
        self.most_cost = min(prices.ceiling(max_items), self.budget.cost if self.budget else np.inf)
        self._has_length = self._find(FixedLength) is not None
        self._successes = self.goals or [Precision(threshold)]
        self._least = max(min_items, int(self.needs_gain or self.classification is not None))
        self._tells_cause = len(self.goals) > 1 or self.budget is not None
        self._has_content, self._has_passages = bool(content), bool(self.passages)
        if self.budget is not None:
            self._check_budget(self.budget)

    def _find(self, kind: type[Kind]) -> Kind | None:
        return next((stop for stop in self.stops if isinstance(stop, kind)), None)

    def _check_budget(self, budget: Budget) -> None:
        first = self.prices.of_all(np.array([-1]))
        if not budget.fits(first).any():
            raise ValueError(f"no item fits the budget of {budget.cost:g}: the cheapest costs {first.min():g}")
        if any(least for least, _ in self.content.limits.values()):
            raise ValueError("a Budget can run out before content minimums are met, so it takes only maximums")
        if not budget.fits(np.sort(self.prices.items)[: self._least].sum()):
            raise ValueError(f"no min_items={self._least} items fit the budget of {budget.cost:g}")

    def judge(self, state: State, cap: Cap | None = None) -> Verdict:
        """What each test may give next, and whether it has reached its goal.

        :param state: of n tests.
        :param cap: an exposure cap: a function from the allowed items to those within it, and where it gave way.
        """
        allowed = state.available
        if self._has_passages:
            entered = self.passages.entered(state.given) if state.entered is None else state.entered
            allowed = allowed & ~self.passages.closed(entered, state.open_passage)
        offered = self._offered(state, allowed, cap) if self.needs_gain else allowed
        met = [goal.met(state, offered) for goal in self._successes]
        minimums_met = state.items_given >= self._least
        success = minimums_met & (met[0] if len(met) == 1 else np.any(met, axis=0))
        if self._has_content:
            could_stop = success & bool(self.goals)
            allowed, complete = self.content.restrict(allowed, state.given, self.max_items - state.steps, could_stop)
            success &= complete
            minimums_met &= complete
        cause = relaxed = None
        if self._tells_cause:
            cause = np.full(len(allowed), -1)
            if self.budget is not None:
                had_items = allowed.any(axis=1)
                allowed = allowed & self.budget.fits(state.spent[:, None] + self.prices.of_all(state.open_passage))
                cause[had_items & ~allowed.any(axis=1)] = self.stops.index(self.budget)
            for goal, is_met in reversed(list(zip(self.goals, met, strict=False))):
                cause[success & is_met] = self.stops.index(goal)
        if cap is not None:
            allowed, relaxed = cap(allowed)
            relaxed = relaxed & (state.steps < self.max_items) & ~(success & bool(self.goals))
        return Verdict(allowed, success, minimums_met, cause, relaxed)

    def _offered(self, state: State, allowed: np.ndarray, cap: Cap | None) -> np.ndarray:
        """The items whose gain counts. A spent budget does not make the gains small."""
        if self._has_content:
            never = np.zeros(len(allowed), bool)
            allowed = self.content.restrict(allowed, state.given, self.max_items - state.steps, never)[0]
        return allowed if cap is None else cap(allowed)[0]

    def ended(self, steps: np.ndarray, success: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each test has terminated, and whether it was truncated instead.

        :param steps: the steps taken.
        :param success: the verdict's.
        :param mask: the verdict's.
        """
        out_of_steps, terminated = steps >= self.max_items, np.logical_not(mask.any(axis=1))
        if self.goals:
            terminated |= success
        if self._has_length:
            terminated |= out_of_steps
        return terminated, out_of_steps & ~terminated

    def is_over(self, state: State, verdict: Verdict | None = None) -> np.ndarray:
        """Whether each test has ended, in either way.

        :param state: of n tests.
        :param verdict: `judge(state)`, if it is at hand.
        """
        verdict = verdict or self.judge(state)
        return np.logical_or(*self.ended(state.steps, verdict.success, verdict.mask))

    def reason(self, steps: int, success: bool, has_items: bool, cause: int) -> str:
        """Why one test that is over has ended.

        :param steps: the steps taken.
        :param success: the verdict's.
        :param has_items: whether its mask still allows an item.
        :param cause: the verdict's, or −1.
        """
        if success and self.goals:
            return (self.stops[cause] if self._tells_cause else self.goals[0]).reason
        if self._has_length and steps >= self.max_items:
            return FixedLength.reason
        return "max_items" if has_items else Budget.reason if cause >= 0 else "no_items"

    def cost(self, variance: np.ndarray, spent: Any, success: Any) -> np.ndarray:
        """The `cost` of tests that are over. One that missed its goal costs `most_cost`, so that giving up never pays.

        :param variance: (n, targets) at the end.
        :param spent: what each test spent.
        :param success: the verdict's.
        """
        return np.where(success, spent, self.most_cost) if self.goals else variance.mean(axis=-1)

    def lengths(self, steps: np.ndarray, success: np.ndarray) -> np.ndarray:
        """The protocol's count: a test that missed its goal counts as `max_items`.

        :param steps: the steps taken.
        :param success: the verdict's.
        """
        return np.where(success, steps, self.max_items) if self.goals else steps

    def no_helpful_item(self, state: State, mask: np.ndarray, share: float) -> np.ndarray:
        """Whether no allowed item is expected to remove enough of a variance that is above the threshold.

        :param state: of n tests, with its `gain`.
        :param mask: the verdict's.
        :param share: the share of that variance which is enough.
        """
        assert self.precision is not None
        unmet = state.variance > self.precision.threshold
        return ~(mask[:, :, None] & unmet[:, None] & (state.gain >= share)).any(axis=(1, 2))
