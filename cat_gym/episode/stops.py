"""The ways in which a test can end, each a function of a batch of states."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import finite_array, listed, real_number, whole_number

STOP_FORMS = "precision[=VARIANCE], fixed-length=N, budget=COST, small-gain=AMOUNT or classification=CUT,…[:CONFIDENCE]"


class State(NamedTuple):
    """All that decides the mask, the end and the cost of n tests. A part that the task does not need may be None.

    :param variance: (n, targets) the posterior variances.
    :param available: (n, items) bool: not given yet, and the person can be given it.
    :param items_given: (n,) how many.
    :param steps: (n,) the items given and the wasted steps.
    :param given: (n, items) bool; for content limits, enemies and passages.
    :param spent: (n,) the cost so far; for costs, passages and `Budget`.
    :param open_passage: (n,) the number of the last item's passage, or −1; for passages.
    :param gain: (n, items, targets) the expected share of each variance removed; for `SmallGain`.
    :param pass_chance: (n,) the posterior chance of passing; for `Classification`.
    :param entered: (n, passages) bool; by default the passages of the items given.
    """

    variance: np.ndarray
    available: np.ndarray
    items_given: np.ndarray
    steps: np.ndarray
    given: Any = None
    spent: Any = None
    open_passage: Any = None
    gain: Any = None
    pass_chance: Any = None
    entered: Any = None


@dataclass(frozen=True)
class Precision:
    """Ends a test when no target's variance is above `threshold`.

    :param threshold: a variance; the task's `threshold` by default.
    """

    threshold: float | None = None
    reason: ClassVar[str] = "precision"

    def __post_init__(self) -> None:
        if self.threshold is not None:
            object.__setattr__(self, "threshold", real_number(self.threshold, "threshold"))

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        """(n,): whether each test has reached this goal.

        :param state: of n tests.
        :param allowed: (n, items) the items that may come next.
        """
        return state.variance.max(axis=1) <= self.threshold

    def __str__(self) -> str:
        return "precision" if self.threshold is None else f"precision={_text(self.threshold)}"


@dataclass(frozen=True)
class FixedLength:
    """Ends a test when `n` items are given.

    :param n: the length. A wasted step counts toward it.
    """

    n: int
    reason: ClassVar[str] = "fixed_length"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number(self.n, "fixed_length", 1))

    def __str__(self) -> str:
        return f"fixed-length={self.n}"


@dataclass(frozen=True)
class Budget:
    """Masks the items that cost more than is left, and ends a test when no allowed item fits.

    :param cost: in the unit of the task's `costs`; without those, every item costs 1.
    """

    cost: float
    reason: ClassVar[str] = "budget"

    def __post_init__(self) -> None:
        object.__setattr__(self, "cost", real_number(self.cost, "the budget"))

    def fits(self, total: np.ndarray) -> np.ndarray:
        """Whether each total is within the budget.

        :param total: what a test would have spent.
        """
        return total <= self.cost * (1 + 1e-9)  # ten costs of 0.1 fit a budget of 1 in any order

    def __str__(self) -> str:
        return f"budget={_text(self.cost)}"


@dataclass(frozen=True)
class SmallGain:
    """Ends a test when no allowed item is expected to take `amount` off the mean target variance.

    :param amount: a variance, not a share of one.
    """

    amount: float
    reason: ClassVar[str] = "small_gain"

    def __post_init__(self) -> None:
        object.__setattr__(self, "amount", real_number(self.amount, "SmallGain's amount"))

    def removed(self, state: State) -> np.ndarray:
        """(n, items): what each item is expected to take off the mean target variance.

        :param state: of n tests, with its `gain`.
        """
        return (state.gain @ state.variance[:, :, None])[..., 0] / state.variance.shape[1]

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        """(n,): whether each test has reached this goal.

        :param state: of n tests.
        :param allowed: (n, items) the items that may come next.
        """
        return ~(allowed & (self.removed(state) >= self.amount)).any(axis=1)

    def __str__(self) -> str:
        return f"small-gain={_text(self.amount)}"


@dataclass(frozen=True)
class Classification:
    """Ends a test when the posterior gives `confidence` to passing, or to failing. A pass is at or above every cut.

    :param cuts: one for all targets, one for each target in their order, or `{target: cut}`.
    :param confidence: above 0.5 and below 1.
    """

    cuts: Any
    confidence: float = 0.95
    reason: ClassVar[str] = "classification"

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
        return Classification(list(cuts) * (len(targets) // len(cuts)), self.confidence)

    def passes(self, traits: np.ndarray) -> np.ndarray:
        """Whether each trait is a pass.

        :param traits: values of the targets, along the last axis.
        """
        return np.asarray((traits >= np.array(self.cuts)).all(axis=-1))

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        """(n,): whether each test has reached this goal.

        :param state: of n tests.
        :param allowed: (n, items) the items that may come next.
        """
        return np.maximum(state.pass_chance, 1 - state.pass_chance) >= self.confidence

    def __str__(self) -> str:
        if isinstance(self.cuts, dict):
            return repr(self)
        return f"classification={','.join(map(_text, self.cuts))}:{_text(self.confidence)}"


Stop = Precision | FixedLength | Budget | SmallGain | Classification
Stops = Stop | str | Iterable[Stop | str]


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
    parts = stop if isinstance(stop, Iterable) and not isinstance(stop, str | Mapping) else [stop]
    stops: list[Any] = [parse_stop(part) if isinstance(part, str) else part for part in parts]
    if strangers := [part for part in stops if not isinstance(part, Stop)]:
        raise ValueError(f"stop takes the classes of cat_gym.stops, or their text, not {strangers[0]!r}")
    if not stops:
        raise ValueError("stop is empty: give at least one way for a test to end")
    if len({type(part) for part in stops}) < len(stops):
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
            stops = [short if part == Precision() and kind is Precision else part for part in stops]
            if short not in stops:
                raise ValueError(f"{name}={value} contradicts the stop {listed(stops)}; give only one of them")
    stops = [Precision(bank.threshold) if part == Precision() else part for part in stops]
    return tuple(part.for_targets(bank, targets) if isinstance(part, Classification) else part for part in stops)


def changed_stops(arguments: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A task's arguments after `changes`. A new `stop` displaces the old short forms, and a new short form its stop."""
    merged = {**arguments, **changes}
    if changes.get("stop") is not None:
        stops = stops_in(changes["stop"])
        displaced = {"fixed_length": None} | ({} if Precision() in stops else {"threshold": None})
        return {**merged, **displaced, **changes, "stop": stops}
    stops = stops_in(merged["stop"])
    if "threshold" in changes:
        stops = [Precision() if isinstance(part, Precision) else part for part in stops]
    if "fixed_length" in changes:
        new = [] if changes["fixed_length"] is None else [FixedLength(changes["fixed_length"])]
        stops = [kept for part in stops for kept in (new if isinstance(part, FixedLength) else [part])]
    return {**merged, "stop": stops or None}
