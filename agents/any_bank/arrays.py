"""The arrays that the planner's kernels read and fill.

Costs are in mean item prices. A *lack* is the log of a variance over the threshold. Everything is seen from the two
factors in *focus*, the least precise targets, each scaled by its posterior deviation and turned to have a positive
mean. Five *scenarios* stand for where those may turn out to be: at the mean, and out along each diagonal. A *group* is
a passage, or an item that has none.
"""

from typing import NamedTuple

import numpy as np

ITEM_COLUMNS, GROUP_COLUMNS, STATE_COLUMNS = 24, 32, 40
SCENARIOS = 5
INTERCEPT, LOWER, UPPER, OWN_PRICE, TEXT_PRICE = range(5)  # the columns of `Tests.numbers`
CHANCE, PRICE, FINISH = range(3)  # those of `Described.outlook`. The last has two: after a wrong answer, and a right


class Tests(NamedTuple):
    """Where a search starts. Every array has a row for each test."""

    loadings: np.ndarray  # (tests, items, factors)
    numbers: np.ndarray  # (tests, items, 5)
    passage: np.ndarray  # (tests, items)
    order: np.ndarray  # (tests, items): the items, with each passage's together
    mask: np.ndarray
    open_passage: np.ndarray
    limits: np.ndarray  # (tests, 3): the threshold, the cost that a failure would add, and the steps left
    variance: np.ndarray  # (tests, factors): the env's, which the points' is scaled to agree with
    points: np.ndarray  # (tests, factors, size)
    weights: np.ndarray


class Described(NamedTuple):
    """States that imagined answers lead to."""

    items: np.ndarray  # (all items on offer, ITEM_COLUMNS), state by state and group by group
    item_numbers: np.ndarray
    outlook: np.ndarray  # (all items on offer, 4)
    groups: np.ndarray  # (all groups, GROUP_COLUMNS)
    group_sizes: np.ndarray  # in items
    states: np.ndarray  # (states, STATE_COLUMNS)
    state_sizes: np.ndarray  # in groups; 0 where the test is over
    bounds: np.ndarray  # (states, 2): the cost that a failure would add, and a rough plan's share of it as a logit


class Work(NamedTuple):
    """Of the one state that is being described."""

    chances: np.ndarray  # (items, size): of a right answer, at each point
    weights: np.ndarray  # (size,)
    deviations: np.ndarray  # (2 × factors, size): each factor's, times the weights; then their squares likewise
    mean: np.ndarray
    cov: np.ndarray
    lacks: np.ndarray  # (factors,)
    falls: np.ndarray  # (factors + 1, 2): in each log variance, after a wrong and a right answer to one item
    mask: np.ndarray
    information: np.ndarray  # (SCENARIOS, groups, 3): the upper triangle of each group's, about the focus
    prices: np.ndarray  # (groups,)


class Focus(NamedTuple):
    one: int
    two: int  # the number of factors, if the bank has no second
    lack_one: np.float32
    lack_two: np.float32
    per_one: np.float32  # the sign over the deviation
    per_two: np.float32
    correlation: np.float32
    lacking: np.float32  # the lacks above 0, summed over all targets
