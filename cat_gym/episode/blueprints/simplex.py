"""A small integer solver for kernels: the dual simplex method on a dense table, and depth-first branching.

Every variable and every row's total has finite bounds, so any basis is a valid start after the bounds have changed.
Rounding can make it give up, but not err: solutions and proofs of infeasibility are checked on the original rows.
"""

from typing import NamedTuple

import numpy as np

from cat_gym.episode.blueprints.program import TOLERANCE, Program
from cat_gym.numerics.jit import compiled, lean, spliced

IMPOSSIBLE, SOLVED, UNSETTLED, DISPROVED = range(4)  # the last is impossible by the one proof in `proof`
PROOF_MARGIN = 1e-6
_FEASIBLE, _PIVOT, _WHOLE = 1e-8, 1e-7, 1e-6
_MOST_PIVOTS = 2_000


class Tableau(NamedTuple):
    """The n free columns of a program, counted from their lower bounds. Variables past n are the m rows' totals."""

    columns: np.ndarray  # (n,) in the program
    passages: int  # the first that is a passage's
    matrix: np.ndarray  # (m + 1, n): the rows that can still bind, then the costs
    table: np.ndarray  # (m + 1, n): each basic variable, then the cost, in terms of the nonbasic ones
    norms: np.ndarray  # (m,): of the table's rows, squared
    basic: np.ndarray
    nonbasic: np.ndarray
    value: np.ndarray  # (n + m,)
    low: np.ndarray
    high: np.ndarray
    proof: np.ndarray  # (n + 1,): weights w and a constant c, such that w · z + c ≤ 0 for every solution z


@lean
def fill_reach(program: Program, lower: np.ndarray, upper: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    """The least and the most that each row's total can be within the bounds."""
    starts, rows, weights = program.starts, program.rows, program.weights
    least.fill(0)
    most.fill(0)
    for column in range(len(lower)):
        if upper[column] > 0:
            for entry in range(starts[column], starts[column + 1]):
                one, other = weights[entry] * lower[column], weights[entry] * upper[column]
                least[rows[entry]] += min(one, other)
                most[rows[entry]] += max(one, other)


@compiled
def tableau_of(program: Program, lower: np.ndarray, upper: np.ndarray, costs: np.ndarray) -> Tableau:
    starts, rows, weights, switch = program.starts, program.rows, program.weights, program.switch
    least, most, fixed = np.empty(len(program.low)), np.empty(len(program.low)), np.zeros(len(program.low))
    fill_reach(program, lower, upper, least, most)
    place, columns = np.empty(len(lower), np.int64), np.empty(len(lower), np.int64)
    n = m = links = passages = 0
    for column in range(len(lower)):
        place[column] = -1
        if upper[column] > lower[column]:
            place[column], columns[n], n = n, column, n + 1
            passages += column < program.items
            links += switch[column] >= 0 and upper[switch[column]] > lower[switch[column]]
        for entry in range(starts[column], starts[column + 1] if lower[column] else 0):
            fixed[rows[entry]] += weights[entry] * lower[column]
    row_place = np.empty(len(least), np.int64)
    low, high = np.zeros(n + len(least) + links), np.zeros(n + len(least) + links)
    for row in range(len(least)):
        row_place[row] = -1
        if least[row] < program.low[row] - TOLERANCE or most[row] > program.high[row] + TOLERANCE:
            low[n + m], high[n + m] = max(program.low[row], least[row]), min(program.high[row], most[row])
            low[n + m], high[n + m], row_place[row], m = low[n + m] - fixed[row], high[n + m] - fixed[row], m, m + 1
    matrix = np.zeros((m + links + 1, n))
    for k in range(n):
        column = columns[k]
        high[k], matrix[-1, k] = upper[column] - lower[column], costs[column]
        for entry in range(starts[column], starts[column + 1]):
            if row_place[rows[entry]] >= 0:
                matrix[row_place[rows[entry]], k] = weights[entry]
        if switch[column] >= 0 and place[switch[column]] >= 0:
            matrix[m, k], matrix[m, place[switch[column]]], low[n + m], m = 1, -high[k], -high[k], m + 1
    indices = np.empty(m, np.int64), np.empty(n, np.int64)
    bounds = np.empty(n + m), low[: n + m], high[: n + m]
    found = Tableau(
        columns[:n], passages, matrix, np.empty_like(matrix), np.empty(m), *indices, *bounds, np.empty(n + 1)
    )
    _restart(found)
    return found


@lean
def _restart(lp: Tableau) -> None:
    matrix, table, n = lp.matrix, lp.table, len(lp.columns)
    lp.value.fill(0)
    for k in range(n):
        lp.nonbasic[k] = k
    for row in range(len(matrix)):
        norm = 1.0
        for k in range(n):
            table[row, k] = matrix[row, k]
            norm += matrix[row, k] ** 2
        if row < len(lp.basic):
            lp.basic[row], lp.norms[row] = n + row, norm


@spliced
def _move(table: np.ndarray, basic: np.ndarray, value: np.ndarray, k: int, variable: int, target: float) -> None:
    """Of the nonbasic variable in column k."""
    step = target - value[variable]
    if step != 0:
        value[variable] = target
        for row in range(len(basic)):
            value[basic[row]] += table[row, k] * step


@compiled
def _pivot(table: np.ndarray, norms: np.ndarray, leaving: int, entering: int) -> None:
    n, inverse, norm = np.uint64(table.shape[1]), 1 / table[leaving, entering], 1.0
    line = table[leaving].copy()  # so that the compiler knows it apart from the other rows
    line[entering] = -1
    for k in range(n):
        line[k] *= -inverse
        table[leaving, k] = line[k]
        norm += line[k] * line[k]
    norms[leaving] = norm
    for row in range(len(table)):
        factor = table[row, entering]
        if row == leaving or factor == 0:
            continue
        table[row, entering], norm = 0, 1.0
        if abs(factor) > 1e-11:
            for k in range(n):
                table[row, k] += factor * line[k]
                norm += table[row, k] * table[row, k]
            if row < len(norms):
                norms[row] = norm


@lean
def _proves(lp: Tableau, row: int, way: float) -> bool:
    """Whether the combination of the original rows that this row of the table stands for cannot be met."""
    matrix, table, proof, low, high, n = lp.matrix, lp.table, lp.proof, lp.low, lp.high, len(lp.columns)
    proof.fill(0)
    for k in range(n + 1):
        variable, weight = (lp.nonbasic[k], way * table[row, k]) if k < n else (lp.basic[row], -way)
        if variable >= n and abs(weight) > 1e-10:
            proof[n] -= weight * (high[variable] if weight > 0 else low[variable]) + abs(weight) * TOLERANCE
            for j in range(n):
                proof[j] += weight * matrix[variable - n, j]
    return least_of_proof(lp) > PROOF_MARGIN


@lean
def least_of_proof(lp: Tableau) -> float:
    proof, low, high = lp.proof, lp.low, lp.high
    least = proof[-1]
    for k in range(len(proof) - 1):
        least += proof[k] * (low[k] if proof[k] > 0 else high[k])
    return least


@lean
def _cost(lp: Tableau) -> float:
    costs, value, total = lp.matrix[-1], lp.value, 0.0
    for k in range(np.uint64(len(costs))):
        total += costs[k] * value[k]
    return total


@compiled
def relax(lp: Tableau, cutoff: float) -> int:
    """Solve without wholeness. It is `IMPOSSIBLE` once the cost cannot get below `cutoff`."""
    table, norms, basic, nonbasic, value, low, high = lp[3:10]
    m, n = len(basic), len(nonbasic)
    candidates, ratios = np.empty(n, np.int64), np.empty(n)
    for k, variable in enumerate(nonbasic):
        is_high = table[m, k] < -1e-10 or (table[m, k] <= 1e-10 and value[variable] >= high[variable])
        _move(table, basic, value, k, variable, high[variable] if is_high else low[variable])
    for _ in range(_MOST_PIVOTS):
        if cutoff < np.inf and _cost(lp) >= cutoff:
            return IMPOSSIBLE
        row, steepest, excess = -1, 0.0, 0.0
        for each, variable in enumerate(basic):
            beyond = max(low[variable] - value[variable], value[variable] - high[variable])
            if beyond > _FEASIBLE and beyond * beyond > steepest * norms[each]:
                row, steepest, excess = each, beyond * beyond / norms[each], beyond
        if row < 0:
            return SOLVED
        leaving, count = basic[row], 0
        way, target = (1.0, low[leaving]) if value[leaving] < low[leaving] else (-1.0, high[leaving])
        for k, variable in enumerate(nonbasic):
            slope = way * table[row, k]
            if abs(slope) > _PIVOT and (
                value[variable] < high[variable] if slope > 0 else value[variable] > low[variable]
            ):
                candidates[count], ratios[count], count = k, (abs(table[m, k]) + 1e-10) / abs(slope), count + 1
        # The cheapest candidates cross to their other bound, until one can make up the rest.
        crossed, entering = 0, -1
        while crossed < count and entering < 0:
            best = crossed + ratios[crossed:count].argmin()
            k, candidates[best], ratios[best] = candidates[best], candidates[crossed], ratios[crossed]
            excess -= abs(table[row, k]) * (high[nonbasic[k]] - low[nonbasic[k]])
            candidates[crossed], entering, crossed = k, k if excess <= _FEASIBLE else -1, crossed + 1
        if entering < 0:
            return DISPROVED if _proves(lp, row, way) else UNSETTLED
        for k in candidates[: crossed - 1]:
            variable = nonbasic[k]
            _move(
                table, basic, value, k, variable, high[variable] if value[variable] < high[variable] else low[variable]
            )
        variable = nonbasic[entering]
        _move(
            table, basic, value, entering, variable, value[variable] + (target - value[leaving]) / table[row, entering]
        )
        _pivot(table, norms, row, entering)
        value[leaving], basic[row], nonbasic[entering] = target, variable, leaving
    return UNSETTLED


@compiled
def _takes_solution(lp: Tableau, solution: np.ndarray) -> bool:
    matrix, low, high, n = lp.matrix, lp.low, lp.high, len(lp.columns)
    totals = np.zeros(len(lp.value))
    for k in range(n):
        totals[k] = np.rint(lp.value[k])
        for row in range(len(lp.basic) if totals[k] else 0):
            totals[n + row] += matrix[row, k] * totals[k]
    for variable, total in enumerate(totals):
        if not low[variable] - TOLERANCE <= total <= high[variable] + TOLERANCE:
            return False
    for k in range(n):
        solution[k] = totals[k]
    return True


@compiled
def branch(lp: Tableau, solution: np.ndarray, gap: float, most_nodes: int) -> int:
    """Fill `solution` (n,) with one whose cost is within `gap` of the least. With an infinite gap, any will do."""
    table, basic, nonbasic, value, low, high = lp.table, lp.basic, lp.nonbasic, lp.value, lp.low, lp.high
    n, depth, cutoff, status = len(nonbasic), 0, np.inf, UNSETTLED
    # What to undo: a variable, its bounds, and the upper bound of a branch that is still to try, or −1.
    changes = np.empty((n + most_nodes, 4), np.int64)
    for node in range(most_nodes):
        found, chosen, urgency = relax(lp, cutoff), -1, 0.0
        if found == UNSETTLED or (found == DISPROVED and node == 0):
            status = found
            break
        for variable in basic[: len(basic) * (found == SOLVED)]:
            share = value[variable] % 1
            if variable < n and _WHOLE < share < 1 - _WHOLE and share + (variable >= lp.passages) > urgency:
                chosen, urgency = variable, share + (variable >= lp.passages)
        if chosen >= 0:
            room = cutoff - _cost(lp)
            for k, variable in enumerate(nonbasic):
                if variable < n and low[variable] < high[variable] and abs(table[-1, k]) >= room:
                    _note(changes, depth, variable, low[variable], high[variable], -1.0)
                    low[variable], high[variable], depth = value[variable], value[variable], depth + 1
            _note(changes, depth, chosen, low[chosen], high[chosen], np.floor(value[chosen]))
            low[chosen], depth = np.floor(value[chosen]) + 1, depth + 1
            continue
        if found == SOLVED:
            if not _takes_solution(lp, solution):
                break
            cutoff = _cost(lp) - gap
        while depth and (changes[depth - 1, 3] < 0 or gap == np.inf > cutoff):
            depth -= 1
            low[changes[depth, 0]], high[changes[depth, 0]] = changes[depth, 1], changes[depth, 2]
        if not depth:
            return SOLVED if cutoff < np.inf else IMPOSSIBLE
        chosen = changes[depth - 1, 0]
        low[chosen], high[chosen], changes[depth - 1, 3] = changes[depth - 1, 1], changes[depth - 1, 3], -1
    for change in changes[:depth][::-1]:
        low[change[0]], high[change[0]] = change[1], change[2]
    if status == UNSETTLED:
        _restart(lp)
    return status


@spliced
def _note(changes: np.ndarray, depth: int, variable: int, low: float, high: float, other: float) -> None:
    changes[depth, 0], changes[depth, 1], changes[depth, 2], changes[depth, 3] = variable, low, high, other
