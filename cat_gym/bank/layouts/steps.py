"""Steps around an item's location b. TIMSS and PARSCALE subtract them from b; Rasch programs add them, as τ."""

import numpy as np

from cat_gym.bank.layouts.columns import Columns, sums_to_zero
from cat_gym.bank.layouts.titles import SYMBOL
from cat_gym.checks import listed
from cat_gym.io.tables import notice


def read_offsets(columns: Columns, names: list[str], width: int) -> np.ndarray:
    """(items, width): each threshold less its item's location."""
    if columns.places("step") and columns.places("tau"):
        raise ValueError(
            f"{columns.table.source} has steps of both signs ({columns.labels(columns.places('step', 'tau'))}): "
            "ignore one set with --columns"
        )
    offsets = columns.series("tau", width) if columns.places("tau") else -columns.series("step", width)
    offsets = without_leading_zero(offsets, columns.table.source)
    counts = np.isfinite(offsets).sum(axis=1)
    if (padded := (counts > 1) & (offsets[np.arange(len(offsets)), counts - 1] == 0)).any():
        notice(
            f"{columns.table.source}: a last step of exactly 0 was read as one more category. If it only fills the "
            f"row, leave it blank in these items: {listed(np.array(names, object)[padded], 10)}"
        )
    return offsets


def without_leading_zero(steps: np.ndarray, source: str) -> np.ndarray:
    if not _has_leading_zero(steps):
        return steps
    notice(f"{source}: the first step is 0 in every item, so it was taken for the lowest category's")
    return np.c_[steps[:, 1:], np.full(len(steps), np.nan)]


def _has_leading_zero(steps: np.ndarray) -> bool:
    """flexMIRT and Winsteps print a step of 0 for the lowest category, which has none."""
    steps = steps[np.isfinite(steps).any(axis=1)]
    if not len(steps) or steps[:, 0].any() or not np.isfinite(steps[:, 1:]).any():
        return False
    return len(np.unique(np.nan_to_num(steps), axis=0)) > 1 or bool(sums_to_zero(steps).all())


def is_flexmirt_partial_credit(columns: Columns) -> bool:
    """Its printed table has a, b and the steps d1, d2, …, of which the first is 0."""
    has_location = columns.find("difficulty") is not None and not columns.numbering("difficulty")
    if not has_location or not columns.places("slope") or columns.numbering("d")[:2] != [1, 2]:
        return False
    steps = np.column_stack([columns.peek(columns.find("d", number)) for number in columns.numbering("d")])
    return _has_leading_zero(steps)


def settle_sign(columns: Columns, layout: str, *, is_stated: bool) -> None:
    """Asks, unless the titles, the steps' order or the layout settle it. `is_stated` says that it was not guessed."""
    location = columns.find("difficulty")
    for place in columns.places("tau"):  # factor analysis and unfolding models have other taus
        if not columns.is_mapped(place) and (location is None or not _is_rasch(columns)):
            columns.roles[place] = None
    places = [place for place in columns.places("step") if not columns.is_mapped(place)]
    if location is None or not places or (is_stated and layout in ("timss", "flexmirt")):
        return
    if any(SYMBOL.search(columns.table.header[place]) for place in places):  # TIMSS's own "Step 1 (di1)"
        return
    places.sort(key=lambda place: columns.known("step")[place].number or 0)
    steps, locations = np.column_stack([columns.peek(place) for place in places]), columns.peek(location)
    several = np.isfinite(steps).sum(axis=1) > 1
    around = (steps - locations[:, None])[several]
    are_thresholds = sums_to_zero(around).all() and not sums_to_zero(steps[several]).all()
    if not np.nan_to_num(steps).any():
        return
    if layout == "winsteps" and not are_thresholds:
        for place in places:
            columns.roles[place] = columns.known("step")[place]._replace(meaning="tau")
        return
    rises = np.diff(steps[:, 1:] if _has_leading_zero(steps) else steps, axis=1)
    if are_thresholds or _is_rasch(columns) or (rises > 0).sum() >= (rises < 0).sum():
        raise ValueError(f"{columns.table.source}: {sign_question(columns, places)}")
    notice(
        f"{columns.table.source}: its steps fall, so the thresholds were read as b − step, as in TIMSS and PARSCALE. "
        f"If they are b + step, pass --columns {_as_meaning(columns, places, 'tau')}"
    )


def sign_question(columns: Columns, places: list[int]) -> str:
    location = columns.key(next(place for place, role in columns.known("difficulty").items() if role.number is None))
    return (
        f"programs differ on how {columns.labels(places)} go with {location}. If a threshold is b + step, as in "
        f"Winsteps, ConQuest and RUMM, pass --columns {_as_meaning(columns, places, 'tau')}. If it is b − step, as in "
        f"TIMSS and PARSCALE, pass --columns {_as_meaning(columns, places, 'step')}. If they are the thresholds "
        f"themselves, pass --columns {_as_meaning(columns, places, 'difficulty', f'{location}=ignore')}"
    )


def _as_meaning(columns: Columns, places: list[int], meaning: str, *others: str) -> str:
    pairs = ",".join([*others, *(f"{columns.key(place)}={meaning}{n}" for n, place in enumerate(places, 1))])
    return f'"{pairs}"' if " " in pairs else pairs


def _is_rasch(columns: Columns) -> bool:
    return all((np.nan_to_num(columns.peek(place), nan=1) == 1).all() for place in columns.places("slope"))
