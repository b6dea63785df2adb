"""The ways in which a test can end, each a function of a batch of states."""

import copy
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import Space, spaces

from cat_gym.bank import ItemBank
from cat_gym.checks import finite_array, listed, real_number, whole_number
from cat_gym.episode.constraints.content import ContentConstraints
from cat_gym.episode.costs import Prices
from cat_gym.episode.parts import Goal, Stop, checked_part, one_or_several
from cat_gym.episode.state import State, Trail
from cat_gym.numerics.rows import largest_in_rows

if TYPE_CHECKING:
    from cat_gym.episode.task import Task

STOP_FORMS = "precision[=VARIANCE], fixed-length=N, budget=COST, small-gain=AMOUNT or classification=CUT,…[:CONFIDENCE]"


@dataclass(frozen=True)
class Precision(Goal):
    """Ends a test when no target's variance is above `threshold`.

    :param threshold: a variance; the task's `threshold` by default.
    """

    threshold: float | None = None
    reason, needs = "precision", ()

    def __post_init__(self) -> None:
        if self.threshold is not None:
            object.__setattr__(self, "threshold", real_number(self.threshold, "threshold"))

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        return largest_in_rows(state.variance) <= self.threshold

    def __str__(self) -> str:
        return "precision" if self.threshold is None else f"precision={_text(self.threshold)}"


@dataclass(frozen=True)
class FixedLength(Stop):
    """Ends a test when `n` items are given.

    :param n: the length. A wasted step counts toward it.
    """

    n: int
    reason, needs = "fixed_length", ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number(self.n, "fixed_length", 1))

    def __str__(self) -> str:
        return f"fixed-length={self.n}"


@dataclass(frozen=True)
class Budget(Stop):
    """Masks the items that cost more than is left, and ends a test when no allowed item fits.

    :param cost: in the unit of the task's `costs`; without those, every item costs 1.
    """

    cost: float
    reason, needs = "budget", ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "cost", real_number(self.cost, "the budget"))

    def fits(self, total: np.ndarray) -> np.ndarray:
        """Whether each total is within the budget.

        :param total: what a test would have spent.
        """
        return total <= self.cost * (1 + 1e-9)  # ten costs of 0.1 fit a budget of 1 in any order

    def _check(self, prices: Prices, content: ContentConstraints, least: int) -> None:
        first = prices.of_all(np.array([-1]))
        if not self.fits(first).any():
            raise ValueError(f"no item fits the budget of {self.cost:g}: the cheapest costs {first.min():g}")
        if content.has_minimums:
            raise ValueError("a Budget can run out before content minimums are met, so it takes only maximums")
        if not self.fits(np.sort(prices.items)[:least].sum()):
            raise ValueError(f"no min_items={least} items fit the budget of {self.cost:g}")

    def __str__(self) -> str:
        return f"budget={_text(self.cost)}"


@dataclass(frozen=True)
class SmallGain(Goal):
    """Ends a test when no allowed item is expected to take `amount` off the mean target variance.

    :param amount: a variance, not a share of one.
    """

    amount: float
    reason, needs = "small_gain", ("gain",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "amount", real_number(self.amount, "SmallGain's amount"))

    def removed(self, state: State) -> np.ndarray:
        """(n, items): what each item is expected to take off the mean target variance.

        :param state: of n tests, with its `gain`.
        """
        return (state.gain @ state.variance[:, :, None])[..., 0] / state.variance.shape[1]

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        return ~(allowed & (self.removed(state) >= self.amount)).any(axis=1)

    def __str__(self) -> str:
        return f"small-gain={_text(self.amount)}"


@dataclass(frozen=True)
class Classification(Goal):
    """Ends a test when the posterior gives `confidence` to passing, or to failing. A pass is at or above every cut.

    :param cuts: one for all targets, one for each target in their order, or `{target: cut}`.
    :param confidence: above 0.5 and below 1.
    """

    cuts: Any
    confidence: float = 0.95
    reason, needs = "classification", ()

    def __post_init__(self) -> None:
        if not 0.5 < real_number(self.confidence, "confidence") < 1:
            raise ValueError(f"confidence must be above 0.5 and below 1, not {self.confidence}")
        is_named = isinstance(self.cuts, Mapping)
        given = list(self.cuts.values()) if is_named else self.cuts
        values = finite_array([given] if isinstance(given, numbers.Real) else given, "cuts", (None,)).tolist()
        object.__setattr__(self, "cuts", dict(zip(self.cuts, values, strict=True)) if is_named else tuple(values))
        object.__setattr__(self, "confidence", float(self.confidence))

    def for_targets(self, bank: ItemBank, targets: Sequence[int]) -> "Classification":
        """The same, with one cut for each target in their order.

        :param bank: it names the factors.
        :param targets: their numbers.
        """
        cuts = self.cuts
        if isinstance(cuts, dict):
            by_factor = dict(zip(bank.factor_indices(list(cuts)), cuts.values(), strict=True))
            if set(by_factor) != set(targets):
                wanted = listed(bank.factor_label(target) for target in targets)
                raise ValueError(f"cuts names {listed(cuts)}, but the targets are {wanted}; set targets to match")
            cuts = [by_factor[target] for target in targets]
        if len(cuts) not in (1, len(targets)):
            raise ValueError(f"Classification has {len(cuts)} cuts for {len(targets)} target(s): give one, or one each")
        return _with(self, cuts=tuple(cuts) * (len(targets) // len(cuts)))

    def passes(self, traits: np.ndarray) -> np.ndarray:
        """Whether each trait is a pass.

        :param traits: values of the targets, along the last axis.
        """
        return np.asarray((traits >= np.array(self.cuts)).all(axis=-1))

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        return np.maximum(state.pass_chance, 1 - state.pass_chance) >= self.confidence

    def spaces(self, task: "Task") -> dict[str, Space]:
        return {"pass_chance": spaces.Box(0, 1, (1,), np.float32)}

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        return {"pass_chance": state.pass_chance[:, None].astype(np.float32)}

    def _keep(self, task: "Task", state: State, trail: Trail) -> State:
        if state.pass_chance is not None:
            return state
        return state._replace(pass_chance=task.pass_chance(state.responses, trail.seeds))

    def _recall(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"pass_chance": observation["pass_chance"][:, 0]}

    def _outcome(self, state: State, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"pass_chance": state.pass_chance[rows], "passed": state.pass_chance[rows] >= 0.5}

    def __str__(self) -> str:
        if isinstance(self.cuts, dict):
            return repr(self)
        return f"classification={','.join(map(_text, self.cuts))}:{_text(self.confidence)}"


BUILT_IN_STOPS = (Precision, FixedLength, Budget, SmallGain, Classification)
Stops = Stop | str | Iterable[Stop | str]


def _with(stop: Any, **fields: Any) -> Any:
    """A copy with other numbers. A user's subclass stays one, whatever its constructor takes."""
    changed = copy.copy(stop)
    vars(changed).update(fields)
    return changed


def _is_open_precision(stop: Stop) -> bool:
    return isinstance(stop, Precision) and stop.threshold is None


def _text(number: float) -> str:
    return repr(number).removesuffix(".0")


def parse_stop(text: str) -> Stop:
    """A stop from its text, as `str` gives it and `--stop` takes it."""
    name, _, value = (part.strip() for part in text.partition("="))
    cuts, colon, confidence = value.partition(":")
    kind: Any
    try:
        match name.lower().replace("_", "-"):
            case "precision":
                kind, values = Precision, [float(value) if value else None]
            case "fixed-length":
                kind, values = FixedLength, [int(value)]
            case "budget":
                kind, values = Budget, [float(value)]
            case "small-gain":
                kind, values = SmallGain, [float(value)]
            case "classification":
                sure = [float(confidence)] if colon else []
                kind, values = Classification, [[float(cut) for cut in cuts.split(",")], *sure]  # type: ignore[list-item]
            case _:
                raise ValueError
    except ValueError:
        raise ValueError(f"a stop is {STOP_FORMS}, not {text!r}") from None
    return kind(*values)


def stops_in(stop: Stops | None) -> list[Stop]:
    """The argument `stop` as a list."""
    if stop is None:
        return []
    stops: list[Any] = [parse_stop(part) if isinstance(part, str) else part for part in one_or_several(stop)]
    for part in stops:
        if isinstance(part, type) or not isinstance(part, BUILT_IN_STOPS):
            checked_part(part, Stop if isinstance(part, type) else Goal, "stop")
    if not stops:
        raise ValueError("stop is empty: give at least one way for a test to end")
    if any(sum(isinstance(part, kind) for part in stops) > 1 for kind in BUILT_IN_STOPS):
        raise ValueError(f"stop has the same kind twice: {listed(stops)}")
    return stops


def resolve_stops(
    stop: Stops | None, threshold: float | None, fixed_length: int | None, bank: ItemBank, targets: Sequence[int]
) -> tuple[Stop, ...]:
    """`stop` and its short forms as one list, with nothing left to a default."""
    stops = stops_in(stop)
    if not stops:  # beside a fixed length, `threshold` only says what counts as a success
        stops = [Precision(threshold) if fixed_length is None else FixedLength(fixed_length)]
    else:
        short_forms: Any = ((Precision, "threshold", threshold), (FixedLength, "fixed_length", fixed_length))
        for kind, name, value in short_forms:
            if value is None:
                continue
            short = kind(value)
            if all(not isinstance(part, kind) for part in stops):
                stops.append(short)
            if kind is Precision:
                stops = [_with(part, threshold=short.threshold) if _is_open_precision(part) else part for part in stops]
            if not any(isinstance(part, kind) and vars(short).items() <= vars(part).items() for part in stops):
                raise ValueError(f"{name}={value} contradicts the stop {listed(stops)}; give only one of them")
    stops = [_with(part, threshold=bank.threshold) if _is_open_precision(part) else part for part in stops]
    return tuple(part.for_targets(bank, targets) if isinstance(part, Classification) else part for part in stops)


def changed_stops(arguments: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A task's arguments after `changes`. A new `stop` displaces the old short forms, and a new short form its stop."""
    merged = {**arguments, **changes}
    if changes.get("stop") is not None:
        stops = stops_in(changes["stop"])
        displaced = {"fixed_length": None} | ({} if any(map(_is_open_precision, stops)) else {"threshold": None})
        return {**merged, **displaced, **changes, "stop": stops}
    stops = stops_in(merged["stop"])
    if "threshold" in changes:
        stops = [_with(part, threshold=None) if isinstance(part, Precision) else part for part in stops]
    if "fixed_length" in changes:
        length = changes["fixed_length"]
        kept = [part for part in stops if length is not None or not isinstance(part, FixedLength)]
        stops = [_with(part, n=FixedLength(length).n) if isinstance(part, FixedLength) else part for part in kept]
    return {**merged, "stop": stops or None}
