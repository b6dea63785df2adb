"""Quick ways to settle a question about a program. What they find is certain, but a failed search proves nothing."""

import numpy as np

from cat_gym.episode.blueprints.program import TOLERANCE, Program
from cat_gym.episode.blueprints.simplex import fill_reach
from cat_gym.numerics.jit import compiled, inlined, spliced

_MOST_PASSES = 8
_MARGIN = 1e-6


@compiled
def tighten(program: Program, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Narrow the bounds to what each row alone leaves. False if one of them cannot be met."""
    _, low, high, _, switch, _, starts, rows, weights = program
    least, most = np.empty(len(low)), np.empty(len(low))
    for _ in range(_MOST_PASSES):
        fill_reach(program, lower, upper, least, most)
        for row in range(len(low)):
            if max(least[row], low[row]) > min(most[row], high[row]) + 2 * TOLERANCE:
                return False
        is_settled = True
        for column in range(len(lower)):
            if upper[column] == lower[column]:
                if upper[column] and switch[column] >= 0 and not lower[switch[column]]:
                    lower[switch[column]], is_settled = 1, False
                continue
            span = upper[column] - lower[column]
            rise, fall = span, span
            for entry in range(starts[column], starts[column + 1]):
                row, size = rows[entry], abs(weights[entry])
                rooms = high[row] - least[row] + _MARGIN, most[row] - low[row] + _MARGIN
                above, below = rooms if weights[entry] > 0 else (rooms[1], rooms[0])
                rise = np.floor(above / size) if above < rise * size else rise
                fall = np.floor(below / size) if below < fall * size else fall
            rise *= switch[column] < 0 or upper[switch[column]] > 0
            if rise < span or fall < span:
                lower[column], upper[column], is_settled = upper[column] - fall, lower[column] + rise, False
                if lower[column] > upper[column]:
                    return False
        if is_settled:
            break
    for column in range(len(lower)):
        if switch[column] >= 0:
            lower[switch[column]] = max(lower[switch[column]], min(lower[column], 1))
            upper[column] *= upper[switch[column]]
            if lower[switch[column]] > upper[switch[column]]:
                return False
    return True


@inlined
def _beyond(total: float, low: float, high: float) -> float:
    return max(low - total - TOLERANCE, total - high - TOLERANCE, 0.0)


@spliced
def _add(
    starts: np.ndarray, rows: np.ndarray, weights: np.ndarray, column: int, times: float, totals: np.ndarray
) -> None:
    for entry in range(starts[column], starts[column + 1]):
        totals[rows[entry]] += times * weights[entry]


@compiled
def _totals(program: Program, counts: np.ndarray) -> np.ndarray:
    totals, (starts, rows, weights) = np.zeros(len(program.low)), program[6:]
    for column, count in enumerate(counts):
        if count:
            _add(starts, rows, weights, column, count, totals)
    return totals


@compiled
def _descend(
    program: Program,
    lower: np.ndarray,
    upper: np.ndarray,
    movable: np.ndarray,
    heeded: np.ndarray,
    is_wanted: np.ndarray,
    counts: np.ndarray,
    moves: int,
) -> bool:
    """Mend a broken row at a time with the least harmful step of one column. A row that stays broken gains weight."""
    matrix, low, high, _, _, _, starts, rows, weights = program
    totals, urgency = _totals(program, counts), np.zeros(len(low))
    taste, moved_at = np.empty(len(movable)), np.zeros(len(movable), np.int64)
    for row in heeded:
        urgency[row] = 1
    for place, column in enumerate(movable):
        taste[place] = 0.3 * (np.random.random() + is_wanted[column])
    for move in range(1, moves + 1):
        row, first = -1, np.random.randint(len(heeded) + 1)
        for offset in range(len(heeded)):
            each = heeded[first + offset - len(heeded)]
            if _beyond(totals[each], low[each], high[each]):
                row = each
                break
        if row < 0:
            return True
        best, least, best_step, way = -1, np.inf, 0.0, 1.0 if totals[row] < low[row] else -1.0
        for place, column in enumerate(movable):
            if matrix[row, column] == 0 or moved_at[place] > move:
                continue
            step = way if matrix[row, column] > 0 else -way
            if not lower[column] <= counts[column] + step <= upper[column]:
                continue
            harm = -step * taste[place]
            for entry in range(starts[column], starts[column + 1]):
                other, total = rows[entry], totals[rows[entry]]
                after = _beyond(total + step * weights[entry], low[other], high[other])
                harm += urgency[other] * (after - _beyond(total, low[other], high[other]))
            if harm < least:
                best, least, best_step = place, harm, step
        urgency[row] += least > -0.5
        if best >= 0:
            counts[movable[best]], moved_at[best] = counts[movable[best]] + best_step, move + 3
            _add(starts, rows, weights, movable[best], best_step, totals)
    return False


@compiled
def repair(
    program: Program,
    passage_rows: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    is_wanted: np.ndarray,
    counts: np.ndarray,
    moves: int,
) -> bool:
    """Turn `counts` into a solution within the bounds: its passages first, by the rows that are about them alone."""
    switch, movable, count = program.switch, np.empty(len(counts), np.int64), 0
    for column in range(len(counts)):
        counts[column] = min(max(counts[column], lower[column]), upper[column])
    passages = np.arange(program.items, len(counts))
    if len(passages) and not _descend(program, lower, upper, passages, passage_rows, is_wanted, counts, moves):
        return False
    for column in range(program.items):
        if switch[column] >= 0 and not counts[switch[column]]:
            counts[column] = 0  # `tighten` has chosen the passage of any that is needed
        elif upper[column] > lower[column]:
            movable[count], count = column, count + 1
    return _descend(program, lower, upper, movable[:count], np.arange(len(program.low)), is_wanted, counts, moves)


@compiled
def vouch(program: Program, given: np.ndarray, counts: np.ndarray, doubts: np.ndarray, is_allowed: np.ndarray) -> int:
    """Allow the `doubts` of which the solution has one more, or can after one exchange.

    Returns how many are left, which are moved to the front.
    """
    matrix, low, high, _, switch, items, starts, rows, weights = program
    totals, broken, near, count = _totals(program, counts), np.empty(len(low), np.int64), np.empty_like(doubts), 0
    for column in doubts:
        is_allowed[column] = counts[column] > given[column]
        if not is_allowed[column] and (switch[column] < 0 or counts[switch[column]]):
            near[count], count = column, count + 1
    for leaving in range(items):
        if counts[leaving] <= given[leaving] or not count:
            continue
        faults, left = 0, 0
        _add(starts, rows, weights, leaving, -1.0, totals)
        for row in rows[starts[leaving] : starts[leaving + 1]]:
            broken[faults] = row
            faults += _beyond(totals[row], low[row], high[row]) > 0
        for column in near[:count]:
            fits = True
            for fault in range(faults):
                fits &= matrix[broken[fault], column] != 0
            for entry in range(starts[column], starts[column + 1] * fits):
                fits &= not _beyond(totals[rows[entry]] + weights[entry], low[rows[entry]], high[rows[entry]])
            is_allowed[column], near[left], left = fits, column, left + (not fits)
        count = left
        _add(starts, rows, weights, leaving, 1.0, totals)
    count = 0
    for column in doubts:
        doubts[count], count = column, count + (not is_allowed[column])
    return count
