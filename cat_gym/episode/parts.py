"""The pieces of a task's rules. Ours and a user's derive from the same classes, and are asked in the same way."""

import copy
import inspect
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from gymnasium import Space

from cat_gym.episode.state import State, Trail, rows_of
from cat_gym.fingerprints import fingerprint

if TYPE_CHECKING:
    from cat_gym.episode.task import Task

OPTIONAL_FIELDS = ("gain", "uses")
_NUMBERS = np.ndarray | np.generic | int | float


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("cat_gym.")


class Part:
    """A piece of a task's rules. It keeps nothing about any test, since many tests, and imagined ones, share it.

    `needs` names the fields of `State` that it reads, of the two that take time: `"gain"` and `"uses"`.
    """

    needs: Collection[str] = ("gain",)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        if not _is_ours(cls):  # for a run's record; taken now, since a list that it fills would change
            with suppress(TypeError):  # the constructor will complain, unless this is a copy being made
                bound = inspect.signature(cls.__init__).bind(part, *args, **kwargs)
                bound.apply_defaults()
                vars(part)["_saved_kwargs"] = {"arguments": fingerprint(list(bound.arguments.values())[1:])}
        return part

    def for_task(self, task: "Task") -> "Part":
        """The part as it serves a task. Each task asks its own shallow copy, so this may set attributes and return
        `self`. Raise if it cannot serve.

        :param task: with its `bank`, `targets`, `threshold`, `max_items` and `min_items`.
        """
        return self

    def spaces(self, task: "Task") -> dict[str, Space]:
        """The keys that it adds to the observation.

        :param task: the task that it serves.
        """
        return {}

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        """The values of those keys, with a row for each test.

        :param task: the task that it serves.
        :param state: of n tests.
        """
        return {}

    def _keep(self, task: "Task", state: State, trail: Trail) -> State:
        """The state with the fields that are this part's to work out, unless they are known."""
        return state

    def _recall(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The fields of the state and the trail that only its own keys of the observation tell."""
        return {}

    def _outcome(self, state: State, rows: np.ndarray) -> dict[str, np.ndarray]:
        """What it adds to the last `info` of each of these tests."""
        return {}


class Constraint(Part, ABC):
    """A limit on which items a test may give, for `constraints=`. Subclasses define `allowed`."""

    @abstractmethod
    def allowed(self, state: State) -> np.ndarray:
        """(n, items) bool: the items that may come next. A test that is left with none ends.

        :param state: of n tests.
        """

    def complete(self, state: State) -> np.ndarray:
        """(n,) bool: whether each test may stop for its goal. A length or a budget ends it regardless.

        :param state: of n tests.
        """
        return np.ones(len(state.available), bool)

    def completing(self, state: State) -> np.ndarray:
        """(n, items) bool: all that a test may give once it has reached its goal but is not `complete`.

        :param state: of n tests.
        """
        return np.ones(state.available.shape, bool)


class SoftConstraint(Constraint):
    """A constraint that is applied after all others, and gives way rather than end a test."""

    @abstractmethod
    def fallback(self, state: State) -> np.ndarray:
        """(n, items) bool: the available items to allow where `allowed` leaves none."""


class Stop(Part):
    """A way for a test to end. For one of your own, subclass `Goal`."""

    reason = "goal"


class Goal(Stop, ABC):
    """What a test is to reach, for `stop=`. Subclasses define `met`, and may set the `reason` of the last `info`."""

    @abstractmethod
    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        """(n,) bool: whether each test has reached this goal.

        :param state: of n tests.
        :param allowed: (n, items) the items that may come next.
        """

    def __str__(self) -> str:
        return type(self).__name__


def one_or_several(parts: Any) -> list[Any]:
    if parts is None:
        return []
    return list(parts) if isinstance(parts, Iterable) and not isinstance(parts, str | Mapping) else [parts]


def checked_part(part: Any, kind: type[Part], argument: str) -> Any:
    """One entry of `constraints=` or `stop=`, or an error that shows how to write it."""
    name = getattr(part, "__name__", repr(part))
    if isinstance(part, type) and issubclass(part, kind):
        raise ValueError(f"{argument} takes an instance, as in {name}(), not the class")
    if not isinstance(part, kind):
        way = "cat_gym.stops.Goal and define met(self, state, allowed), which gives a boolean for each test"
        if kind is Constraint:
            way = "cat_gym.Constraint and define allowed(self, state), which gives (tests, items) booleans"
        raise ValueError(f"{argument} cannot take {name}. For one of your own, subclass {way}")
    if isinstance(part.needs, str) or not set(part.needs) <= set(OPTIONAL_FIELDS):
        raise ValueError(
            f"the needs of {type(part).__name__} must be a tuple from {OPTIONAL_FIELDS}, not {part.needs!r}"
        )
    return part


def serving(part: Part, task: "Task") -> Part:
    """A user's `for_task` may set attributes, which must not reach the other tasks that were given the part."""
    is_own = not _is_ours(type(part)) and type(part).for_task is not Part.for_task
    if not isinstance(served := (copy.copy(part) if is_own else part).for_task(task), Part):
        raise ValueError("the for_task of a constraint or a goal must return it, or a copy of it")
    return served


def guarded(part: Part, method: str, per_item: bool = False) -> Callable[..., np.ndarray]:
    """A part's method. A user's gets copies, which it may change, and what it returns is checked."""
    return getattr(part, method) if _is_ours(type(part)) else partial(_ask, part, method, per_item)


def _memory(part: Part) -> dict[str, Any]:
    """Enough of its attributes to tell a change. What is absent or None may be a cache that is yet to be filled."""
    return {
        name: np.asarray(value).tobytes() if isinstance(value, _NUMBERS) else len(value)
        for name, value in vars(part).items()
        if isinstance(value, _NUMBERS | list | dict | set | deque)
    }


def _ask(part: Part, method: str, per_item: bool, state: State, *arrays: np.ndarray) -> np.ndarray:
    shape, before = state.available.shape[: 1 + per_item], _memory(part)
    answer = np.asarray(getattr(part, method)(rows_of(state, np.arange(shape[0])), *map(np.copy, arrays)))
    after = _memory(part)
    if changed := [name for name, value in before.items() if after.get(name) != value]:
        warnings.warn(
            f"{type(part).__name__}.{method} changed self.{changed[0]}. A part is asked about many tests, and imagined "
            "ones, so if its answers depend on that, masks and costs are wrong. A rule about order needs a wrapper",
            stacklevel=1,
        )
    if answer.dtype != bool or answer.shape != shape:
        raise ValueError(
            f"{type(part).__name__}.{method} must return booleans of shape {shape}, one for each test"
            f"{' and item' * per_item}, not {answer.dtype} of shape {answer.shape}"
        )
    return answer
