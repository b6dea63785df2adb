"""The kind of each item, from a model column, the titles, or the user's word."""

import re

import numpy as np

from cat_gym.bank.layouts.columns import Columns

KIND_OF_MODEL = {
    **dict.fromkeys(("binary", "dich", "dichotomous", "drm", "1pl", "2pl", "3pl", "3plu", "4pl"), "binary"),
    **dict.fromkeys(("graded", "gr", "grm", "gradedresponse"), "graded"),
    **dict.fromkeys(("partialcredit", "pc", "pcm", "gpc", "gpcm", "gpcmirt", "rasch"), "partial-credit"),
}
_OTHER_MODELS = {
    "nominal",
    "nrm",
    "nr",
    "rsm",
    "grsm",
    "mgrm",
    "ggum",
    "ideal",
    "sequential",
    "spline",
    "pc2pl",
    "pc3pl",
}
SLOPE_IS_ONE = ("1pl", "rasch", "pc", "pcm")


def stated_models(columns: Columns, names: list[str]) -> np.ndarray:
    """Each item's model in lower case, or "". A column in which no model is known holds something else."""
    place = columns.find("model")
    cells = [""] * len(names) if place is None else columns.cells(place)
    models = np.array([re.sub(r"[\W_]+", "", cell.casefold()).replace("plm", "pl") for cell in cells], object)
    columns.refuse(names, np.isin(models, list(_OTHER_MODELS)), "these items have a model that cat-gym lacks")
    if set(models) & set(KIND_OF_MODEL):
        columns.unused -= {place}
    return models


def settle_kinds(
    columns: Columns, names: list[str], tops: np.ndarray, models: np.ndarray, titled: np.ndarray, chosen: str | None
) -> list[str]:
    """`titled` has the kind that an item's columns imply, or "", and `chosen` the one that the user gave."""
    stated, several = np.array([KIND_OF_MODEL.get(model, "") for model in models], object), tops > 1
    if columns.find("model") not in columns.unused:
        unknown = several & (stated == "") & (models != "")
        columns.refuse(names, unknown, "these items have a model that cat-gym does not know")
    differs = several & (stated != "") & (titled != "") & (stated != titled)
    columns.refuse(names, differs, "the model of these items is not the one that their columns' titles stand for")
    kinds = np.where(stated != "", stated, titled)
    if chosen is not None:
        columns.refuse(
            names, several & (kinds != "") & (kinds != chosen), f"the file says these are not {chosen} items"
        )
        kinds[kinds == ""] = chosen
    columns.refuse(
        names,
        several & (kinds == ""),
        "graded and partial-credit items print alike, so pass --item-model graded or --item-model partial-credit "
        "(item_model=), or add a column 'model', for these items",
    )
    if several.any():
        counts = columns.numbers("categories")
        columns.refuse(names, np.abs(counts - tops - 1) > 0, "these items need one threshold fewer than categories")
    # Only our own files tell a partial-credit item with one step from a right-or-wrong one.
    return np.where(several | (models == "partialcredit"), kinds, "binary").tolist()


def top_scores(columns: Columns, names: list[str], intercepts: np.ndarray) -> np.ndarray:
    present = ~np.isnan(intercepts)
    columns.refuse(names, ~present.any(axis=1), "these items have no intercept d or difficulty b")
    columns.refuse(names, (present[:, 1:] > present[:, :-1]).any(axis=1), "these items have a gap in their thresholds")
    return present.sum(axis=1)
