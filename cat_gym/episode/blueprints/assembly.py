"""The valid test with the greatest total value that a test under way can still become: its shadow test."""

import numpy as np

from cat_gym.episode.blueprints import highs
from cat_gym.episode.blueprints.program import Program
from cat_gym.episode.blueprints.sequence import Sequencing, fill_bounds
from cat_gym.episode.blueprints.simplex import IMPOSSIBLE, SOLVED, UNSETTLED, branch, tableau_of
from cat_gym.episode.blueprints.witnesses import tighten
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.threads import spread_rows

MOST_NODES = 3_000
GAP = 1e-3  # of the best item's value: how far a test's total may be from the greatest


@compiled
def _assemble(
    program: Program,
    order: Sequencing,
    most_nodes: int,
    values: np.ndarray,
    shown: np.ndarray,
    available: np.ndarray,
    open_passages: np.ndarray,
    chosen: np.ndarray,
    statuses: np.ndarray,
) -> None:
    size, items = len(program.sizes), np.arange(program.items)
    lower, upper, solution = np.empty(size), np.empty(size), np.empty(size)
    for test, open_passage in enumerate(open_passages):
        fill_bounds(order, items, shown[test], available[test], open_passage, lower, upper)
        statuses[test] = IMPOSSIBLE
        if tighten(program, lower, upper):
            lp = tableau_of(program, lower, upper, -values[test])
            statuses[test] = branch(lp, solution, GAP, most_nodes)
            for k, column in enumerate(lp.columns):
                lower[column] += solution[k]
            for item in range(program.items * (statuses[test] == SOLVED)):
                chosen[test, item] = lower[item] > 0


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
    chosen, statuses = np.zeros(shown.shape, bool), np.empty(len(shown), np.int8)
    shown, available, open_passage = (np.array(each, order="C") for each in (shown, available, open_passage))
    tests = (padded, shown, available, open_passage)
    spread_rows(_assemble, (program, order, MOST_NODES), (*tests, chosen, statuses), grain=1)
    lower, upper = np.empty((2, len(program.sizes)))
    for test in np.flatnonzero(statuses == UNSETTLED):
        fill_bounds(order, np.arange(program.items), shown[test], available[test], open_passage[test], lower, upper)
        found = highs.solve(program, lower, upper, padded[test])
        chosen[test] = found is not None and found[: program.items] > 0
    return chosen
