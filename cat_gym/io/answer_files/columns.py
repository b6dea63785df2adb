"""Which columns of a wide table are items."""

import re
import statistics
from collections import Counter
from collections.abc import Sequence

import numpy as np

from cat_gym.checks import listed
from cat_gym.io.answer_files.cells import USUAL_TOP, Cells
from cat_gym.io.tables import name_key, notice

_PEOPLE = ("person", "student", "subject", "examinee", "participant", "respondent", "user", "candidate")
ID_TITLES = ("id", *(f"{who}{end}" for who in _PEOPLE for end in ("_id", "")))
_DEMOGRAPHICS = {"sex", "gender", "female", "male", "age"}
_COVARIATES = _DEMOGRAPHICS | {"group", "treat", "treatment", "wave", "weight", "total"}
_FAMILY_SIZE = 3


def is_covariate(title: str) -> bool:
    return not title or name_key(title) in _COVARIATES or title.casefold().startswith(("cov_", "unnamed:", "..."))


def _stem(title: str) -> str | None:
    """The letters that a numbered title starts with."""
    return re.split(r"[\W\d_]", title.casefold())[0] if re.search(r"\d", title) else None


def in_families(titles: Sequence[str]) -> list[bool]:
    """Which titles belong to a numbered series, such as q1, q2, q3."""
    stems = [_stem(title) for title in titles]
    sizes = Counter(stems)
    return [stem is not None and sizes[stem] >= _FAMILY_SIZE for stem in stems]


def could_be_item(cells: Cells, top: int) -> bool:
    """Mostly scores, or single digits that include some: a faulty item must raise an error, not vanish."""
    if is_covariate(cells.title):
        return False
    digits = all(len(text) == 1 and text.isdigit() for text in cells.seen)
    return cells.mostly_scores(top) or (digits and min(cells.values, default=top + 1) <= top)


def _without_empty(columns: list[Cells]) -> list[Cells]:
    """A column with no answers, such as names that were wiped, is an item only as one of a numbered series."""
    numbered = in_families([cells.title for cells in columns])
    kept = [
        cells
        for cells, member in zip(columns, numbered, strict=True)
        if member or not cells.table.header_row or cells.counts[~np.isnan(cells.numbers)].any()
    ]
    return kept or columns


def _is_faulty_item(cells: Cells) -> bool:
    """Half marks and a spreadsheet's errors must raise an error, however many there are."""
    halves = (cells.numbers >= 0) & (cells.numbers <= USUAL_TOP) & (cells.numbers == np.round(4 * cells.numbers) / 4)
    return bool((halves | [text.startswith("#") for text in cells.tokens])[cells.given].all())


def score_columns(columns: list[Cells]) -> list[Cells]:
    """Those that hold scores, without the ones that their names and values mark as something else."""
    columns = _without_empty([cells for cells in columns if not is_covariate(cells.title)])
    numbered = in_families([cells.title for cells in columns])
    found = [
        cells
        for cells, member in zip(columns, numbered, strict=True)
        if cells.mostly_scores() or (member and _is_faulty_item(cells))
    ]
    if not found or (not any(cells.seen for cells in found) and any(cells.seen for cells in columns)):
        return []  # empty columns are items only beside others
    family = {cells for cells, member in zip(found, in_families([c.title for c in found]), strict=True) if member}
    top = max(statistics.median_low([cells.top for cells in family or found if cells.seen] or [1]), 1)
    worded = 2 * sum(cells.levels is not None for cells in found) > len(found)
    found = [
        cells for cells in found if cells in family or (could_be_item(cells, top) and (worded or cells.levels is None))
    ]
    return _without_strangers(found, top)


def option_columns(columns: list[Cells]) -> list[Cells]:
    """Those that hold chosen options: single letters or digits, or else whatever a numbered series holds."""
    columns = _without_empty([cells for cells in columns if not is_covariate(cells.title)])

    def holds_options(cells: Cells) -> bool:
        short = cells.given & [len(text) == 1 for text in cells.tokens]
        return bool(2 * cells.counts[short].sum() >= cells.counts[cells.given].sum())

    family = in_families([cells.title for cells in columns])
    found = [cells for cells, member in zip(columns, family, strict=True) if member or holds_options(cells)]
    return _without_strangers(found, None)


def _without_strangers(found: list[Cells], top: int | None) -> list[Cells]:
    """Where most items are numbered, a column beside them is left out if it has no number, or other values.

    Right-or-wrong tests often end in an item such as `bonus`, so there a 0/1 column stays, to be flagged, unless a
    column such as `sex` parts it from the rest.
    """
    members = [at for at, member in enumerate(in_families([cells.title for cells in found])) if member]
    if 2 * len(members) <= len(found):
        return found
    values = set().union(*(found[at].values for at in members))

    first, last = found[members[0]].place, found[members[-1]].place
    borders = [place for place, title in enumerate(found[0].table.header) if name_key(title) in _DEMOGRAPHICS]

    def fits(cells: Cells) -> bool:
        parted = any(cells.place < place < first or last < place < cells.place for place in borders)
        is_binary = cells.values and cells.levels is None and values | cells.values <= {0, 1}
        if top is not None and is_binary and not parted:
            return True
        return _stem(cells.title) is not None and (top is None or cells.values <= values)

    return [cells for at, cells in enumerate(found) if members[0] <= at <= members[-1] or fits(cells)]


def flag_odd_items(items: list[Cells], by_values: bool) -> None:
    """Name the items that differ from nearly all of the others."""
    odd = {}
    family = in_families([cells.title for cells in items])
    if 2 * sum(family) > len(items):
        odd = {cells.title: "its name" for cells, member in zip(items, family, strict=True) if not member}
    answered = [cells for cells in items if cells.values and by_values]
    if len(answered) >= 4:
        usual, times = Counter(max(cells.values) for cells in answered).most_common(1)[0]
        for cells in answered if times >= 0.75 * len(answered) else ():
            low, high = min(cells.values), max(cells.values)
            if high > max(usual, 1) or (high < usual - 1 and cells.counts[cells.given].sum() >= 50):
                odd[cells.title] = f"{low} to {high}, where most go to {usual}"
    if odd:
        notice(
            f"{items[0].table.source}: these columns were read as items, but do not look like their neighbours "
            f"(--ignore leaves them out): {listed(f'{title} ({why})' for title, why in odd.items())}"
        )
