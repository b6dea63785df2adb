"""Tables with one slope an item, and a column that says which factor it measures."""

from typing import Any

import numpy as np

from cat_gym.bank.item_bank import MAX_FACTORS
from cat_gym.bank.layouts.columns import Columns
from cat_gym.io.tables import is_missing, notice

_TITLES = ("factor", "dimension", "dim", "trait", "construct", "scale", "subscale", "domain")


def spread_over_factors(columns: Columns, names: list[str], slopes: np.ndarray) -> dict[str, Any]:
    """Loadings and factor names, if the user named such a column. Unasked, it may as well hold content areas."""
    if slopes.shape[1] > 1:
        return {}
    labels = columns.texts("factor")
    if labels is None:
        for place in columns.titled(*_TITLES):
            if len(set(columns.cells(place)) - {""}) > 1:
                notice(
                    f"{columns.table.source}: all items were put on one factor. If column {columns.key(place)!r} "
                    f"says which trait each measures, pass --columns {columns.key(place)}=factor"
                )
        return {}
    columns.refuse(names, np.array([is_missing(label) for label in labels]), "these items name no factor")
    factors = list(dict.fromkeys(labels))
    if len(factors) > MAX_FACTORS:
        raise ValueError(f"{columns.table.source} names {len(factors)} factors; the limit is {MAX_FACTORS}")
    return {"loadings": slopes * (np.array(labels)[:, None] == np.array(factors)), "factor_names": factors}
