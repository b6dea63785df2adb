"""Numbers that would load as item parameters, but that a spreadsheet may hold for another reason."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cat_gym.bank.layouts.columns import Columns
from cat_gym.bank.layouts.titles import SPELLED_OUT
from cat_gym.checks import listed
from cat_gym.io.tables import name_key, notice, parse_number

_UNBOUNDED = ("slope", "difficulty", "intercept", "step", "tau", "par")
_MISSING_CODES = (99, 999, 9999)
_SUMMARIES: dict[str, Callable[[np.ndarray], Any]] = {
    **dict.fromkeys(("mean", "average", "avg", "m"), np.mean),
    **dict.fromkeys(("sd", "std", "stdev", "stddev", "standarddeviation"), lambda x: [x.std(), x.std(ddof=1)]),
    **dict.fromkeys(("min", "minimum"), np.min),
    **dict.fromkeys(("max", "maximum"), np.max),
    **dict.fromkeys(("sum", "total"), np.sum),
    "median": np.median,
}
_ROUNDING = 0.0101  # a summary and its items may each be printed to two decimals
_FEWEST_CLASSICAL = 5  # with fewer items, true parameters can fall in the classical ranges by chance


def check_cells(columns: Columns, names: list[str]) -> None:
    """Refuses summary rows, codes for a blank, and classical item statistics."""
    places = columns.places(*_UNBOUNDED)
    values = np.array([[parse_number(cell) for cell in columns.cells(place)] for place in places], float)
    values = values.reshape(len(places), len(names))
    columns.refuse(names, _summary_rows(names, values), "these rows summarise the items above them, so delete them")
    columns.refuse(
        names,
        np.asarray(np.isin(np.abs(values), _MISSING_CODES).any(axis=0)),
        "99, 999 and 9999 usually stand for no value, so leave such cells blank in these items",
    )
    _refuse_classical_statistics(columns)


def _summary_rows(names: list[str], values: np.ndarray) -> np.ndarray:
    """A vocabulary test may have an item called "maximum", so the numbers must agree with the name too."""
    items = len(names)
    while items > 2 and name_key(names[items - 1]) in _SUMMARIES:
        items -= 1
    found = np.zeros(len(names), bool)
    for row in range(items, len(names)):
        summarise = _SUMMARIES[name_key(names[row])]
        pairs = [(column[row], column[:items][np.isfinite(column[:items])]) for column in values]
        gaps = [np.abs(cell - summarise(above)).min() for cell, above in pairs if np.isfinite(cell) and len(above) > 1]
        found[row] = bool(gaps) and max(gaps) <= _ROUNDING
    return found


def _refuse_classical_statistics(columns: Columns) -> None:
    roles = columns.known(*_UNBOUNDED)
    if sorted(role.meaning for role in roles.values()) != ["difficulty", "slope"]:
        return
    if any(role.rank != SPELLED_OUT for role in roles.values()) or columns.places("lower", "upper"):
        return
    (place,) = columns.places("difficulty")
    shares, correlations = columns.peek(place), columns.peek(columns.places("slope")[0])
    if len(shares) >= _FEWEST_CLASSICAL and ((shares >= 0) & (shares <= 1) & (np.abs(correlations) < 1)).all():
        raise ValueError(
            f"{columns.table.source}: {columns.labels(roles)} look like classical statistics, the share of right "
            f"answers and a correlation. If they are IRT parameters, pass --columns {columns.key(place)}=difficulty"
        )


def note_doubtful_items(source: str, arguments: dict[str, Any], models: np.ndarray) -> None:
    """`arguments` are those of `ItemBank`, on the file's own scale."""
    names, intercepts = np.array(arguments["item_names"], object), arguments["intercepts"]
    tops = (~np.isnan(intercepts)).sum(axis=1)
    if tops.min() == tops.max() > 1 and (padded := intercepts[:, tops[0] - 1] == 0).any():
        notice(
            f"{source}: a last threshold of exactly 0 was read as one more category. If it only fills the row, "
            f"leave it blank in these items: {listed(names[padded], 10)}"
        )
    if len(names) > 1 and tops.max() > 1 and not intercepts[:, 0].any():
        notice(
            f"{source}: the first threshold is 0 in every item, and was read as one more category. If it stands for "
            "the lowest category, delete its column and number the others from 1"
        )
    if (guessed := np.isin(models, ("1pl", "2pl")) & (arguments["lower"] > 0)).any():
        notice(f"{source}: guessing was used, though the model says 1PL or 2PL, for {listed(names[guessed], 10)}")
