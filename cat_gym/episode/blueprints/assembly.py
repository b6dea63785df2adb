"""The valid test with the greatest total value that a test under way can still become: its shadow test."""

import numpy as np

from cat_gym.episode.blueprints import highs
from cat_gym.episode.blueprints.program import Program
from cat_gym.episode.blueprints.sequence import Sequencing, fill_bounds
from cat_gym.episode.blueprints.simplex import SOLVED, UNSETTLED, branch, tableau_of
from cat_gym.episode.blueprints.witnesses import tighten
from cat_gym.numerics.threads import for_spans

MOST_NODES = 3_000
GAP = 1e-3  # of the best item's value: how far a test's total may be from the greatest


def _best_test(program: Program, lower: np.ndarray, upper: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    if not tighten(program, lower, upper):
        return None
    lp, solution = tableau_of(program, lower, upper, -values), np.empty(len(lower))
    if (status := branch(lp, solution, GAP, MOST_NODES)) == UNSETTLED:
        return highs.solve(program, lower, upper, values)
    lower[lp.columns] += solution[: len(lp.columns)]
    return lower if status == SOLVED else None


def best_tests(
    program: Program,
    order: Sequencing,
    values: np.ndarray,
    shown: np.ndarray,
    available: np.ndarray,
    open_passage: np.ndarray,
) -> np.ndarray:
    """(tests, items) bool, with those shown. It has none where no valid test is left."""
    padded = np.zeros((len(values), len(program.sizes)))
    padded[:, : program.items] = values / np.abs(values * available).max(axis=1, keepdims=True).clip(1e-300) * available
    chosen, items = np.zeros(shown.shape, bool), np.arange(program.items)
    shown, available = np.array(shown, order="C"), np.array(available, order="C")

    def work(start: int, stop: int) -> None:
        lower, upper = np.empty((2, len(program.sizes)))
        for test in range(start, stop):
            fill_bounds(order, items, shown[test], available[test], open_passage[test], lower, upper)
            found = _best_test(program, lower, upper, padded[test])
            chosen[test] = found is not None and found[: program.items] > 0

    for_spans(work, len(chosen))
    return chosen
