"""Tests of real people as slots of a batch: where their answers and skips have led, and whether they are over."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from cat_gym.checks import real_number
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.task import Task
from cat_gym.items.coding import code_of
from cat_gym.live.skips import IGNORED, SkipRules

Log = Sequence[tuple[int, int | None]]  # (item, score) in order; None is a skip


class Sittings(EpisodeBatch):
    """A test's state is a function of its log, so a slot holds nothing that a crash could lose."""

    def restore(self, logs: Sequence[Log], rules: Sequence[SkipRules]) -> np.ndarray:
        """Put the first slots where these tests are, each by its own rules, and give their rows."""
        rows, items = np.arange(len(logs)), np.full((len(logs), max(map(len, logs))), -1)
        answers = np.ones((len(logs), self.task.bank.n_items), np.int8)
        for row, (log, skips) in enumerate(zip(logs, rules, strict=True)):
            for place, (item, answer) in enumerate(log):
                score = skips.score(answer)
                items[row, place], answers[row, item] = item, 0 if score is None else code_of(score)
        self.set_tests(rows, items, answers)
        if (seen := (answers == 0) & np.array([[skips.meaning == IGNORED] for skips in rules])).any():
            self._count_as_given(rows, seen)
        return rows

    def _count_as_given(self, rows: np.ndarray, seen: np.ndarray) -> None:
        """For every limit and constraint, a user's too. `items_given` stays, so only answers meet `min_items`."""
        state = self.state
        steps, spent = state.steps[rows] + seen.sum(axis=1), state.spent[rows] + seen @ self.referee.prices.items
        state.steps[rows], state.spent[rows] = steps, spent
        state.given[rows] |= seen
        self._judge(rows)

    def apply_exposure(self, rows: np.ndarray, tests: int, uses: np.ndarray) -> None:
        """Mask by the exposure cap or the quotas, as `tests` tests that showed each item `uses` times have left it."""
        if self.state.uses is not None:
            self.state.tests[rows], self.state.uses[rows], self.cap_relaxed[rows] = tests, uses, False
            self._judge(rows)

    def endings(self, rows: np.ndarray, min_gain: float | None) -> list[dict[str, Any] | None]:
        """Each test's `outcome`, or None if it goes on."""
        is_over, is_futile = np.logical_or(*self.ended(rows)), np.zeros(len(rows), bool)
        if min_gain is not None and self.referee.precision is not None:
            state = self.state._replace(gain=self.belief.gain.take(self.task.targets, axis=2))
            is_futile = (self.verdict.minimums_met & self.referee.no_helpful_item(state, self.verdict.mask, min_gain))[
                rows
            ]
        return [
            self.outcome(row) if over else self.outcome(row) | {"reason": "no_helpful_item"} if futile else None
            for row, over, futile in zip(rows.tolist(), is_over, is_futile, strict=True)
        ]


def checked_min_gain(share: float | None, task: Task) -> float | None:
    if share is None:
        return None
    share = real_number(share, "min_gain", high=1)
    if task.observation == "answers":
        raise ValueError("min_gain needs each item's gain, which observation='answers' does not work out")
    if task.fixed_length is not None:  # release 1 took both
        warnings.warn("min_gain has no effect on a test of fixed length", stacklevel=4)
    elif task.referee.precision is None:
        raise ValueError("min_gain gives up on a precision, but this task has no such stop: add a small-gain stop")
    return share


def passage_texts(task: Task) -> list[str]:
    """The text to show above each item: its own, or else the first that an item of its passage has."""
    own, passages = task.bank.passage_texts or [""] * task.bank.n_items, task.passages.of_item.tolist()
    shared = {passage: text for passage, text in zip(passages[::-1], own[::-1], strict=True) if text and passage >= 0}
    return [text or shared.get(passage, "") for passage, text in zip(passages, own, strict=True)]
