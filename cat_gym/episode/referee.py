"""The one judge of what a test may give next, whether it is over, and what it cost."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cat_gym.episode.constraints.content import ContentConstraints
from cat_gym.episode.costs import Prices
from cat_gym.episode.parts import Constraint, Goal, Part, SoftConstraint, Stop, guarded
from cat_gym.episode.state import State
from cat_gym.episode.stops import Budget, Classification, FixedLength, Precision
from cat_gym.frozen import Frozen
from cat_gym.numerics.rows import count_in_rows

Kind = TypeVar("Kind")
# From the allowed items to those within an exposure cap, and where the cap had to give way.
Cap = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Verdict(NamedTuple):
    """What `Referee.judge` says of n tests.

    :param mask: (n, items) the items that may come next. It may be the state's own `available`.
    :param success: whether a goal is met, and so are the minimums. Without a goal: whether the task's threshold is met.
    :param minimums_met: whether the test is long enough, and complete by every constraint.
    :param cause: the place in `stops` of the goal or budget that ends the test, or −1; None if there is no doubt.
    :param cap_relaxed: whether the exposure cap had to give way; None without a cap.
    """

    mask: np.ndarray
    success: np.ndarray
    minimums_met: np.ndarray
    cause: np.ndarray | None
    cap_relaxed: np.ndarray | None


class Referee(Frozen):
    """A task's stops, costs and masks. It keeps nothing about any test: every method is a function of its arguments.

    A task with a `Goal` is judged by what a test spends on reaching it, and any other task by the mean target variance
    at the end. `parts` has all that it applies. `precision`, `classification` and `budget` are those stops, or None.

    :param stops: the task's, with nothing left to a default.
    :param threshold: the variance that counts as a success where there is no goal.
    :param max_items: the most steps in a test.
    :param min_items: the fewest items before a goal counts.
    :param content: the content limits and enemies.
    :param prices: the costs of items and passages.
    :param constraints: any others. They apply in order, after the passages and the content.
    :param quotas: constraints that apply before all others, since what they mask is gone for the whole test.
    :param views: parts that only add to the observation.
    :param finite_horizon: whether a test terminates after `max_items` steps, and is not truncated.
    """

    views: tuple[Part, ...] = ()
    finite_horizon = False

    def __init__(
        self,
        stops: Sequence[Stop],
        threshold: float,
        max_items: int,
        min_items: int,
        content: ContentConstraints,
        prices: Prices,
        constraints: Sequence[Constraint] = (),
        *,
        quotas: Sequence[Constraint] = (),
        views: Sequence[Part] = (),
        finite_horizon: bool = False,
    ) -> None:
        self.views, self.finite_horizon = tuple(views), finite_horizon
        self.stops, self.max_items, self.content, self.prices = tuple(stops), max_items, content, prices
        self.passages = prices.passages
        self.constraints = (*quotas, *(each for each in (self.passages, content) if each), *constraints)
        self.goals = [stop for stop in stops if isinstance(stop, Goal)]
        self.precision, self.budget = self._find(Precision), self._find(Budget)
        self.classification, self._length = self._find(Classification), self._find(FixedLength)
        # Otherwise what is spent is the number of steps.
        self.needs_spent = bool(self.budget or self.passages or (prices.items != 1).any())
        self.parts: tuple[Part, ...] = (*self.constraints, *([prices] if self.needs_spent else []), *stops, *views)
        self.needs_gain, self.needs_uses = (any(need in part.needs for part in self.parts) for need in ("gain", "uses"))
        self.needs_given = bool(self.constraints)
        self.most_cost = min(prices.ceiling(max_items), self.budget.cost if self.budget else np.inf)
        self._hard = [each for each in self.constraints if not isinstance(each, SoftConstraint)]
        self._soft = [each for each in self.constraints if isinstance(each, SoftConstraint)]
        self._met = [guarded(goal, "met") for goal in self.goals or [Precision(threshold)]]
        # The prior never meets a precision, but it might meet another goal.
        self._least = max(min_items, int(any(type(goal) is not Precision for goal in self.goals)))
        self._tells_cause = len(self.goals) > 1 or self.budget is not None
        if self.budget is not None:
            self.budget._check(prices, content, self._least)
        self._freeze()

    def _find(self, kind: type[Kind]) -> Kind | None:
        return next((stop for stop in self.stops if isinstance(stop, kind)), None)

    def judge(self, state: State, cap: Cap | None = None) -> Verdict:
        """What each test may give next, and whether it has reached its goal.

        :param state: of n tests. Without `uses`, the constraints that need it do not apply.
        :param cap: an exposure cap: a function from the allowed items to those within it, and where it gave way.
        """
        allowed, minimums_met = state.available, state.items_given >= self._least
        hard = [each for each in self._hard if state.uses is not None or "uses" not in each.needs]
        for constraint in hard:
            allowed = allowed & guarded(constraint, "allowed", per_item=True)(state._replace(available=allowed))
        if cap is None and self._soft and state.uses is not None:
            cap = partial(self._softened, state)
        # A goal is told of the items within a cap, but a spent budget does not make the gains small.
        offered = allowed if cap is None else cap(allowed)[0]
        met = [is_met(state, offered) for is_met in self._met]
        success = reached = minimums_met & (met[0] if len(met) == 1 else np.any(met, axis=0))
        for constraint in hard:
            complete = guarded(constraint, "complete")(state)
            if self.goals and (waiting := reached & ~complete).any():
                allowed = allowed & (~waiting[:, None] | guarded(constraint, "completing", per_item=True)(state))
            success, minimums_met = success & complete, minimums_met & complete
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

    def _softened(self, state: State, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gave_way = np.zeros(len(allowed), bool)
        for constraint in self._soft:
            within = allowed & constraint.allowed(state)
            if (is_empty := allowed.any(axis=1) & ~within.any(axis=1)).any():
                within[is_empty] = constraint.fallback(state._replace(available=allowed))[is_empty]
            allowed, gave_way = within, gave_way | is_empty
        return allowed, gave_way

    def ended(self, steps: np.ndarray, success: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each test has terminated, and whether it was truncated instead.

        :param steps: the steps taken.
        :param success: the verdict's.
        :param mask: the verdict's.
        """
        out_of_steps, terminated = steps >= self.max_items, count_in_rows(mask) == 0
        if self.goals:
            terminated |= success
        if self._length or self.finite_horizon:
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
        if self._length and steps >= self.max_items:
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
