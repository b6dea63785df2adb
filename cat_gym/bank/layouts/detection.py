"""Which program's layout a table has."""

import numpy as np

from cat_gym.bank.layouts.columns import Columns
from cat_gym.bank.layouts.steps import is_flexmirt_partial_credit, settle_sign
from cat_gym.bank.layouts.titles import ADVICE, SPELLED_OUT, SYMBOL, mapped_role, words
from cat_gym.io.tables import Table, is_missing, name_key, notice, parse_number

_CONSTANTS = (1.7, 1.702)
_LOGISTIC_SPREADS = (1.702, np.pi / np.sqrt(3))


def lacks_header(table: Table) -> bool:
    numbers = [title for title in table.header if parse_number(title) is not None]
    return len(numbers) == len(table.header) or any(not title.isdecimal() for title in numbers)


def with_catsim_header(table: Table, layout: str | None) -> Table:
    """catsim saves a, b, c, d and perhaps an exposure rate, with no header."""
    width = len(table.header)
    if width <= 5 and parse_number(table.header[0]) is not None:
        named = table.header_as_data(["a", "b", "c", "d", "exposure"][:width])
        if layout == "catr" and width >= 2:
            return named
        if layout is None and width >= 4:
            lower, upper = named.numbers(2), named.numbers(3)
            if ((lower >= 0) & (lower < upper) & (upper <= 1)).all():
                return named
    raise ValueError(
        f"{table.source} has no header, so its columns could mean several things: add one, pass "
        "--layout catr if they are a, b, c, d, or number them, as in --columns 1=name,2=slope,3=difficulty"
    )


def settle_layout(columns: Columns, layout: str | None) -> str:
    """The layout, found from the titles unless given. The letters c and d then get their meanings in it."""
    for place, role in columns.known("d").items():
        values = {parse_number(text) for text in columns.table.columns[place].texts}
        is_constant = values <= {1, *_CONSTANTS} and values != {1} and columns.table.header[place] == "D"
        if is_constant and columns.places("difficulty"):
            columns.roles[place] = role._replace(meaning="constant")
    is_stated = layout is not None
    layout = layout or _guess(columns)
    settle_sign(columns, layout, is_stated=is_stated)
    if layout != "cat-gym" and is_flexmirt_partial_credit(columns):
        columns.interpret("d", "step", numbered=True)
    columns.interpret("c", "intercept" if layout == "flexmirt" else "lower", numbered=False)
    if layout == "flexmirt":
        columns.interpret("c", "intercept", numbered=True)
    if layout in ("mirt", "mirt-irt"):
        columns.interpret("d", "intercept", numbered=False)
        columns.interpret("d", "intercept", numbered=True)
    elif layout in ("catr", "promis"):
        columns.interpret("d", "upper", numbered=False)
    elif layout == "timss":
        columns.interpret("d", "step", numbered=True)
    return layout


def settle_loadings(columns: Columns, layout: str | None) -> bool:
    """Beside slopes, loadings are usually those slopes standardised. True if they show that D is 1.7, as BILOG's do."""
    loadings = [place for place in columns.places("loading") if not columns.is_mapped(place)]
    slopes = [place for place in columns.places("slope") if _holds_numbers(columns, place)]
    if not loadings or not slopes or layout == "cat-gym" or columns.places("version"):
        return False
    if len(loadings) == len(slopes):
        a, found = (np.nan_to_num(np.column_stack([*map(columns.peek, places)])) for places in (slopes, loadings))
        for spread in (*_LOGISTIC_SPREADS, 1):
            if np.abs(a / np.sqrt(spread**2 + (a**2).sum(axis=1, keepdims=True)) - found).max() < 0.011:
                notice(f"{columns.table.source}: the slopes were read, and not their standardised loadings")
                for place in loadings:
                    columns.assign(place, mapped_role("ignore"))
                return bool(spread == 1)
    keep_slopes, keep_loadings = (",".join(f"{columns.key(p)}=ignore" for p in ps) for ps in (loadings, slopes))
    raise ValueError(
        f"{columns.table.source} has both slopes and loadings. To read the slopes, pass --columns {keep_slopes}. "
        f"If the loadings are probit slopes, not standardised, with their intercepts, pass --columns {keep_loadings}"
    )


def _holds_numbers(columns: Columns, place: int) -> bool:
    texts = [text for text in columns.cells(place) if not is_missing(text)]
    return bool(texts) and all(parse_number(text) is not None for text in texts)


def _guess(columns: Columns) -> str:
    table = columns.table
    if {"lhs", "op", "rhs"} <= set(map(name_key, table.header)):
        return "lavaan"
    if columns.places("loading"):
        return "cat-gym"
    if columns.places("par") and not columns.places("slope", "difficulty"):
        return "testdesign"
    has_slope, has_intercept = bool(columns.places("slope")), bool(columns.places("d", "intercept"))
    if has_slope and not has_intercept and _c_is_intercept(columns):
        return "flexmirt"
    if not columns.places("difficulty", "step") and not (has_slope and has_intercept):
        raise ValueError(
            f"{table.source} has no item parameters that cat-gym knows, such as loading_1… and intercept, a1… and d, "
            f"or a and b. Its columns are {columns.labels(range(len(table.header)))}. Say what they mean with "
            f"--columns TITLE=MEANING,… (columns=), where a meaning is {ADVICE}"
        )
    if _is_timss(columns):
        return "timss"
    if "cb" in columns.stems("difficulty"):
        return "promis"
    if is_flexmirt_partial_credit(columns):
        return "flexmirt" if not columns.places("c") else "catr"
    return _mirt_or_catr(columns) if has_slope else _rasch_layout(columns)


def _mirt_or_catr(columns: Columns) -> str:
    letters, difficulties = columns.stems("c", "lower", "upper"), columns.known("difficulty").values()
    like_mirt = bool(columns.numbering("slope", "d") or letters & {"g", "u"} or columns.places("intercept"))
    if not columns.places("d", "intercept"):
        return "mirt-irt" if like_mirt else "catr"
    # Beside a and d, a spelled-out "difficulty" is often the share of right answers.
    only_described = "a" in columns.stems("slope") and all(
        role.rank == SPELLED_OUT and role.stem != "b" and role.number is None for role in difficulties
    )
    if not difficulties or (only_described and "c" not in letters):
        return "mirt"
    if like_mirt or all(role.number for role in difficulties):  # catR has no d beside numbered thresholds
        return "mirt-irt"
    if "c" not in letters:
        raise ValueError(
            f"{columns.table.source}: column d could be catR's upper asymptote or mirt's intercept; "
            "pass --layout catr or --layout mirt"
        )
    return "catr"


def _rasch_layout(columns: Columns) -> str:
    place = columns.find("difficulty")
    values = columns.peek(place)
    is_alone = place is not None and not columns.places("step", "tau")
    if place is not None and is_alone and not columns.is_mapped(place) and ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            f"{columns.table.source} has no slopes, and {columns.key(place)!r} could be the share of right answers; "
            f"if it is a Rasch difficulty, pass --columns {columns.key(place)}=difficulty"
        )
    return "catr"


def _c_is_intercept(columns: Columns) -> bool:
    """In the tables that flexMIRT prints, c is the intercept, and equals −a b."""
    if columns.numbering("c"):
        return not columns.places("difficulty") or columns.numbering("c") == columns.numbering("difficulty")
    if not columns.places("c"):
        return False
    c = columns.peek(columns.find("c"))
    can_be_guessing = not ((c < 0) | (c >= 1)).any()
    if columns.places("difficulty"):
        a = columns.peek(columns.find("slope", next(iter(columns.numbering("slope")), None)))
        b = columns.peek(columns.find("difficulty"))
        is_product = (np.abs(c + a * b) <= 0.006 * (1 + np.abs(a) + np.abs(b))).all() and c.any()  # two decimals
        if can_be_guessing != is_product:
            return bool(is_product)
    raise ValueError(
        f"{columns.table.source}: column c could be guessing, as in catR, or the intercept, as in flexMIRT, and its "
        "values do not settle it; pass --columns c=guessing or --columns c=intercept"
    )


def _is_timss(columns: Columns) -> bool:
    """Slope and location, with steps, their symbols, or a standard error after each."""
    header, places = columns.table.header, columns.places("slope", "difficulty")
    if columns.stems("slope", "difficulty") != {"slope", "location"} or any(map(columns.is_mapped, places)):
        return False
    following = [header[place + 1] for place in places if place + 1 < len(header)]
    has_errors = len(following) == 2 and all(not title or "se" in words(title) for title in following)
    return has_errors or bool(columns.places("step")) or any(SYMBOL.search(header[place]) for place in places)
