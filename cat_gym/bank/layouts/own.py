"""cat-gym's own table, in and out. Its numbers are `ItemBank`'s, on the probit scale whatever the link."""

from typing import Any

import numpy as np

from cat_gym.bank.item_bank import ItemBank
from cat_gym.bank.layouts.columns import Columns
from cat_gym.bank.layouts.kinds import settle_kinds, top_scores
from cat_gym.bank.layouts.slopes import thresholds
from cat_gym.bank.layouts.wording import wording_columns
from cat_gym.io.storage import PathLike, write_csv

PRIOR_MEAN, PRIOR_COV = "(prior mean)", "(prior covariance)"


def write_table(bank: ItemBank, path: PathLike) -> None:
    factors = list(bank.factor_names)
    if all(map(str.isdecimal, factors)) and factors != sorted(factors, key=int):
        raise ValueError("a CSV's numbered factors are read in rising order: rename them, or save to a .npz file")
    cells: dict[str, Any] = {"item": bank.item_names, **parameter_columns(bank)}
    cells |= {title: values for title, values in (("group", bank.groups), ("text", bank.texts)) if values is not None}
    cells |= wording_columns(bank)
    if bank.format_version > 1:
        cells |= {"link": [bank.link] * bank.n_items, "format_version": [2] * bank.n_items}
    rows = [list(row) for row in zip(*cells.values(), strict=True)]
    blanks = [""] * (len(cells) - 1 - bank.n_factors)
    if bank.prior_mean.any():
        rows.append([PRIOR_MEAN, *bank.prior_mean.tolist(), *blanks])
    if not np.array_equal(bank.prior_cov, np.eye(bank.n_factors)):
        rows += [[PRIOR_COV, *row, *blanks] for row in bank.prior_cov.tolist()]
    write_csv(path, list(cells), rows)


def parameter_columns(bank: ItemBank) -> dict[str, list[Any]]:
    """The columns that this bank needs, by title.

    Version 1's reader passes over `intercept.2` and `lower_asymptote`, so it gets as far as asking for an upgrade.
    """
    cells = {f"loading_{name}": bank.loadings[:, factor].tolist() for factor, name in enumerate(bank.factor_names)}
    for step, values in enumerate(bank.intercepts.reshape(bank.n_items, -1).T.tolist(), 1):
        cells["intercept" if step == 1 else f"intercept.{step}"] = ["" if np.isnan(each) else each for each in values]
    if bank.lower.any():
        cells["lower_asymptote"] = bank.lower.tolist()
    if (bank.upper < 1).any():
        cells["upper_asymptote"] = bank.upper.tolist()
    if set(bank.kinds) != {"binary"}:
        cells["kind"] = list(bank.kinds)
    return cells


def take_prior(columns: Columns) -> dict[str, Any]:
    """Take out the rows with reserved names, which hold a prior other than the standard normal."""
    table = columns.table
    if (column := table.find("item")) is None:
        return {}
    names = table.columns[column].mapped(lambda text: " ".join(text.casefold().split()), object)
    prior = {}
    for argument, name in (("prior_mean", PRIOR_MEAN), ("prior_cov", PRIOR_COV)):
        if (names == name).any():
            rows = table.select(names == name)
            values = np.column_stack([rows.numbers(place) for place in _factors(columns)])
            prior[argument] = values.ravel() if name == PRIOR_MEAN else values
    columns.table = table.select((names != PRIOR_MEAN) & (names != PRIOR_COV))
    if not len(columns.table.rows):
        raise ValueError(f"{table.source} has a prior but no items")
    return prior


def read_loadings(columns: Columns, names: list[str], models: np.ndarray, item_model: str | None) -> dict[str, Any]:
    factors = _factors(columns)
    columns.unused -= set(factors)
    loadings = np.column_stack([columns.table.numbers(place) for place in factors])
    if not columns.places("intercept"):
        raise ValueError(
            f"{columns.table.source} has loadings but no 'intercept' column; --columns TITLE=intercept finds it. "
            "P(right) is then Φ(loading × θ + intercept), so convert standardised loadings λ and thresholds τ first: "
            "to λ / s and −τ / s, with s = √(1 − λ²)"
        )
    columns.numbers("intercept", allow_missing=bool(columns.numbering("intercept")))
    intercepts = thresholds(columns, names, "intercept")
    titled = np.where((models == "") & (item_model is None), "graded", "").astype(object)
    kinds = settle_kinds(columns, names, top_scores(columns, names, intercepts), models, titled, item_model)
    return {"loadings": loadings, "intercepts": intercepts, "kinds": kinds, "factor_names": list(factors.values())}


def _factors(columns: Columns) -> dict[int, str]:
    """Each loading column's factor."""
    found = [(place, role.stem) for place, role in columns.known("loading").items()]
    if not found:
        raise ValueError(f"{columns.table.source} has no loading_1… columns, which the cat-gym layout needs")
    if all(name.isdecimal() for _, name in found):
        found.sort(key=lambda pair: int(pair[1]))
    return dict(found)
