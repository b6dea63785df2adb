"""How `target-variance` weighs the targets: toward those that hold up the stop."""

from collections.abc import Sequence

import numpy as np

from cat_gym.numerics.jit import inlined

GAIN_POWER = 6  # a target's gain counts in proportion to this power of its variance


@inlined
def gain_weight(variance: float, largest: float) -> float:
    return (variance / largest) ** GAIN_POWER


def weighted_gains(gain: np.ndarray, variances: np.ndarray, targets: Sequence[int]) -> np.ndarray:
    """The rule's scores (people, items), from an observation's `gain` and the targets' variances."""
    return (gain[:, :, list(targets)] * variances[:, None].astype(float) ** GAIN_POWER).sum(axis=2)
