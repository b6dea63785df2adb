"""TestDesign's pools, where an item's model says what PAR1, PAR2, … are."""

from typing import Any

import numpy as np

from cat_gym.bank.layouts.columns import Columns
from cat_gym.bank.layouts.kinds import SLOPE_IS_ONE, settle_kinds, top_scores

_COUNTS = {"1pl": 1, "2pl": 2, "3pl": 3}
_MODELS = (*_COUNTS, "pc", "gpc", "gpcm", "gr", "grm")


def read_testdesign(columns: Columns, names: list[str], models: np.ndarray, item_model: str | None) -> dict[str, Any]:
    columns.refuse(
        names,
        ~np.isin(models, _MODELS),
        "PAR1… need a column MODEL that says 1PL, 2PL, 3PL, PC, GPC or GR, or else --columns, for these items",
    )
    values = columns.series("par", 3)
    wanted = np.array([_COUNTS.get(model, np.nan) for model in models])
    counts = top_scores(columns, names, values)
    columns.refuse(names, np.abs(counts - wanted) > 0, "these items have too few or too many PARs for their model")
    is_rasch, guesses = np.isin(models, SLOPE_IS_ONE), models == "3pl"
    lower = np.where(guesses, values[:, 2], 0)
    values[guesses, 2] = np.nan
    slopes = np.where(is_rasch, 1, values[:, 0])[:, None]
    intercepts = -slopes * np.where(is_rasch[:, None], values, np.c_[values[:, 1:], np.full(len(names), np.nan)])
    tops = top_scores(columns, names, intercepts)
    kinds = settle_kinds(columns, names, tops, models, np.full(len(names), "", object), item_model)
    return {"loadings": slopes, "intercepts": intercepts, "kinds": kinds, "lower": lower}
