"""Pass or fail, for a live test that is over."""

from typing import NamedTuple

from cat_gym.episode.stops import Classification
from cat_gym.live.skips import WRONG, SkipRules


class Decision(NamedTuple):
    passed: bool | None = None
    confident: bool | None = None  # whether it has the stop's confidence


def decide(stop: Classification, chance: float, answered: int, skipped: int, skips: SkipRules) -> Decision:
    """The prior decides about nobody. Skips that count as wrong can fail a person, but only an answer can pass one."""
    passed = chance >= 0.5
    if not answered and (passed or not skipped or skips.meaning != WRONG):
        return Decision()
    return Decision(passed, max(chance, 1 - chance) >= stop.confidence)
