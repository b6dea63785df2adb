"""The program under HiGHS: the last word wherever the compiled search gives up, and the finder of conflicts."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from cat_gym.episode.blueprints.program import Program

Entry = TypeVar("Entry")
MOST_SECONDS = 30.0  # for one solve
_SHARPENING = 1e3  # brings HiGHS's tolerance of 1e-6 down to ours
_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE = 0, 1, 2


def solve(
    program: Program, lower: np.ndarray, upper: np.ndarray, values: np.ndarray | None = None, is_whole: bool = True
) -> np.ndarray | None:
    """A solution within the bounds, with the greatest total of `values` if those are given. None if there is none."""
    from scipy import optimize, sparse

    if (lower > upper).any() or (program.low > program.high).any():
        return None
    count, tied = len(lower), np.flatnonzero(program.switch >= 0)
    columns = sparse.eye_array(count, format="csr")
    links = columns[tied] - columns[program.switch[tied]].multiply(program.sizes[tied, None])
    scale = np.where((program.matrix % 1).any(axis=1), _SHARPENING, 1)
    rows = [(sparse.csr_array(program.matrix * scale[:, None]), program.low * scale, program.high * scale)]
    rows += [(links, -np.inf, 0)] * bool(len(tied))
    # HiGHS's presolve now and then turns an impossible program into an error, or into a solution that breaks a row.
    for presolve in (True, False):
        result = optimize.milp(
            np.zeros(count) if values is None else -values,
            integrality=np.full(count, int(is_whole)),
            bounds=optimize.Bounds(lower, upper),
            constraints=[optimize.LinearConstraint(*each) for each in rows],
            options={"time_limit": MOST_SECONDS, "presolve": presolve},
        )
        if result.status == _INFEASIBLE:
            return None
        if result.status == _OUT_OF_TIME:
            raise TimeoutError(
                "the blueprint is too hard: one question about it was not settled within the limit of "
                f"{MOST_SECONDS:g} seconds. Widen a narrow Sum or Average"
            )
        if result.status == _OPTIMAL and (not is_whole or program.holds(result.x.round())):
            return result.x.round() if is_whole else result.x
    raise ValueError(
        "HiGHS gave no sound answer about the blueprint. Widen a narrow Sum or Average, or round its column"
    )


def conflict(entries: Sequence[Entry], is_possible: Callable[[list[Entry]], bool]) -> list[Entry]:
    """Of entries that are impossible together, some that still are, and would not be without any one of them."""
    kept, size = list(entries), len(entries)
    while size > 1:
        start, size = 0, -(-size // 2)
        while start < len(kept):
            fewer = kept[:start] + kept[start + size :]
            kept, start = (kept, start + size) if is_possible(fewer) else (fewer, start)
    return kept
