"""The kinds of item, and their parameters as checked arrays.

With η = loadings · θ, and F the bank's curve (Φ, or the logistic of 1.702 x):

- right or wrong: P(right) = lower + (upper − lower) F(η + intercept)
- graded: P(score ≥ k) = F(η + intercept k)
- partial credit: P(score = k) ∝ exp(1.702 Σ over i ≤ k of (η + intercept i))
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cat_gym.checks import finite_array, listed, one_of

LOGISTIC_SCALE = 1.702  # brings the logistic within 0.01 of Φ
LINKS = ("probit", "logit")
KINDS = ("binary", "graded", "partial-credit")
BINARY, GRADED, PARTIAL_CREDIT = range(3)
MAX_SCORE = 30
MAX_INTERCEPT = 1_000.0


class ItemModels(NamedTuple):
    """What kernels read. A parameter set is a draw from calibration, or else the one estimate."""

    loadings: np.ndarray  # (sets, items, factors)
    intercepts: np.ndarray  # (sets, items, largest top score), NaN past an item's own
    lower: np.ndarray  # (sets, items)
    upper: np.ndarray  # (items,)
    kinds: np.ndarray  # (items,) places in KINDS
    tops: np.ndarray  # (items,) top scores
    logistic: bool


def checked_intercepts(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A read-only array of `shape`, with one more axis, padded with NaN, if any item has several intercepts."""
    if isinstance(value, list | tuple) and len(shape) == 1 and len({np.size(row) for row in value}) > 1:
        width = max(np.size(row) for row in value)
        value = [[*np.ravel(row), *[np.nan] * (width - np.size(row))] for row in value]
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.ndim != len(shape) + 1 or array.shape[:-1] != shape or not array.size:
        return finite_array(array, name, shape, MAX_INTERCEPT)
    tops = np.maximum((~np.isnan(array)).sum(axis=-1, keepdims=True), 1)
    if tops.max() > MAX_SCORE:
        raise ValueError(f"an item has {tops.max()} {name}; the limit is {MAX_SCORE}")
    finite_array(np.where(np.arange(array.shape[-1]) < tops, array, 0), name, array.shape, MAX_INTERCEPT)
    array = np.ascontiguousarray(array[..., 0] if tops.max() == 1 else array[..., : tops.max()])
    array.flags.writeable = False
    return array


def checked_kinds(kinds: str | Sequence[str] | None, tops: np.ndarray, link: str) -> tuple[str, ...]:
    """An item with one intercept is `binary` wherever its kind gives the same curve."""
    if kinds is None or isinstance(kinds, str):
        kinds = [kinds or "graded"] * len(tops)
    if len(kinds) != len(tops):
        raise ValueError(f"kinds must be one of {', '.join(KINDS)}, or a list of {len(tops)} of them")
    named = [one_of(kind, "item kind", KINDS) for kind in kinds]
    return tuple(
        "binary" if top == 1 and (kind == "graded" or link == "logit") else str(kind)
        for kind, top in zip(named, tops.tolist(), strict=True)
    )


def check_models(models: ItemModels, names: Sequence[str]) -> None:
    """Refuse, by name, the items whose parameters give no probabilities."""
    lower, upper, binary = models.lower, models.upper, models.kinds == BINARY
    faults: dict[str, np.ndarray] = {
        "are right or wrong, but have several intercepts": binary & (models.tops > 1),
        "have another number of intercepts in some draws": (~np.isnan(models.intercepts)).sum(axis=2) != models.tops,
        "are graded, so each intercept must be below the one before (their thresholds must rise)": (
            (models.kinds == GRADED) & (np.diff(models.intercepts, axis=2) >= 0).any(axis=2)
        ),
        "need asymptotes with 0 ≤ lower < upper ≤ 1": (lower < 0) | (lower >= upper) | (upper > 1),
        "have asymptotes, which only right-or-wrong items may": ~binary & ((lower > 0) | (upper < 1)),
    }
    for reason, faulty in faults.items():
        if faulty.any():
            culprits = np.flatnonzero(np.atleast_2d(faulty).any(axis=0))
            raise ValueError(f"these items {reason}: {listed((names[item] for item in culprits.tolist()), 20)}")
