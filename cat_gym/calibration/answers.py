"""The answers that were given, item by item, with no room taken by those that were not."""

import hashlib
import os
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cat_gym.bank.item_bank import check_size
from cat_gym.bank.matching import as_responses
from cat_gym.checks import listed
from cat_gym.io.answer_files import Responses
from cat_gym.io.tables import notice
from cat_gym.items.coding import code_of
from cat_gym.items.parameters import MAX_SCORE

MAX_ANSWERS = 50_000_000
LEAST_PEOPLE = 25


class Answers(NamedTuple):
    """Item j's answers are entries `starts[j]` to `starts[j + 1]`, with its people in rising order."""

    starts: np.ndarray  # (items + 1,) int64
    people: np.ndarray  # (answers,) uint32
    scores: np.ndarray  # (answers,) int8, from 0
    tops: np.ndarray  # (items,) int64: top scores
    n_people: int

    @property
    def answered(self) -> np.ndarray:
        return np.diff(self.starts)

    def score_counts(self) -> np.ndarray:
        """(items, largest top score + 1): how many people have each score."""
        width = self.tops.max() + 1
        return np.array([np.bincount(part, minlength=width) for part in np.split(self.scores, self.starts[1:-1])])

    def mean_scores(self) -> np.ndarray:
        counts = self.score_counts()
        return counts @ np.arange(counts.shape[1]) / np.maximum(self.answered, 1)

    def of_people(self, chosen: np.ndarray) -> "Answers":
        """The answers of those whom a boolean mask selects."""
        kept = chosen[self.people]
        starts = np.cumsum([0, *map(np.count_nonzero, np.split(kept, self.starts[1:-1]))])
        numbers = (np.cumsum(chosen) - 1).astype(np.uint32)
        return Answers(starts, numbers[self.people[kept]], self.scores[kept], self.tops, int(chosen.sum()))

    def coded(self, people: np.ndarray) -> np.ndarray:
        """(people, items): the coded answers of the people with these numbers, in rising order."""
        chosen = self.of_people(np.isin(np.arange(self.n_people), people))
        matrix = np.zeros((chosen.n_people, len(self.tops)), np.int8)
        matrix[chosen.people, np.arange(len(self.tops)).repeat(chosen.answered)] = code_of(chosen.scores)
        return matrix

    def repeated(self, times: int) -> "Answers":
        """Each person `times` times in a row."""
        if times == 1:
            return self
        people = (self.people[:, None] * times + np.arange(times, dtype=np.uint32)).ravel()
        return Answers(self.starts * times, people, self.scores.repeat(times), self.tops, self.n_people * times)

    def digest(self) -> str:
        parts = (self.starts.astype("<i8"), self.people.astype("<u4"), self.scores)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]


def checked_answers(responses: Any, encoding: str | None, same_categories: bool = False) -> tuple[Answers, list[str]]:
    """The answers of everyone who gave any, and the items' names."""
    names = None
    if isinstance(responses, str | os.PathLike | Responses) or hasattr(responses, "columns"):
        table = as_responses(responses, encoding=encoding)
        responses, names = table.values, list(table.item_names)
    answers = _from_sparse(responses) if sparse.issparse(responses) else _from_matrix(responses)
    names = names or [f"item{number + 1}" for number in range(len(answers.tops))]
    everyone, answers = answers.n_people, _without_empty_people(answers)
    if answers.n_people < LEAST_PEOPLE:
        raise ValueError(f"calibration needs at least {LEAST_PEOPLE} people with answers, not {answers.n_people}")
    if answers.n_people < everyone:
        notice(f"{everyone - answers.n_people:,} row(s) have no answers, and were left out")
    _check_scores(answers, np.array(names, object), same_categories)
    if same_categories:
        answers = answers._replace(tops=np.full_like(answers.tops, answers.tops.max()))
    return answers, names


def answers_digest(responses: Responses) -> str:
    """The digest that a fit of these answers would have."""
    return _without_empty_people(_from_matrix(responses.values)).digest()


def _without_empty_people(answers: Answers) -> Answers:
    has_answers = np.zeros(answers.n_people, bool)
    has_answers[answers.people] = True
    return answers if has_answers.all() else answers.of_people(has_answers)


def _check_scores(answers: Answers, items: np.ndarray, same_categories: bool) -> None:
    counts, rated = answers.score_counts(), answers.tops > 1
    if (unanswered := answers.answered == 0).any():
        raise ValueError(f"nobody answered these items, so leave them out (--ignore): {listed(items[unanswered])}")
    if rated.any() and not counts[rated, 0].any():
        raise ValueError(
            "no item with several categories has a score of 0. Scores count from 0: if yours start at 1, subtract 1 "
            "or pass --lowest-score 1"
        )
    used, highest = (counts > 0).sum(axis=1), answers.tops.max()
    is_scale = (highest > 1) & (same_categories | (np.mean(answers.tops == highest) > 0.5))
    for verb, kind in (
        ("passes", ~rated & ~is_scale & (counts[:, 0] == 0)),
        ("fails", ~rated & ~is_scale & (counts[:, 0] > 0)),
        ("gives one answer to", rated | is_scale),
    ):
        if (constant := kind & (used == 1)).any():
            notice(f"everyone {verb} these items, so the prior sets their parameters: {listed(items[constant], 20)}")
    if (gapped := (used > 1) & (used <= answers.tops)).any():
        notice(
            "these items have a score below their highest that nobody got, so its chance is fitted as nearly zero. "
            f"If the highest is a code for no answer, name it with --missing: {listed(items[gapped], 20)}"
        )
    if is_scale and not same_categories and (short := answers.tops < highest).any():
        notice(
            "on these items nobody reached the others' top score, so the bank will not have it. If all share one "
            f"rating scale, pass --same-categories: {listed(items[short], 20)}"
        )


def _from_matrix(values: Any) -> Answers:
    try:
        matrix = np.asarray(values)
        matrix = matrix if matrix.dtype.kind in "fiub" else matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"responses must hold scores from 0, or NaN (missing): {error}") from None
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"responses must have shape (people, items), one entry for each item, not {matrix.shape}")
    check_size(matrix.shape[1], 1)
    people, scores, count = [], [], 0
    for item, column in enumerate(matrix.T):
        people.append(np.flatnonzero(~np.isnan(column)).astype(np.uint32))
        scores.append(_scores(column[people[-1]], people[-1], item))
        _check_count(count := count + len(people[-1]))
    return _joined(people, scores, len(matrix))


def _from_sparse(matrix: Any) -> Answers:
    if matrix.ndim != 2 or not all(matrix.shape) or matrix.shape[0] > MAX_ANSWERS:
        raise ValueError(f"responses must have shape (people, items), with up to {MAX_ANSWERS:,}, not {matrix.shape}")
    check_size(matrix.shape[1], 1)
    _check_count(matrix.nnz)
    columns = sparse.csc_array(matrix, copy=True)
    columns.sum_duplicates()
    if columns.nnz < matrix.nnz:
        raise ValueError("the sparse matrix has two entries for the same person and item")
    if columns.data.all():
        raise ValueError("in a sparse matrix the stored entries are the answers, but this one stores no score of 0")
    people = np.split(columns.indices.astype(np.uint32), columns.indptr[1:-1])
    values = np.split(columns.data, columns.indptr[1:-1])
    return _joined(people, [_scores(values[item], who, item) for item, who in enumerate(people)], matrix.shape[0])


def _scores(values: np.ndarray, people: np.ndarray, item: int) -> np.ndarray:
    scores = np.where((values >= 0) & (values <= MAX_SCORE), values, False).astype(np.int8)
    if (wrong := scores != values).any():
        where = [int(people[wrong.argmax()]), item]
        raise ValueError(
            f"responses must hold whole scores from 0 to {MAX_SCORE}, or NaN, but has {values[wrong][0]:g} at index "
            f"{where}"
        )
    return scores


def _check_count(count: int) -> None:
    if count > MAX_ANSWERS:
        raise ValueError(f"calibration takes at most {MAX_ANSWERS:,} answers: use a sample of the people")


def _joined(people: list[np.ndarray], scores: list[np.ndarray], n_people: int) -> Answers:
    tops = np.array([part.max(initial=1) for part in scores], np.int64)
    starts = np.cumsum([0, *map(len, people)])
    return Answers(starts, np.concatenate(people), np.concatenate(scores), tops, n_people)
