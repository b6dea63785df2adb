"""Item parameter tables with one row an item: ours, R mirt's, catR's and catsim's."""

import re
from typing import Any

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.tables import Table, is_missing, name_key, notice, parse_number

PRIOR_MEAN, PRIOR_COV = "(prior mean)", "(prior covariance)"
_NAME_TITLES = ("item", "item_name", "item_id", "name", "id", "", "unnamed: 0", "...1", "x")
_LOWER_ASYMPTOTES, _UPPER_ASYMPTOTES = ("g", "c", "guess", "guessing"), ("u", "upper")
_LOADING = re.compile(r"loadings?(?:[\s_.-]+(.+)|(\d*))", re.IGNORECASE)
_THRESHOLDS = re.compile(r"(d|b|betaj|deltaj|intercept)(\d+)")


class _Columns:
    """Hands out a table's columns, and remembers which nobody asked for."""

    def __init__(self, table: Table) -> None:
        self.table, self.unused = table, set(range(len(table.header)))

    def take(self, *names: str) -> int | None:
        column = self.table.find(*names)
        self.unused.discard(-1 if column is None else column)
        return column

    def texts(self, *names: str) -> list[str] | None:
        column = self.take(*names)
        return None if column is None else self.table.columns[column].cells()

    def numbers(self, *names: str, allow_missing: bool = True) -> np.ndarray:
        """All NaN where the table has no such column."""
        column = self.take(*names)
        return np.full(len(self.table.rows), np.nan) if column is None else self.table.numbers(column, allow_missing)


def with_catsim_header(table: Table, layout: str | None) -> Table:
    """catsim saves a, b, c, d and perhaps an exposure rate, with no header."""
    width = len(table.header)
    if width <= 5:
        named = table.header_as_data(["a", "b", "c", "d", "exposure"][:width])
        if layout == "catr" and width >= 2:
            return named
        if layout is None and width >= 4:
            lower, upper = named.numbers(2), named.numbers(3)
            if ((lower >= 0) & (lower < upper) & (upper <= 1)).all():
                return named
    raise ValueError(
        f"{table.source} has no header, so its columns could mean several things: add one, or pass "
        "--layout catr if they are a, b, c, d"
    )


def guess_layout(table: Table) -> str:
    keys = {name_key(title) for title in table.header}
    if {"lhs", "op", "rhs"} <= keys:
        return "lavaan"
    if any(_LOADING.fullmatch(title) for title in table.header):
        return "cat-gym"
    if any(re.fullmatch(r"a\d+", key) for key in keys):
        return "mirt-irt" if "b" in keys else "mirt"
    if {"a", "b"} <= keys:
        if "d" in keys and not keys & {"c", "g", "u"}:
            raise ValueError(
                f"{table.source}: column d could be catR's upper asymptote or mirt's intercept; "
                "pass --layout catr or --layout mirt"
            )
        return "mirt-irt" if keys & {"g", "u"} else "catr"
    if keys & {"a", "alphaj"} and ("d" in keys or any(_THRESHOLDS.fullmatch(key) for key in keys)):
        return "mirt"
    raise ValueError(
        f"{table.source} has no item parameters that cat-gym knows: expected loading_1… and intercept; a1… and d; "
        f"a and b; or lavaan's lhs, op, rhs and est.std. Its columns are {listed(table.header)}"
    )


def is_parameter_header(cells: list[str]) -> bool:
    keys = [name_key(cell) for cell in cells]
    return any(_LOADING.fullmatch(cell) for cell in cells) or bool({"a", "a1", "alphaj", "lhs"} & set(keys))


def read_item_rows(table: Table, layout: str) -> dict[str, Any]:
    """`ItemBank` arguments, on the file's own scale."""
    prior: dict[str, Any] = {}
    if layout == "cat-gym":
        table, prior = _split_prior(table)
    columns = _Columns(table)
    names = _item_names(columns)
    _refuse_other_models(columns, names, layout)
    factor_names = None
    if layout == "cat-gym":
        factor_names, places = _loading_columns(table)
        columns.unused -= set(places)
        loadings = np.column_stack([table.numbers(place) for place in places])
        if table.find("intercept", "intercepts") is None:
            raise ValueError(f"{table.source} has loadings but no 'intercept' column")
        intercepts = columns.numbers("intercept", "intercepts", allow_missing=False)
    else:
        loadings, intercepts = _slopes_and_intercepts(columns, names, layout)
    labels = {"groups": columns.texts("group", "content"), "texts": columns.texts("text", "item_text", "question")}
    if (columns.numbers("format_version") > 1).any():
        raise ValueError(f"{table.source} has a newer bank format than this release reads: upgrade cat-gym")
    if columns.unused:
        ignored = listed(table.header[index] or f"column {index + 1}" for index in sorted(columns.unused))
        notice(f"{table.source}: these columns were not used: {ignored}")
    return dict(
        loadings=loadings, intercepts=intercepts, item_names=names, factor_names=factor_names, **labels, **prior
    )


def _item_names(columns: _Columns) -> list[str]:
    table = columns.table
    column = columns.take(*_NAME_TITLES)
    columns.take("")  # row numbers, when there are names as well
    if column is None and not any(
        parse_number(text) is not None or is_missing(text) for text in table.columns[0].texts
    ):
        column = (
            None
            if name_key(table.header[0]) in ("group", "content", "text", "question")
            else columns.take(table.header[0])
        )
    if column is None:
        return [f"item{number + 1}" for number in range(len(table.rows))]
    names = table.columns[column].cells()
    if "" in names:
        raise table.fault(names.index(""), column, "is empty, but every item needs a name")
    if name_key(names[-1]) in ("total", "sum", "mean", "average"):
        raise table.fault(len(names) - 1, column, "looks like a summary row; delete it, or rename the item")
    return names


def _loading_columns(table: Table) -> tuple[list[str], list[int]]:
    matches = [(_LOADING.fullmatch(title), place) for place, title in enumerate(table.header)]
    found = [(match[1] or match[2] or "1", place) for match, place in matches if match]
    if not found:
        raise ValueError(f"{table.source} has no loading_1… columns, which the cat-gym layout needs")
    if all(name.isdecimal() for name, _ in found):
        found.sort(key=lambda pair: int(pair[0]))
    return [name for name, _ in found], [place for _, place in found]


def _split_prior(table: Table) -> tuple[Table, dict[str, Any]]:
    """A prior other than the standard normal is kept in rows with reserved names."""
    if (column := table.find("item")) is None:
        return table, {}
    names = table.columns[column].mapped(str.casefold, object)
    prior = {}
    for argument, name in (("prior_mean", PRIOR_MEAN), ("prior_cov", PRIOR_COV)):
        if (names == name).any():
            rows = table.select(names == name)
            values = np.column_stack([rows.numbers(place) for place in _loading_columns(table)[1]])
            prior[argument] = values.ravel() if name == PRIOR_MEAN else values
    return table.select((names != PRIOR_MEAN) & (names != PRIOR_COV)), prior


def _refuse_other_models(columns: _Columns, names: list[str], layout: str) -> None:
    table, items = columns.table, np.array(names, object)
    steps = [title for title in table.header if _THRESHOLDS.fullmatch(name_key(title))]
    counts = sum((np.isfinite(columns.numbers(title)) for title in steps), np.zeros(len(items), int))
    guessing = np.any([np.abs(columns.numbers(title)) > 1e-6 for title in _LOWER_ASYMPTOTES], axis=0)
    uppers = (*_UPPER_ASYMPTOTES, *(["d"] if layout == "catr" else []))
    capped = np.any([np.abs(columns.numbers(title) - 1) > 1e-6 for title in uppers], axis=0)
    found = {
        "are graded (they have several thresholds)": items[counts > 1],
        "have guessing (a lower asymptote above 0)": items[guessing],
        "have an upper asymptote other than 1": items[capped],
    }
    if problems := [f"these items {reason}: {listed(which, 20)}" for reason, which in found.items() if len(which)]:
        raise ValueError(f"{table.source}: cat-gym models right/wrong two-parameter items, but {'; '.join(problems)}")


def _slopes_and_intercepts(columns: _Columns, names: list[str], layout: str) -> tuple[np.ndarray, np.ndarray]:
    table, items = columns.table, np.array(names, object)
    numbered = sorted(int(key[1:]) for key in map(name_key, table.header) if re.fullmatch(r"a\d+", key))
    padded = layout == "mirt-irt" and bool(numbered)
    titles = [f"a{number}" for number in numbered] or ["a"]
    slopes = np.column_stack([columns.numbers(title, allow_missing=padded) for title in titles])
    if len(numbered) == 1:
        slopes[:, 0] = np.where(np.isnan(slopes[:, 0]), columns.numbers("a"), slopes[:, 0])
    table.refuse_items(items[np.isnan(slopes).all(axis=1)], f"these items have no slope in {listed(titles)}")
    slopes = np.nan_to_num(slopes)

    def either(first: str, second: str) -> np.ndarray:
        values = columns.numbers(first)
        return np.where(np.isnan(values), columns.numbers(second), values)

    missing = np.full(len(items), np.nan)
    given = missing if layout == "catr" else either("d", "d1")
    difficulty = missing if layout == "mirt" and table.find("b1") is None else either("b", "b1")
    several = np.count_nonzero(slopes, axis=1) > 1
    table.refuse_items(
        items[several & np.isnan(given) & np.isfinite(difficulty)],
        "a difficulty b has no single meaning with several slopes, so these items need an intercept d",
    )
    implied = np.where(several, np.nan, -slopes.sum(axis=1) * difficulty)
    table.refuse_items(
        items[np.abs(implied - given) > 0.05 * (1 + np.abs(given))],
        "b and d disagree; pass --layout mirt to use d, or --layout catr to use b",
    )
    intercepts = np.where(np.isnan(given), implied, given)
    table.refuse_items(items[np.isnan(intercepts)], "these items have no intercept d or difficulty b")
    return slopes, intercepts
