"""What a training run is asked to do, and how far it has come."""

import json
import os
from dataclasses import dataclass, field
from typing import Any

from cat_gym.agents.names import with_names
from cat_gym.checks import real_number, whole_number
from cat_gym.io.storage import PathLike, plain

_KINDS: dict[str, Any] = {
    **{"algo": str | type, "policy": str | type | None, "options": dict},
    **{"init": str | os.PathLike | None, "device": str | None},
}


@dataclass(frozen=True)
class TrainingSettings:
    """Give `minutes` or `steps`. Either is the run's total, so a larger one extends a resumed run.

    :param algo: one of `ALGORITHMS`, a subclass of SB3's `BaseAlgorithm`, or its `module:Class`.
    :param minutes: wall-clock time, validation included.
    :param steps: env steps, summed over envs. With the same seed and thread count, the run is reproducible.
    :param seed: for the examinees, the first weights and exploration.
    :param envs: how many envs to step at once; by default a vector env's own number, or else the algorithm's.
    :param options: JSON values and classes, for the algorithm's constructor.
    :param init: an agent whose weights to start from, such as `"pretrained-general"`.
    :param validation_examinees: 2,000 by default; 200 for runs under 2 minutes or 100,000 steps.
    :param device: where the networks run, such as `"cuda"` or `"auto"`; the CPU by default.
    :param policy: in place of the algorithm's own: a name such as `"MlpPolicy"`, a class, or its `module:Class`.
    """

    algo: str | type = "dqn"
    minutes: float | None = None
    steps: int | None = None
    seed: int = 0
    envs: int | None = None
    options: dict[str, Any] = field(default_factory=dict)
    init: PathLike | None = None
    validation_examinees: int | None = None
    device: str | None = None
    policy: str | type | None = None

    def __post_init__(self) -> None:
        if (self.minutes is None) == (self.steps is None):
            raise ValueError("give the budget as either minutes or steps, and not both")
        if self.minutes is not None:
            real_number(self.minutes, "minutes")
        whole_number(self.seed, "seed", 0, 2**32 - 1)
        for name in ("steps", "envs", "validation_examinees"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name, 1)
        for name, kinds in _KINDS.items():
            if not isinstance(getattr(self, name), kinds):
                raise ValueError(f"{name} cannot be {getattr(self, name)!r}")
        if not isinstance(self.options.get("policy_kwargs") or {}, dict):
            raise ValueError(f"policy_kwargs must be a dict, not {self.options['policy_kwargs']!r}")

    def describe(self) -> dict[str, Any]:
        """As JSON values, with each class as its `module:Class`."""
        described = plain(with_names(vars(self) | {"init": self.init and os.fspath(self.init)}))
        try:
            json.dumps(described)
        except TypeError as error:
            raise ValueError(
                f"options must be JSON values or classes, so that the run can be loaded again: {error}. A schedule can "
                "be the default of a subclass of the algorithm"
            ) from None
        return described

    @property
    def is_short(self) -> bool:
        """Whether the budget is under 2 minutes or 100,000 steps."""
        return self.minutes < 2 if self.minutes is not None else (self.steps or 0) < 100_000

    @property
    def validations(self) -> int:
        """How often a run is validated after its start: 10 times, but down to 3 for fewer than 1,000 steps."""
        return min(max(self.steps // 100, 3), 10) if self.steps else 10

    def share_done(self, steps: int, seconds: float) -> float:
        """The share of the budget that is spent.

        :param steps: env steps so far.
        :param seconds: time so far.
        """
        return seconds / (60 * self.minutes) if self.minutes is not None else steps / (self.steps or 1)


@dataclass
class Progress:
    """The counters that a checkpoint carries."""

    steps: int = 0
    episodes: int = 0
    updates: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    exploration_rate: float | None = None
    validations: list[dict[str, float]] = field(default_factory=list)  # steps, seconds, and what was measured
    references: dict[str, float] = field(default_factory=dict)  # fixed rules' lengths on the validation examinees
    reference_costs: dict[str, float] = field(default_factory=dict)  # and their costs

    @classmethod
    def read(cls, stored: Any, source: PathLike) -> "Progress":
        try:
            progress = cls(**stored)
            for name in ("steps", "episodes", "updates"):
                whole_number(getattr(progress, name), name, 0, 2**53)
            for name in ("seconds", "cpu_seconds"):
                real_number(getattr(progress, name), name, allow_zero=True)
            scores = [entry[key] for entry in progress.validations for key in ("steps", "length", "score")]
            for number in (*scores, *progress.references.values(), *progress.reference_costs.values()):
                real_number(abs(number), "a validation's figure", allow_zero=True)
            if not isinstance(progress.validations, list):
                raise ValueError("its validations are not a list")
        except (TypeError, KeyError, AttributeError, ArithmeticError, ValueError) as error:
            raise ValueError(f"{source} is damaged: its progress cannot be read ({error})") from None
        return progress

    @property
    def best(self) -> dict[str, float] | None:
        """The validation with the best score; of equals, the latest."""
        return max(reversed(self.validations), key=lambda entry: entry["score"], default=None)
