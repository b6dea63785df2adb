"""Argument checks whose errors name the cause."""

import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

# Control characters other than tab and newline, marks that reorder text, and halves of surrogate pairs.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def whole_number(value: Any, name: str, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if int(value) < low or (high is not None and int(value) > high):
        allowed = f"at least {low:,}" if high is None else f"from {low:,} to {high:,}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return int(value)


def real_number(value: Any, name: str, *, allow_zero: bool = False, high: float = math.inf) -> float:
    """A finite number above zero (or at zero, if allowed) and at most `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number < 0 or (number == 0 and not allow_zero) or number > high:
        upper = "" if high == math.inf else f" and at most {high:g}"
        raise ValueError(f"{name} must be {'at least' if allow_zero else 'above'} 0{upper}, not {value}")
    return number


def one_of(value: Any, name: str, choices: Iterable[str]) -> str:
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(known)}")
    return value


def finite_array(value: Any, name: str, shape: tuple[int | None, ...], limit: float = math.inf) -> np.ndarray:
    """A read-only float64 copy; None in `shape` admits any length."""
    try:
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise ValueError(f"{name} must have shape ({wanted}), not {array.shape}")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but has NaN or infinity at index {where}")
    if array.size and np.abs(array).max() > limit:
        raise ValueError(f"{name} has a value of size {np.abs(array).max():g}; the limit is {limit:g}")
    array.flags.writeable = False
    return array


def covariance(value: Any, name: str, size: int) -> np.ndarray:
    matrix = finite_array(value, name, (size, size), limit=1e4)
    if not np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-9):
        raise ValueError(f"{name} must be symmetric")
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] <= 1e-9 * abs(eigenvalues[-1]):
        raise ValueError(f"{name} must be positive definite, but its smallest eigenvalue is {eigenvalues[0]:.3g}")
    return finite_array((matrix + matrix.T) / 2, name, (size, size))


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for an error message, cut short when there are many."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def printable(text: object) -> str:
    """Text that cannot steer a terminal: control characters are spelled out, as in `\\x1b`. Tabs and newlines stay."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text).replace("\r\n", "\n"))
