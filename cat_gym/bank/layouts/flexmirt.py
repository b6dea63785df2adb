"""flexMIRT's `-prm.txt`: ragged rows of type, label, group, factors and model, then the parameters."""

from typing import Any

import numpy as np
from scipy.special import expit

from cat_gym.bank.item_bank import MAX_FACTORS
from cat_gym.checks import listed
from cat_gym.io.tables import notice, parse_number
from cat_gym.items.parameters import MAX_SCORE

_GROUP, _ITEM = "0", "1"
_GUESSING, _GRADED = 1, 2
_NORMAL = 0


def is_parameter_file(rows: list[list[str]]) -> bool:
    """Whether most rows begin as flexMIRT's do."""
    filled = [cells for _, cells in _filled(rows)]
    items = [cells for cells in filled if len(cells) >= 8 and cells[0] == _ITEM and _has_counts(cells, 6)]
    return bool(items) and 2 * len(items) >= len(filled) - 1


def read_parameter_file(rows: list[list[str]], source: str) -> dict[str, Any]:
    """`ItemBank` arguments, on the logistic scale."""
    filled = _filled(rows)
    filled = filled[next(place for place, (_, cells) in enumerate(filled) if len(cells) >= 5) :]  # skip a title
    for number, cells in filled:
        if cells[0] not in (_GROUP, _ITEM) or not _has_counts(cells, 6 if cells[0] == _ITEM else 5):
            raise ValueError(f"{source}, row {number}: it is neither an item nor a group of a flexMIRT parameter file")
    if len(groups := {cells[2] for _, cells in filled}) > 1:
        raise ValueError(f"{source} holds several groups ({listed(sorted(groups))}); keep the rows of one")
    factors = int(filled[0][1][3])
    if not 1 <= factors <= MAX_FACTORS or any(int(cells[3]) != factors for _, cells in filled):
        raise ValueError(f"{source}: every row must give the same number of factors, from 1 to {MAX_FACTORS}")
    items = [_item(cells, factors, f"{source}, row {number}") for number, cells in filled if cells[0] == _ITEM]
    priors = [_prior(cells, factors, f"{source}, row {number}") for number, cells in filled if cells[0] == _GROUP]
    if len(priors) > 1:
        raise ValueError(f"{source} has {len(priors)} group rows; keep one")
    names, lower, steps, slopes = zip(*items, strict=True)
    width = max(map(len, steps))
    intercepts = np.array([row + [np.nan] * (width - len(row)) for row in steps])
    arguments = {"loadings": np.array(slopes), "intercepts": intercepts, "lower": lower, "item_names": names}
    return arguments | (priors[0] if priors else {})


def _filled(rows: list[list[str]]) -> list[tuple[int, list[str]]]:
    """Each row's number and cells, without the empty ones that a spreadsheet adds around them."""
    spans = ((number, row, [place for place, cell in enumerate(row) if cell]) for number, row in enumerate(rows, 1))
    return [(number, _with_plain_counts(row[used[0] : used[-1] + 1])) for number, row, used in spans if used]


def _with_plain_counts(cells: list[str]) -> list[str]:
    """A spreadsheet may write the type, group, factors, model and categories as 1.0 or 1e0."""
    values = {place: parse_number(cell) for place, cell in enumerate(cells[:6]) if place != 1}
    whole = {place: f"{value:.0f}" for place, value in values.items() if value is not None and value.is_integer()}
    return [whole.get(place, cell) for place, cell in enumerate(cells)]


def _has_counts(cells: list[str], end: int) -> bool:
    return len(cells) >= end and all(cell.isdecimal() and len(cell) < 5 for cell in cells[2:end])


def _numbers(cells: list[str], count: int, where: str) -> list[float]:
    if len(cells) != count:
        raise ValueError(f"{where}: it has {len(cells)} parameters, but its model needs {count}")
    values = [parse_number(cell) for cell in cells]
    if None in values:
        raise ValueError(f"{where}: {cells[values.index(None)][:60]!r} is not a number")
    return [value for value in values if value is not None]


def _item(cells: list[str], factors: int, where: str) -> tuple[str, float, list[float], list[float]]:
    """Its name, lower asymptote, intercepts and slopes."""
    name, model, top = cells[1], int(cells[4]), int(cells[5]) - 1
    if not name:
        raise ValueError(f"{where}: the label is empty, but every item needs a name")
    if model not in (_GUESSING, _GRADED):
        raise ValueError(f"{where}: item {name} has model {model}; cat-gym reads flexMIRT's 1 (3PL) and 2 (graded)")
    if not 1 <= top <= (1 if model == _GUESSING else MAX_SCORE):
        raise ValueError(f"{where}: item {name} cannot have {top + 1} categories")
    values = _numbers(cells[6:], (model == _GUESSING) + top + factors, where)
    lower = float(expit(values.pop(0))) if model == _GUESSING else 0.0
    return name, lower, values[:top], values[top:]


def _prior(cells: list[str], factors: int, where: str) -> dict[str, Any]:
    if int(cells[4]) != _NORMAL:
        notice(f"{where}: the group's prior is not normal, and was not read; --prior-mean and --prior-cov set one")
        return {}
    values = _numbers(cells[5:], factors * (factors + 3) // 2, where)
    cov, (rows, columns) = np.empty((factors, factors)), np.tril_indices(factors)
    cov[rows, columns] = cov[columns, rows] = values[factors:]
    return {"prior_mean": values[:factors], "prior_cov": cov}
