"""What a training run is asked to do, and how far it has come."""

from dataclasses import dataclass, field
from typing import Any

from cat_gym.checks import real_number, whole_number


@dataclass(frozen=True)
class TrainingSettings:
    """Give `minutes` or `steps`. Either is the run's total, so a larger one extends a resumed run.

    :param algo: one of `ALGORITHMS`, or `module:Class`.
    :param minutes: wall-clock time, validation included.
    :param steps: env steps, summed over envs. With the same seed and thread count, the run is reproducible.
    :param envs: how many envs to step at once; the algorithm's own number by default.
    :param options: JSON values for the algorithm's constructor.
    :param init: an agent whose weights to start from, such as `"pretrained-general"`.
    :param validation_examinees: 2,000 by default; 200 for runs under 2 minutes or 100,000 steps.
    """

    algo: str = "dqn"
    minutes: float | None = None
    steps: int | None = None
    seed: int = 0
    envs: int | None = None
    options: dict[str, Any] = field(default_factory=dict)
    init: str | None = None
    validation_examinees: int | None = None

    def __post_init__(self) -> None:
        if (self.minutes is None) == (self.steps is None):
            raise ValueError("give the budget as either minutes or steps, and not both")
        if self.minutes is not None:
            real_number(self.minutes, "minutes")
        whole_number(self.seed, "seed", 0, 2**32 - 1)
        for name in ("steps", "envs", "validation_examinees"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name, 1)

    @property
    def is_short(self) -> bool:
        return self.minutes < 2 if self.minutes is not None else (self.steps or 0) < 100_000

    def share_done(self, steps: int, seconds: float) -> float:
        return seconds / (60 * self.minutes) if self.minutes is not None else steps / (self.steps or 1)


@dataclass
class Progress:
    """The counters that a checkpoint carries."""

    steps: int = 0
    episodes: int = 0
    updates: int = 0
    seconds: float = 0.0
    exploration_rate: float | None = None
    validations: list[dict[str, float]] = field(default_factory=list)  # steps, seconds, length, success_rate
    references: dict[str, float] = field(default_factory=dict)  # fixed rules' lengths on the validation examinees

    @property
    def best(self) -> dict[str, float] | None:
        """The validation with the best score; of equals, the latest."""
        return max(reversed(self.validations), key=lambda entry: entry["score"], default=None)
