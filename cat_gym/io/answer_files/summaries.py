"""The rows of totals and means that spreadsheets end in, told from people with such names by their values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cat_gym.io.answer_files.cells import USUAL_TOP
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.tables import Table, parse_number

_NAMES: dict[str, Callable[[np.ndarray], Any]] = {
    "total totals sum summe gesamt somme suma итого 合计 合計": np.sum,
    "mean average avg mittelwert moyenne promedio media": np.mean,
    "sd stdev stddev standarddeviation": lambda values: [values.std(), values.std(ddof=len(values) > 1)],
    "count n": len,
    "median": np.median,
    "min minimum": np.min,
    "max maximum": np.max,
}
STATISTICS = {name: statistic for names, statistic in _NAMES.items() for name in names.split()}


def judge_row(table: Table, row: int, label: str, people: int, reading: Reading) -> tuple[bool, bool]:
    """Whether a row's numbers fit the named statistic of the first `people` rows, and whether they differ from answers.

    A number that nobody could have given fits too, since totals go stale.
    """
    fits, is_new = [], False
    for title, column in zip(table.header, table.columns, strict=True):
        if (number := parse_number(column.cell(row))) is None:
            continue
        above = column.mapped(parse_number, float)[:people]
        if not len(above := above[np.isfinite(above)]):
            continue
        highest = max((reading.top_score(title) or USUAL_TOP) + 1, above.max())
        is_impossible = number > highest or (4 * number % 1 > 0 and number not in above)
        slack = 0.005 if number % 1 == 0 else 0.05
        fits.append(is_impossible or bool((np.abs(np.subtract(STATISTICS[label](above), number)) <= slack).any()))
        is_new |= fits[-1] and number not in (0, 1) and number not in above
    return bool(fits) and sum(fits) >= 0.75 * len(fits), is_new
