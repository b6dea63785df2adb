"""What the labels of SPSS, Stata and R columns say about their codes, whichever of those people chose."""

import re

from cat_gym.io.answer_files.cells import Cells, token
from cat_gym.io.tables import parse_number

_YES = re.compile(
    r"[\W\d]*(yes|true|correct|right|ja|richtig|oui|sí|si|sim|да)"
    r"(\W*|[,:(].*| \(.*|e? (answer|response|antwort))",
    re.IGNORECASE,
)
_NO = re.compile(r"[\W\d]*(no|false|incorrect|wrong|nein|falsch|non|não|нет)\b.*", re.IGNORECASE)


def _labels(cells: Cells) -> dict[int, str]:
    """By code, without those that the user declared missing or wrong."""
    unscored = set(map(token, [*cells.reading.missing, *cells.reading.wrong]))
    given = cells.table.labels.get(cells.title, {})
    numbers = {parse_number(code): label for code, label in given.items() if token(code) not in unscored}
    return {int(code): label for code, label in numbers.items() if code is not None and code.is_integer()}


def read_yes_as_1(cells: Cells) -> None:
    """Surveys often code yes as 1 and no as 2. A third label that nobody chose does not turn that round."""
    labels = _labels(cells)
    yes = [code for code, label in labels.items() if _YES.fullmatch(label)]
    no = [code for code, label in labels.items() if code not in yes and (len(labels) == 2 or _NO.fullmatch(label))]
    if cells.reading.categories or len(yes) != 1 or len(no) != 1 or yes[0] > no[0]:
        return
    order, top = [str(no[0]), str(yes[0])], cells.reading.top_score(cells.title)
    if len(labels) == 2 or top == 1 or (top is None and cells.seen <= set(order)):
        cells.table.levels[cells.title] = order
        cells.use_levels(order)


def stated_start(cells: Cells) -> int | None:
    """The code of the lowest score, where the labels or a factor's levels span the item's scale."""
    top, codes = cells.reading.top_score(cells.title), list(_labels(cells))
    if not codes and top is not None:  # a factor may lack levels that nobody chose, so only the bank can confirm it
        codes = [int(level) for level in cells.table.levels.get(cells.title, ()) if level.isdecimal()]
    if len(codes) < 2:
        return None
    low, high = min(codes), max(codes)
    if top is not None:
        return low if high - low == top else None
    return low if low in (0, 1) and all(low <= value <= high for value in cells.values) else None
