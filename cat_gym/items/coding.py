"""Answers as users give them (a score 0 … m, or NaN) and as the package holds them.

A coded answer is an int8: 0 for none, −1 for a score of 0, and else the score. Right or wrong is thus +1 or −1.
"""

from typing import Any

import numpy as np


def coded_answers(values: Any, tops: np.ndarray | int, name: str = "responses", dimensions: int = 2) -> np.ndarray:
    """Check an array of scores and NaN whose last axis is the items. `tops` has each one's top score, or all's."""
    items = len(tops) if isinstance(tops, np.ndarray) else None
    allowed = "1 (right), 0 (wrong)" if np.all(tops == 1) else "scores from 0 to each item's top score,"
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "fiub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold {allowed} or NaN (missing): {error}") from None
    if array.ndim != dimensions or array.size == 0 or items not in (None, array.shape[-1]):
        wanted = f"({items},)" if dimensions == 1 else f"(people, {items or 'items'})"
        raise ValueError(f"{name} must have shape {wanted}, one entry for each item, not {array.shape}")
    coded = np.where((array >= 1) & (array <= tops), array, False).astype(np.int8)
    other = (coded != array) & ~np.isnan(array)
    if other.any():
        where = np.argwhere(other)[0].tolist()
        top = np.broadcast_to(tops, array.shape[-1:])[where[-1]]
        scores = "1, 0" if top == 1 else f"0 to {top}"
        raise ValueError(f"{name} must hold {scores} or NaN, but has {array[tuple(where)]:g} at index {where}")
    return np.ascontiguousarray(coded - (array == 0))


def code_of(score: Any) -> Any:
    """The coded form of a score, or of an array of them."""
    return score - (score == 0)


def scores_of(coded: np.ndarray) -> np.ndarray:
    """Scores as float32, with NaN where there is no answer."""
    return np.where(coded == 0, np.float32(np.nan), np.maximum(coded, 0))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, and each row's place among those. Early in a test many are alike."""
    packed = np.ascontiguousarray(rows, dtype=np.int8)
    return np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)[1:]
