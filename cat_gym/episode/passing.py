"""The posterior chance of passing a `Classification`."""

from collections.abc import Sequence

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.episode.stops import Classification
from cat_gym.features.belief import BeliefModel
from cat_gym.posterior.lattice import default_size

_FEWEST_POINTS = 4096  # a step function needs more of them than a variance does


def passing_model(bank: ItemBank, posterior: str, points: int | None) -> BeliefModel:
    if posterior == "qmc":
        points = max(points or default_size(bank), _FEWEST_POINTS)
    return BeliefModel(bank, posterior, points)


def pass_chances(
    model: BeliefModel, stop: Classification, targets: Sequence[int], responses: np.ndarray, seeds: np.ndarray | None
) -> np.ndarray:
    chances = np.empty(len(responses))
    for part, cloud in model.clouds(responses, seeds):
        passes = np.ones(cloud.weights.shape, bool)
        for target, cut in zip(targets, stop.cuts, strict=True):
            passes &= cloud.points[:, target] >= cut
        chances[part] = (cloud.weights * passes).sum(axis=1)
    return chances.clip(0, 1)
