"""How often each item has been given, and the cap on it."""

import numpy as np


class ExposureLedger:
    """Counts tests and items for each slot of a batch apart, so that a slot behaves just like a single env."""

    def __init__(self, slots: int, items: int, cap: float | None) -> None:
        self.cap = cap
        self.tests = np.zeros(slots, np.int64)
        self.uses = np.zeros((slots, items), np.int64)

    def clear(self, rows: np.ndarray) -> None:
        self.tests[rows] = 0
        self.uses[rows] = 0

    def rate(self, rows: np.ndarray, items: np.ndarray) -> np.ndarray:
        """The share of the earlier tests that gave each item."""
        return self.uses[rows, items] / np.maximum(self.tests[rows] - 1, 1)

    def restrict(self, rows: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep every item within ceil(cap × tests) uses. Also returns where the cap had to give way.

        When the cap would leave nothing, the least used items stay open, so that the examinee is still measured.
        """
        if self.cap is None:
            return allowed, np.zeros(len(rows), bool)
        uses = self.uses[rows]
        within = allowed & (uses < self.cap * self.tests[rows, None] - 1e-9)
        relaxed = allowed.any(axis=1) & ~within.any(axis=1)
        if relaxed.any():
            open_uses = np.where(allowed[relaxed], uses[relaxed], np.inf)
            within[relaxed] = open_uses == open_uses.min(axis=1, keepdims=True)
        return within, relaxed
