"""Reductions along the rows of a table. NumPy's own are slow on short rows, and on booleans."""

import numpy as np

from cat_gym.numerics.jit import compiled


def count_in_rows(flags: np.ndarray) -> np.ndarray:
    return _count(np.ascontiguousarray(flags, bool).view(np.uint8))


def largest_in_rows(values: np.ndarray) -> np.ndarray:
    """For few columns."""
    return np.maximum.reduce(np.ascontiguousarray(values.T))


@compiled
def _count(flags: np.ndarray) -> np.ndarray:
    counts = np.empty(len(flags), np.int64)
    for row in range(len(flags)):
        count = np.int32(0)
        for column in range(flags.shape[1]):
            count = np.int32(count + flags[row, column])
        counts[row] = count
    return counts


def best_in_rows(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each row's first allowed column with the highest value, or 0 if none is allowed."""
    if values.shape != allowed.shape:
        values, allowed = np.broadcast_arrays(values, allowed)
    values = np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)
    return _masked(values, np.ascontiguousarray(allowed, bool), np.finfo(values.dtype).min).argmax(axis=1)


@compiled
def _masked(values: np.ndarray, allowed: np.ndarray, lowest: float) -> np.ndarray:
    """NaN and −∞ become `lowest`, so that they still beat what is not allowed."""
    result, barred = np.empty_like(values), values.dtype.type(-np.inf)
    for row in range(len(values)):
        for column in range(values.shape[1]):
            value = values[row, column] if values[row, column] > lowest else lowest
            result[row, column] = value if allowed[row, column] else barred
    return result
