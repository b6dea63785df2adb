"""What the order of a test adds to its program: giving an item rules out others for good."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cat_gym.episode.blueprints.rules import ORDER, Rule
from cat_gym.numerics.jit import compiled, lean


class Sequencing(NamedTuple):
    """For each item or class. Giving one closes lower ranks, any other open passage, and lower places in its own."""

    rank: np.ndarray  # or −1 for an item that may come at any time
    passage: np.ndarray  # or −1
    place: np.ndarray  # within its passage
    turn: np.ndarray  # those of one turn close the same, if they are alike in leaving the open passage or not


def sequencing_of(rules: Sequence[Rule], passage: np.ndarray, blueprints_passage: np.ndarray) -> Sequencing:
    """The last order of items, and the last of passages. `passage` numbers them as the task does."""
    orders = {rule.on_passages: rule for rule in rules if rule.kind == ORDER}
    rank, place = np.full(len(passage), -1), np.zeros(len(passage), int)
    if True in orders:
        rank = np.append(orders[True].weights[0], -1).astype(int)[blueprints_passage]
    if False in orders:
        own = orders[False].weights[0].astype(int)
        varies = len({*zip(passage[passage >= 0], own[passage >= 0], strict=True)}) > len({*passage[passage >= 0]})
        if (varies or True in orders) and (passage < 0).any():
            raise ValueError(
                f"{orders[False]} is not supported: items without a passage have no place in an order that "
                f"{'varies within passages' if varies else 'follows one of passages'}"
            )
        rank, place = (rank, own) if varies else (rank.clip(0) * (own.max() + 1) + own, place)
    turn = np.unique([rank, np.where(place > 0, passage, -1), place], axis=1, return_inverse=True)[1]
    return Sequencing(rank, passage.astype(int), place, turn.ravel())


@lean
def close(order: Sequencing, given: np.ndarray, chosen: int, open_passage: int, upper: np.ndarray) -> None:
    """Lower `upper` to what was given, wherever giving `chosen` next rules out more. −1 leaves no passage."""
    rank, passage, place, _ = order
    leaves = open_passage >= 0 and passage[chosen] != open_passage
    for each in range(len(rank)):
        is_before = 0 <= rank[each] < rank[chosen] or (passage[each] == passage[chosen] and place[each] < place[chosen])
        if is_before or (leaves and passage[each] == open_passage):
            upper[each] = given[each]


@compiled
def fill_bounds(
    order: Sequencing,
    column_of: np.ndarray,
    shown: np.ndarray,
    available: np.ndarray,
    open_passage: int,
    given: np.ndarray,
    upper: np.ndarray,
) -> None:
    """How many of each column one test has, and how many it can have. A passage's column is left open."""
    rank, passage, place, _ = order
    given.fill(0)
    upper.fill(1)
    upper[: len(rank)].fill(0)
    highest = latest = -1
    for item, column in enumerate(column_of):
        upper[column] += shown[item] or available[item]
        if shown[item]:
            given[column] += 1
            highest = column if highest < 0 or rank[column] > rank[highest] else highest
            if passage[column] == open_passage and (latest < 0 or place[column] > place[latest]):
                latest = column
    for column in (highest, latest):
        if column >= 0:
            close(order, given, column, np.int64(-1), upper)  # type: ignore[arg-type]
