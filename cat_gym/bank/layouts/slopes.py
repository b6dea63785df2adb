"""Slopes with intercepts, difficulties or steps: the tables of mirt, catR, PROMIS, flexMIRT and TIMSS."""

from typing import Any

import numpy as np

from cat_gym.bank.layouts.columns import Columns
from cat_gym.bank.layouts.kinds import KIND_OF_MODEL, SLOPE_IS_ONE, settle_kinds, top_scores
from cat_gym.bank.layouts.steps import read_offsets, sign_question, without_leading_zero

_KIND_OF_STEM = {
    **dict.fromkeys(("d", "c", "betaj", "cb", "extrmt"), "graded"),
    **dict.fromkeys(("deltaj", "step", "steps"), "partial-credit"),
}


def read_slopes(
    columns: Columns, names: list[str], models: np.ndarray, layout: str, item_model: str | None
) -> dict[str, Any]:
    """Loadings, intercepts and kinds, on the file's own scale."""
    if not columns.places("difficulty"):  # with no location to start from, steps are the difficulties themselves
        columns.interpret("step", "difficulty", numbered=True)
    slopes = _slopes(columns, names, models, padded=layout == "mirt-irt")
    width = max([1, *columns.numbering("intercept", "difficulty", "step", "tau", "scoring")])
    given = thresholds(columns, names, "intercept", width)
    given, spacing, is_cumulative = _mirt_partial_credit(columns, names, given)
    slopes, has_given = slopes * spacing[:, None], ~np.isnan(given).all(axis=1)

    uses_difficulty = layout != "mirt" or not has_given.all()
    difficulty = thresholds(columns, names, "difficulty", width) if uses_difficulty else np.full_like(given, np.nan)
    if columns.stems("difficulty") <= {"step", "steps"}:
        difficulty = without_leading_zero(difficulty, columns.table.source)
    steps = read_offsets(columns, names, width)
    has_steps = ~np.isnan(steps).all(axis=1)
    columns.refuse(names, has_steps & ~np.isnan(difficulty[:, 1:]).all(axis=1), "these have both thresholds and steps")
    difficulty[has_steps] = (difficulty[:, :1] + steps)[has_steps]

    several = np.count_nonzero(slopes, axis=1) > 1
    columns.refuse(
        names,
        several & ~has_given & ~np.isnan(difficulty[:, 0]),
        "a difficulty b has no single meaning with several slopes, so these items need an intercept d",
    )
    implied = np.where(several, np.nan, -slopes.sum(axis=1))[:, None] * difficulty
    if (disagree := (np.abs(implied - given) > 0.05 * (1 + np.abs(given))).any(axis=1)).any():
        advice = "pass --layout mirt to use d, or --layout catr to use b"
        if columns.numbering("intercept") and not columns.numbering("difficulty"):
            question = sign_question(columns, _numbered(columns, "intercept"))
            advice = f"pass --layout mirt if d1… are intercepts. If they are steps, {question}"
        columns.refuse(names, disagree, f"b and d disagree; {advice}. These are the items")
    intercepts = np.where(has_given[:, None], given, implied)

    # PROMIS titles its thresholds cb whatever the model.
    by_difficulty = np.where((models != "") & (layout == "promis"), "", _titled_kind(columns, "difficulty"))
    titled = np.where(has_given, _titled_kind(columns, "intercept"), by_difficulty).astype(object)
    # Steps are a partial-credit item's unless the file or the user says otherwise: PARSCALE's may be graded.
    is_stated = np.isin(models, list(KIND_OF_MODEL)) | (item_model is not None)
    titled[has_steps] = np.where(is_stated, "", "partial-credit")[has_steps]
    titled[is_cumulative | (has_steps & (layout == "winsteps"))] = "partial-credit"
    kinds = settle_kinds(columns, names, top_scores(columns, names, intercepts), models, titled, item_model)
    return {"loadings": slopes, "intercepts": intercepts, "kinds": kinds}


def thresholds(columns: Columns, names: list[str], meaning: str, width: int = 1) -> np.ndarray:
    """(items, steps): the numbered columns of a meaning, where the one with no number stands for the first."""
    values, single = columns.series(meaning, width), columns.numbers(meaning)
    if (both := np.abs(values[:, 0] - single) > 0).any():
        advice = f"say with --columns which of {columns.labels(columns.places(meaning))} to ignore"
        advice = sign_question(columns, _numbered(columns, meaning)) if meaning == "difficulty" else advice
        columns.refuse(names, both, f"{advice}. These items have a single {meaning} and numbered ones too")
    values[:, 0] = np.where(np.isnan(single), values[:, 0], single)
    return values


def _numbered(columns: Columns, meaning: str) -> list[int]:
    numbers = {place: role.number for place, role in columns.known(meaning).items() if role.number}
    return sorted(numbers, key=numbers.__getitem__)


def _titled_kind(columns: Columns, meaning: str) -> str:
    kinds = {_KIND_OF_STEM.get(role.stem, "") for role in columns.known(meaning).values() if role.number}
    return kinds.pop() if len(kinds) == 1 else ""


def _slopes(columns: Columns, names: list[str], models: np.ndarray, padded: bool) -> np.ndarray:
    is_rasch, numbers = np.isin(models, SLOPE_IS_ONE), columns.numbering("slope")
    if not columns.places("slope"):
        columns.refuse(names, (models != "") & ~is_rasch, "these items have no slope; --columns TITLE=slope finds it")
        return np.ones((len(names), 1))
    may_lack = (padded and bool(numbers)) or bool(is_rasch.any())
    keys: list[int | None] = [*numbers] or [None]
    slopes = np.column_stack([columns.numbers("slope", key, allow_missing=may_lack) for key in keys])
    if len(numbers) == 1:
        slopes[:, 0] = np.where(np.isnan(slopes[:, 0]), columns.numbers("slope"), slopes[:, 0])
    if len(keys) == 1:
        slopes[is_rasch & np.isnan(slopes[:, 0])] = 1
    titles = columns.labels(columns.places("slope"))
    columns.refuse(names, np.isnan(slopes).all(axis=1), f"these items have no slope in {titles}")
    return np.nan_to_num(slopes)


def _mirt_partial_credit(
    columns: Columns, names: list[str], intercepts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P(k) ∝ exp(ak_k a·θ + d_k) has steps d_k − d_(k−1). Gives the intercepts, the gap between the aks, and where."""
    first = columns.numbers("intercept", 0)
    scoring = np.column_stack([columns.numbers("scoring", 0), columns.series("scoring", intercepts.shape[1])])
    is_cumulative = ~np.isnan(first) | ~np.isnan(scoring).all(axis=1)
    gaps = np.diff(scoring, axis=1)
    spacing = np.nan_to_num(gaps[:, 0], nan=1.0)
    columns.refuse(
        names,
        (np.abs(gaps - spacing[:, None]) > 1e-6).any(axis=1),
        "cat-gym lacks the nominal model, and these items' ak0, ak1, … are not evenly spaced",
    )
    steps = np.diff(intercepts, axis=1, prepend=np.nan_to_num(first)[:, None])
    tops = top_scores(columns, names, np.where(is_cumulative[:, None], intercepts, 0))  # differences would hide a gap
    scored = (~np.isnan(scoring[:, 1:])).sum(axis=1)
    columns.refuse(names, (scored > 0) & (scored != tops), "these items need one d for each ak")
    return np.where(is_cumulative[:, None], steps, intercepts), spacing, is_cumulative
