"""The exact mask: an item is allowed when some valid test has those given, and can give this one next.

Items that no rule tells apart are one column. Most columns are vouched for by a few complete tests that a local search
finds. The simplex method settles the rest, and HiGHS any that it gives up on.
"""

from typing import Any

import numpy as np

from cat_gym.episode.blueprints import highs
from cat_gym.episode.blueprints.program import Program
from cat_gym.episode.blueprints.sequence import Sequencing, close, fill_bounds
from cat_gym.episode.blueprints.simplex import (
    DISPROVED,
    IMPOSSIBLE,
    PROOF_MARGIN,
    SOLVED,
    UNSETTLED,
    branch,
    least_of_proof,
    tableau_of,
)
from cat_gym.episode.blueprints.witnesses import repair, tighten, vouch
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.threads import spread_rows

MOST_NODES = 300
_MOVES, _FIRST_MOVES, _TRIES = 60, 300, 2
_REMEMBERED = 4_096


@compiled
def _settle(
    program: Program,
    passage_rows: np.ndarray,
    given: np.ndarray,
    upper: np.ndarray,
    doubts: np.ndarray,
    counts: np.ndarray,
    most_nodes: int,
    verdicts: np.ndarray,
) -> None:
    """The verdict on one more of each of `doubts`, which all leave the same `upper`. `counts` is a first guess."""
    lower, switch, count = given.copy(), program.switch, 0
    if not tighten(program, lower, upper):
        return
    is_allowed, is_wanted = np.zeros(len(given), np.bool_), np.zeros(len(given), np.bool_)
    for column in doubts:
        doubts[count], count = column, count + (upper[column] > given[column])
    lp, place = tableau_of(program, lower, lower, lower), np.empty(len(given), np.int64)  # built only if it is needed
    raised, trial, solution = lower.copy(), counts.copy(), np.empty(len(given))
    has_table = has_solution = False
    while count:
        is_wanted.fill(False)
        for column in doubts[:count]:
            is_wanted[column] = is_wanted[switch[column] if switch[column] >= 0 else column] = True
        chosen = doubts[np.random.randint(count)]
        # The first question is whether there is any test at all.
        asked = (chosen, switch[chosen]) if has_solution else (np.int64(-1), np.int64(-1))
        for column in range(len(given)):
            raised[column] = max(lower[column], given[column] + 1 if column in asked else 0)
        status = UNSETTLED
        for _ in range(_TRIES * (most_nodes > 0)):
            for column in range(len(given)):
                trial[column] = counts[column]
            if repair(program, passage_rows, raised, upper, is_wanted, trial, _MOVES if has_solution else _FIRST_MOVES):
                status = SOLVED
                break
        if status != SOLVED:
            if not has_table:
                lp, has_table = tableau_of(program, lower, upper, np.random.random(len(given))), True
                place.fill(-1)
                for k, column in enumerate(lp.columns):
                    place[column] = k
            for k, column in enumerate(lp.columns):
                lp.low[k] = raised[column] - lower[column]
            status = branch(lp, solution, np.inf, most_nodes)
            lp.low[: len(lp.columns)].fill(0)
            for column in range(len(given)):
                trial[column] = lower[column] + (solution[place[column]] if place[column] >= 0 else 0)
        if status == SOLVED:
            for column in range(len(given)):
                counts[column] = trial[column]
            count, has_solution = vouch(program, given, counts, doubts[:count], is_allowed), True
            continue
        left, room = 0, PROOF_MARGIN - least_of_proof(lp) if status == DISPROVED else np.inf
        for column in doubts[:count]:
            used = 0.0  # the same proof rules out each column that needs more room than it leaves
            for each in (column, switch[column]):
                if status == DISPROVED and each >= 0 and place[each] >= 0 and lower[each] == given[each]:
                    used += lp.proof[place[each]] * (lp.proof[place[each]] > 0)
            if column == chosen or not has_solution or used > room:
                verdicts[column] = UNSETTLED if status == UNSETTLED else IMPOSSIBLE
            else:
                doubts[left], left = column, left + 1
        count = left
    for column in np.flatnonzero(is_allowed):
        verdicts[column] = SOLVED


@compiled
def _judge(
    program: Program,
    passage_rows: np.ndarray,
    order: Sequencing,
    column_of: np.ndarray,
    most_nodes: int,
    shown: np.ndarray,
    available: np.ndarray,
    open_passages: np.ndarray,
    verdicts: np.ndarray,
) -> None:
    size = len(program.sizes)
    given, upper, counts, doubts = np.empty(size), np.empty(size), np.zeros(size), np.empty(size, np.int64)
    for test, open_passage in enumerate(open_passages):
        fill_bounds(order, column_of, shown[test], available[test], open_passage, given, upper)
        turns = 2 * order.turn + (order.passage == open_passage) * (open_passage >= 0)
        for first in range(program.items):
            turn, count = turns[first], 0
            if turn < 0 or upper[first] == given[first]:
                continue
            for column in range(first, program.items):
                if turns[column] == turn:
                    doubts[count], count, turns[column] = column, count + 1, -1
            left = upper.copy()
            close(order, given, first, open_passage, left)
            _settle(program, passage_rows, given, left, doubts[:count], counts, most_nodes, verdicts[test])


class ExactMask:
    """A function of the states that it is given. It remembers the latest, since an agent asks after the env has."""

    def __init__(self, program: Program, order: Sequencing) -> None:
        marks = np.vstack([program.matrix[:, : program.items], *order])
        _, firsts, column_of, sizes = np.unique(marks, True, True, True, axis=1)
        self._program, self._column_of = program.merged(firsts, sizes), column_of.ravel()
        self._order = Sequencing._make(part[firsts] for part in order)
        self._passage_rows = np.flatnonzero(~program.matrix[:, : program.items].any(axis=1))
        self._known: dict[bytes, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def __call__(self, shown: np.ndarray, available: np.ndarray, open_passage: np.ndarray) -> np.ndarray:
        """(tests, items). `available` leaves out the passages that a test has left."""
        packed = np.packbits(np.hstack([shown, available]), axis=1)
        keys = list(map(bytes, np.hstack([packed, open_passage[:, None].view(np.uint8)])))
        found: list[Any] = list(map(self._known.get, keys))
        new = {key: test for test, key in enumerate(keys) if found[test] is None}
        if new:
            tests = list(new.values())
            fresh = dict(zip(new, self._allowed(shown[tests], available[tests], open_passage[tests]), strict=True))
            self._known = fresh if len(self._known) > _REMEMBERED else self._known
            self._known.update(fresh)
            found = [fresh[key] if row is None else row for key, row in zip(keys, found, strict=True)]
        return available & np.reshape(found, (len(keys), self._program.items)).astype(bool)[:, self._column_of]

    def _allowed(self, shown: np.ndarray, available: np.ndarray, open_passage: np.ndarray) -> np.ndarray:
        program, verdicts = self._program, np.full((len(shown), self._program.items), IMPOSSIBLE, np.int8)
        fixed = (program, self._passage_rows, self._order, self._column_of, MOST_NODES)
        spread_rows(_judge, fixed, (shown, available, open_passage, verdicts), grain=1)
        given, upper = np.empty((2, len(program.sizes)))
        for test, column in np.argwhere(verdicts == UNSETTLED).tolist():
            fill_bounds(self._order, self._column_of, shown[test], available[test], open_passage[test], given, upper)
            close(self._order, given, column, open_passage[test], upper)
            given[column] += 1
            verdicts[test, column] = IMPOSSIBLE if highs.solve(program, given, upper) is None else SOLVED
        return verdicts == SOLVED
