"""What a skip means in a live test, and how many a person has."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.bank.marking import is_reversal
from cat_gym.checks import listed, one_of, whole_number
from cat_gym.episode.task import Task

WRONG, IGNORED = MEANINGS = ("wrong", "ignored")
FREE = "free"  # of tests begun with release 0.2.0 or earlier: ignored, and counted toward no limit
USUAL_MOST = 5


class SkipRules(NamedTuple):
    meaning: str = FREE
    most: int | None = None

    @classmethod
    def of(cls, task: Task, meaning: str | None, most: int | None) -> "SkipRules":
        """The owner's choices, or the defaults. A wrong skip needs no limit: it shows no more than a wrong answer."""
        usual = WRONG if is_keyed(task.bank) else IGNORED
        meaning = usual if meaning is None else one_of(meaning, "skip", MEANINGS)
        loadings = task.bank.loadings[:, list(task.targets)]
        if (
            meaning == WRONG
            and (raising := np.flatnonzero((loadings < 0).any(axis=1) & (loadings <= 0).all(axis=1))).size
        ):
            names = listed(task.bank.item_names[item] for item in raising)
            warnings.warn(
                f"a skip scores 0, which raises the estimate on items with negative loadings: {names}", stacklevel=3
            )
        if most is None and meaning == IGNORED:
            most = min(USUAL_MOST, min(task.max_items, task.bank.n_items) // 2)
        return cls(meaning, None if most is None else whole_number(most, "max_skips", 0))

    def allow(self, skipped: int) -> bool:
        """Whether a person who has skipped so many items may skip another."""
        return self.most is None or skipped < self.most

    def score(self, answer: int | None) -> int | None:
        """What the estimate takes an answer or a skip for."""
        return 0 if answer is None and self.meaning == WRONG else answer

    def length(self, answered: int, skipped: int) -> int:
        """What counts toward the longest test."""
        return answered + skipped * (self.meaning != FREE)

    def __str__(self) -> str:
        meaning = "counts as a wrong answer" if self.meaning == WRONG else "says nothing about the person"
        return f"A skip {meaning}" + ("." if self.most is None else f", and a test may have {self.most}.")


def is_keyed(bank: ItemBank) -> bool:
    """Whether some item has a right answer. A key that reverses a rating, or scores it in order, names none."""
    for item, key in enumerate(key.strip() for key in bank.keys or ()):
        if bank.top_scores[item] > 1:
            scores = list(map(int, re.findall(r"[0-9]{1,2}", key)))
            if scores not in (sorted(scores), sorted(scores, reverse=True)):
                return True
        elif key and not (bank.choices and len(bank.choices[item]) == 2 and is_reversal(key, bank.choices[item])):
            return True
    return False
