"""Schedules that follow a run's budget. Stable-Baselines3 would have them follow steps, and let them pass the end."""

import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.utils import FloatSchedule

ShareLeft = Callable[[], float]
_LEAST_SHARE_OF_RATE = 0.02


@dataclass
class PacedSchedule:
    """Gives `schedule` the `share_left()`, in place of the one that the algorithm passes."""

    schedule: Schedule
    share_left: ShareLeft

    def __call__(self, _: float) -> float:
        return float(self.schedule(self.share_left()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FloatSchedule, (self.schedule,)  # a saved model belongs to no run


def pace_schedules(model: Any, share_left: ShareLeft, decays: bool) -> None:
    """Make every schedule of the model follow `share_left`. With `decays`, a constant learning rate falls with it."""
    for name, value in list(vars(model).items()):
        if isinstance(value, FloatSchedule) or (name.endswith("_schedule") and callable(value)):
            setattr(model, name, PacedSchedule(value, share_left))
    if decays and isinstance(model.learning_rate, numbers.Real):
        falling = partial(operator.mul, model.learning_rate)
        model.lr_schedule = PacedSchedule(falling, lambda: max(share_left(), _LEAST_SHARE_OF_RATE))
