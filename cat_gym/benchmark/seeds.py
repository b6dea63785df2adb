"""Figures across seeds. Runs of one agent differ only in who was tested, so together they are one seed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cat_gym.evaluation.statistics import mean_with_interval

BoundedMean = dict[str, Any]  # `mean`, and the `low` and `high` of its 95% interval, or None for both
_NO_WIDTH = 1e-9


def by_agent(values: Any, agent_of_seed: Sequence[int]) -> np.ndarray:
    """The mean of each agent's runs."""
    return np.bincount(agent_of_seed, values) / np.bincount(agent_of_seed)


def if_it_varies(estimate: BoundedMean) -> BoundedMean:
    """Equal values say nothing of how much others might differ, so they give no interval."""
    has_width = estimate["low"] is not None and estimate["high"] - estimate["low"] > _NO_WIDTH
    return estimate if has_width else {"mean": estimate["mean"], "low": None, "high": None}


def across_seeds(values: Any, agent_of_seed: Sequence[int], least: float = 0, most: float = np.inf) -> BoundedMean:
    """The t interval across the agents. If there is only one, it is across that agent's samples of examinees."""
    independent = by_agent(values, agent_of_seed) if max(agent_of_seed) else np.asarray(values)
    return if_it_varies(mean_with_interval(independent, least, most))


def across_examinees(estimates: Sequence[BoundedMean]) -> BoundedMean:
    """One agent's mean over independent samples of one size, from each sample's own interval."""
    mean = float(np.mean([each["mean"] for each in estimates]))
    margin = float(np.linalg.norm([each["high"] - each["mean"] for each in estimates])) / len(estimates)
    return if_it_varies({"mean": mean, "low": max(mean - margin, 0), "high": mean + margin})
