"""Rules as an integer program: a column for each item, then one for each passage if the rules speak of those."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cat_gym.episode.blueprints.rules import ALL_OR_NONE, AVERAGE, LENGTH, ORDER, PER_PASSAGE, Rule

TOLERANCE = 1e-9  # on a row whose largest weight is 1: ten weights of 0.1 meet a bound of 1 in any order

Rows = tuple[np.ndarray, np.ndarray | float, np.ndarray | float]  # weights, and the least and most of their totals


class Program(NamedTuple):
    """Whole numbers z from 0 to `sizes` with low ≤ matrix z ≤ high. A column counts only if its `switch` is 1."""

    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray
    sizes: np.ndarray  # (columns,): how many alike items each stands for
    switch: np.ndarray  # (columns,): the column of its passage, or −1
    items: int  # the columns before the passages'
    starts: np.ndarray  # (columns + 1,): where each column's entries begin in the next two
    rows: np.ndarray
    weights: np.ndarray

    def holds(self, counts: np.ndarray) -> np.ndarray:
        """Whether each of these solutions meets every row."""
        totals = counts @ self.matrix.T
        return ((totals >= self.low - TOLERANCE) & (totals <= self.high + TOLERANCE)).all(axis=-1)

    def merged(self, columns: np.ndarray, sizes: np.ndarray) -> "Program":
        """With one of these item columns for each class of alike items."""
        kept, passages = np.append(columns, np.arange(self.items, len(self.sizes))), len(self.sizes) - self.items
        switch = np.where(self.switch[kept] < 0, -1, self.switch[kept] - self.items + len(columns))
        return _indexed(
            self.matrix[:, kept], self.low, self.high, np.append(sizes, [1] * passages), switch, len(columns)
        )


def _indexed(
    matrix: np.ndarray, low: np.ndarray, high: np.ndarray, sizes: np.ndarray, switch: np.ndarray, items: int
) -> Program:
    columns, rows = map(np.ascontiguousarray, np.nonzero(matrix.T))
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    arrays = (np.ascontiguousarray(matrix), low, high, sizes.astype(float), switch)
    return Program(*arrays, items, starts, rows, matrix[rows, columns])


def program_of(rules: Sequence[Rule], passage: np.ndarray, passages: int) -> Program:
    """`passage` has each item's, or −1. The rules are those that are on; a passage that is chosen gives an item."""
    items, member = len(passage), passage == np.arange(passages)[:, None]
    fewest, most = np.ones(passages), member.sum(axis=1).astype(float)
    for rule in (rule for rule in rules if rule.kind == PER_PASSAGE):
        fewest, most = np.maximum(fewest, np.ceil(rule.low)), np.minimum(most, np.floor(rule.high))
    blocks: list[Rows] = [
        (np.hstack([member, -np.diag(fewest)]), 0, np.inf),
        (np.hstack([member, -np.diag(most)]), -np.inf, 0),
    ]
    for rule in rules:
        for weights, low, high in _rows(rule, rules):
            before, after = (items, 0) if rule.on_passages else (0, passages)
            blocks.append((np.pad(weights, ((0, 0), (before, after))), low, high))
    matrix, low, high = _rounded(*_stacked(blocks))
    if passages:
        matrix, low, high = _stacked([(matrix, low, high), *_implied(matrix, low, high, member, fewest, most)])
    scale = np.where((matrix % 1).any(axis=1), np.abs(matrix).max(axis=1, initial=0), 1)
    switch = np.append(np.where(passage < 0, -1, items + passage), np.full(passages, -1))
    return _indexed(matrix / scale[:, None], low / scale, high / scale, np.ones(len(switch)), switch, items)


def _rows(rule: Rule, rules: Sequence[Rule]) -> Iterator[Rows]:
    if rule.kind == ALL_OR_NONE:
        first, *others = np.flatnonzero(rule.weights)
        differences = np.zeros((len(others), rule.weights.shape[1]))
        differences[:, first], differences[np.arange(len(others)), others] = -1, 1
        yield differences, 0, 0
    elif rule.kind == AVERAGE:
        counts = [each for each in rules if each.kind == LENGTH and each.on_passages == rule.on_passages]
        fewest, most = max((each.low for each in counts), default=0), min((each.high for each in counts), default=-1)
        if fewest == most or (rule.on_passages and counts):
            yield rule.weights, rule.low * most, rule.high * fewest
        else:  # over however many a test has
            yield rule.weights - rule.low, 0, np.inf
            yield rule.weights - rule.high, -np.inf, 0
    elif rule.kind not in (ORDER, PER_PASSAGE):
        yield rule.weights, rule.low, rule.high


def _stacked(blocks: Sequence[Rows]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    low, high = (np.concatenate([np.full(len(block[0]), block[end], float) for block in blocks]) for end in (1, 2))
    return np.vstack([block[0] for block in blocks], dtype=float), low, high


def _rounded(matrix: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whole weights have whole totals."""
    is_whole = ~(matrix % 1).any(axis=1)
    return (
        matrix,
        np.where(is_whole, np.ceil(low - TOLERANCE), low),
        np.where(is_whole, np.floor(high + TOLERANCE), high),
    )


def _implied(
    matrix: np.ndarray, low: np.ndarray, high: np.ndarray, member: np.ndarray, fewest: np.ndarray, most: np.ndarray
) -> Iterator[Rows]:
    """How many passages a count of whole passages' items takes. A relaxation without these finds that out slowly."""
    items = member.shape[1]
    for weights, least, greatest in zip(matrix, low, high, strict=True):
        within = member[:, weights[:items] != 0].any(axis=1)
        row = np.append(np.zeros(items), within)
        if within.any() and np.array_equal(weights, np.append(within @ member, np.zeros(len(member)))):
            yield row[None], np.ceil(least / max(most[within].max(), 1)), np.floor(greatest / fewest[within].min())
