"""Bias, error and length by level of the trait. A mean over everyone hides who is measured badly."""

from typing import Any

import numpy as np

from cat_gym.episode.task import Task
from cat_gym.evaluation.statistics import mean_with_interval

EDGES = (-1.5, -0.5, 0.5, 1.5)  # in prior deviations from the prior's mean


def by_level(task: Task, estimates: np.ndarray, reference: np.ndarray, lengths: np.ndarray) -> list[list[Any]]:
    """For each target, an entry for each band of `reference`; None for one that nobody is in."""
    targets = list(task.targets)
    standard = (reference - task.bank.prior_mean[targets]) / np.sqrt(task.bank.prior_cov.diagonal()[targets])
    return [
        [_band(errors[bands == band], lengths[bands == band]) for band in range(len(EDGES) + 1)]
        for errors, bands in zip((estimates - reference).T, np.digitize(standard, EDGES).T, strict=True)
    ]


def _band(errors: np.ndarray, lengths: np.ndarray) -> dict[str, Any] | None:
    if not len(errors):
        return None
    rmse = {end: value**0.5 for end, value in mean_with_interval(errors**2, 0).items()}
    return {
        "people": len(errors),
        "bias": mean_with_interval(errors),
        "rmse": rmse,
        "items": mean_with_interval(lengths, 0),
    }
