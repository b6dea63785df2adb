"""Answers as users give them (1, 0, NaN) and as the package holds them (+1, −1, 0)."""

from typing import Any

import numpy as np


def signed_answers(values: Any, items: int | None, name: str = "responses", dimensions: int = 2) -> np.ndarray:
    """Check an array of 1, 0 and NaN whose last axis is the items, and return it signed."""
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "fiub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold 1 (right), 0 (wrong) or NaN (missing): {error}") from None
    if array.ndim != dimensions or array.size == 0 or items not in (None, array.shape[-1]):
        wanted = f"({items},)" if dimensions == 1 else f"(people, {items or 'items'})"
        raise ValueError(f"{name} must have shape {wanted}, one entry for each item, not {array.shape}")
    signed = (array == 1).astype(np.int8) - (array == 0)
    other = (signed == 0) & ~np.isnan(array)
    if other.any():
        where = np.argwhere(other)[0].tolist()
        raise ValueError(f"{name} must hold 1, 0 or NaN, but has {array[tuple(where)]:g} at index {where}")
    return np.ascontiguousarray(signed)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, and each row's place among those. Early in a test many are alike."""
    packed = np.ascontiguousarray(rows, dtype=np.int8)
    return np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)[1:]
