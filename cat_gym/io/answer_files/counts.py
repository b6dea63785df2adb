"""Tables with a row for each pattern of answers, and how many people gave it."""

import math

import numpy as np

from cat_gym.io.answer_files.cells import Cells
from cat_gym.io.answer_files.columns import is_covariate
from cat_gym.io.answer_files.responses import Responses, check_size
from cat_gym.io.tables import name_key, notice

_SURE_TITLES = {"freq", "frequency", "freqs", "frequencies", "häufigkeit", "fréquence", "frecuencia"}
COUNT_TITLES = _SURE_TITLES | {"count", "counts", "n", "obs", "observed", "nobs", "cases"}


def _could_count(cells: Cells) -> bool:
    return bool((cells.whole == cells.given).all()) and max(cells.values, default=0) > 1


def _rows_differ(columns: list[Cells]) -> bool:
    rows = np.column_stack([cells.column.codes for cells in columns])
    return len({row.tobytes() for row in rows}) == len(rows)


def _adds_up(cells: Cells, others: list[Cells]) -> bool:
    """Whether the column counts each person's right answers."""
    marks = (other.numbers[other.column.codes] == 1 for other in others if other.values <= {0, 1})
    return bool(np.all(sum(marks) == cells.numbers[cells.column.codes]))


def titled_counts(columns: list[Cells], wanted: list[int], ids: Cells | None) -> Cells | None:
    """The column that is titled as counts, if no two rows have the same pattern."""
    for cells in columns:
        title = name_key(cells.title)
        is_item = cells.place in wanted or cells.reading.top_score(cells.title) is not None
        if title not in COUNT_TITLES or is_item or not _could_count(cells):
            continue
        others = [other for other in columns if other is not cells and other.title]
        if _adds_up(cells, others):
            continue
        stands_out = max(cells.values) > max((other.top for other in others), default=0)
        if title not in _SURE_TITLES and (ids is not None or not stands_out):
            continue
        if not others or not _rows_differ(others):
            if title in _SURE_TITLES and stands_out and ids is None:
                raise _unclear(cells, "is titled like counts of people, but some patterns have two rows")
            continue
        notice(
            f"{cells.table.source}: each row was taken as a pattern, with the number of people in {cells.title!r}; "
            f"if not, pass --ignore {cells.title}"
        )
        return cells
    return None


def refuse_untitled_counts(items: list[Cells], others: list[Cells]) -> None:
    """People repeat each other: rows that list most of the possible patterns, each once, are not people."""
    rows = len(items[0].table.rows)
    if rows < 8 or len(items) > 24:
        return
    for cells in [*others[::-1], items[-1]]:
        rest = [item for item in items if item is not cells]
        if not rest or not _could_count(cells) or cells.counts_up() or max(cells.values) <= max(i.top for i in rest):
            continue
        if is_covariate(cells.title) and name_key(cells.title) not in ("weight", "total"):
            continue
        # Were they people, even uniform answers would give about rows² / (2 × patterns) pairs of equal rows.
        if rows**2 >= 8 * math.prod(max(len(item.seen), 1) for item in rest) and _rows_differ(rest):
            raise _unclear(cells, "may count people, since no two rows have the same answers")


def _unclear(cells: Cells, why: str) -> ValueError:
    return ValueError(
        f"{cells.table.source}: column {cells.title!r} {why}. Pass --count-column {cells.title} if it does count "
        f"them, or else --ignore {cells.title}"
    )


def expanded(patterns: Responses, counts: Cells) -> Responses:
    """A row for each person. The third with pattern 7 has the id 7.3."""
    table = counts.table
    numbers = table.numbers(counts.place)
    if (bad := (numbers < 0) | (numbers != np.round(numbers))).any():
        raise table.fault(int(bad.argmax()), counts.place, "is not a number of people")
    if not numbers.any():
        raise ValueError(f"{table.source}: the counts in {counts.title!r} are all 0")
    check_size(numbers.sum(), max(len(patterns.item_names), 10), table.source)  # an id costs as much as ten answers
    times = numbers.astype(np.int64)
    ids = (f"{name}.{copy + 1}" for name, count in zip(patterns.ids, times, strict=True) for copy in range(count))
    remarks = (*patterns.remarks, f"from {len(patterns):,} patterns, counted in {counts.title!r}")
    return Responses(np.repeat(patterns.values, times, axis=0), patterns.item_names, tuple(ids), remarks)
