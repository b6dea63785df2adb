"""A pool that has to last a number of people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import Space, spaces

from cat_gym.checks import whole_number
from cat_gym.episode.parts import Constraint
from cat_gym.episode.state import State

if TYPE_CHECKING:
    from cat_gym.episode.task import Task

LARGEST_COHORT = 100_000


@dataclass(frozen=True)
class Cohort(Constraint):
    """`size` people in turn, among whom no item is given more than `uses` times."""

    size: int
    uses: int
    needs = ("uses",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number(self.size, "a cohort's size", 1, LARGEST_COHORT))
        object.__setattr__(self, "uses", whole_number(self.uses, "a cohort's uses", 1, LARGEST_COHORT))

    @classmethod
    def of(cls, given: Any) -> "Cohort":
        if isinstance(given, Cohort):
            return given
        if isinstance(given, Mapping) and given.keys() == {"size", "uses"}:
            return cls(**given)
        if isinstance(given, Sequence) and not isinstance(given, str) and len(given) == 2:
            return cls(*given)
        raise ValueError(
            f"cohort takes (size, uses): its people, and the most times that an item is given; not {given!r}"
        )

    def for_task(self, task: "Task") -> "Cohort":
        length, items = task.fixed_length or max(task.min_items, 1), task.bank.n_items
        if self.size * length > items * self.uses:
            raise ValueError(
                f"{self.size:,} people need at least {length} item(s) each, but {items:,} items with {self.uses} "
                f"use(s) each serve only {items * self.uses // length:,}"
            )
        for group, (least, _) in task.content.limits.items():
            if self.size * least > (count := list(task.bank.groups or ()).count(group)) * self.uses:
                raise ValueError(f"the {count} items of {group!r} cannot give {self.size:,} people {least} each")
        if task.blueprint and self.uses < self.size and not task.blueprint.could_share(self.uses / self.size):
            raise ValueError(f"with {self.uses} use(s) of each item, no {self.size:,} tests can meet the blueprint")
        return self

    def can_leave_nothing(self, task: "Task") -> bool:
        if self.uses >= self.size:
            return False
        is_narrowed = task.constraints or task.population.answers is not None
        return bool(is_narrowed) or (self.size - 1) * task.max_items >= task.bank.n_items * self.uses

    def allowed(self, state: State) -> np.ndarray:
        return state.uses < self.uses

    def spaces(self, task: "Task") -> dict[str, Space]:
        return {
            "uses_left": spaces.Box(0, self.uses, (task.bank.n_items,), np.float32),
            "people_left": spaces.Box(0, self.size, (1,), np.float32),
        }

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        """The people left are those after this one."""
        return {"uses_left": self.uses - state.uses, "people_left": self.size - state.tests[:, None]}

    def _recall(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        uses, people = (observation[key].astype(int) for key in ("uses_left", "people_left"))
        return {"uses": self.uses - uses, "tests": self.size - people[:, 0]}
