"""Pass or fail, for a live test that is over."""

from typing import NamedTuple

from cat_gym.episode.referee import Referee
from cat_gym.live.skips import WRONG, SkipRules


class Decision(NamedTuple):
    passed: bool | None = None
    confident: bool | None = None  # whether it has the stop's confidence, and the test its least length and content


def decide(referee: Referee, reason: str, chance: float, answered: int, skipped: int, skips: SkipRules) -> Decision:
    """The prior decides about nobody. Skips that count as wrong can fail a person, but only an answer can pass one."""
    stop, passed = referee.classification, chance >= 0.5
    assert stop is not None
    if not answered and (passed or not skipped or skips.meaning != WRONG):
        return Decision()
    is_complete = reason in [goal.reason for goal in referee.goals]
    return Decision(passed, is_complete and max(chance, 1 - chance) >= stop.confidence)
