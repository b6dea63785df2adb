"""How often a `Classification` decides wrongly."""

from typing import Any

import numpy as np

from cat_gym.episode.stops import Classification
from cat_gym.evaluation.statistics import share_with_interval

ERROR_RATES = ("accuracy", "accuracy_decided", "accuracy_undecided", "false_pass", "false_fail")


def passed(pass_chance: np.ndarray) -> np.ndarray:
    """Every test ends with the likelier side, whether or not it reached the confidence."""
    return pass_chance >= 0.5


def is_decided(stop: Classification, pass_chance: np.ndarray) -> np.ndarray:
    return np.maximum(pass_chance, 1 - pass_chance) >= stop.confidence


def error_rates(stop: Classification, pass_chance: np.ndarray, traits: np.ndarray) -> dict[str, Any]:
    """A rate among nobody is None.

    :param traits: (people, targets): what the decisions are held against.
    """
    should_pass, decided = stop.passes(traits), is_decided(stop, pass_chance)
    correct = passed(pass_chance) == should_pass
    return {
        "confidence": stop.confidence,
        "decided": decided.mean(),
        "accuracy": share_with_interval(correct),
        "accuracy_decided": share_with_interval(correct[decided]),
        "accuracy_undecided": share_with_interval(correct[~decided]),
        # Tests overshoot the confidence, so this is what `accuracy_decided` is if the model holds.
        "expected_decided": np.maximum(pass_chance, 1 - pass_chance)[decided].mean() if decided.any() else None,
        "false_pass": share_with_interval(~correct[~should_pass]),
        "false_fail": share_with_interval(~correct[should_pass]),
    }
