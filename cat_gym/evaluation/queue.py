"""How a cohort's people fare by their place in the queue."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cat_gym.evaluation.statistics import mean_with_interval

_BANDS = 10


def by_place(measures: Mapping[str, np.ndarray], size: int) -> list[dict[str, Any]]:
    """For each band of places, which count from 1. Intervals are over cohorts."""
    return [
        {"first": places[0] + 1, "last": places[-1] + 1}
        | {
            key: mean_with_interval(measures[key].reshape(-1, size)[:, places].mean(axis=1), 0)
            for key in ("cost", "variance", "mse")
        }
        for places in np.array_split(np.arange(size), min(size, _BANDS))
    ]
