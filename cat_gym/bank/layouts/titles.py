"""What the title of a column says about it."""

import re
from typing import NamedTuple

from cat_gym.io.tables import parse_number

LOADING = re.compile(r"loadings?(?:[\s_.-]+(.+)|(\d*))", re.IGNORECASE)
MAPPED, CONVENTIONAL, SPELLED_OUT = range(3)
ADVICE = (
    "name, slope, difficulty, intercept, guessing, upper, factor, model, group, text, choice, key or ignore; "
    "number them where there are several, as in slope2 or difficulty3"
)

# For each meaning, the programs' own titles, and others that give way to those. The layout settles `c` and `d`.
_TITLES = {
    "slope": ("a alphaj", "slope slopes discrimination discrim disc dscrmn"),
    "difficulty": ("b betaj deltaj cb", "difficulty location threshold thresholds dffclt extrmt"),
    "intercept": ("intercept intercepts", ""),
    "c": ("c", ""),
    "d": ("d", ""),
    "lower": ("g guess guessing", "lower lowerasymptote pseudoguessing gussng"),
    "logit-lower": ("", "logitg logitguessing"),
    "upper": ("u upper", "upperasymptote inattention"),
    "step": ("step", "steps"),
    "tau": ("tau", ""),
    "scoring": ("ak", ""),
    "par": ("par", ""),
    "constant": ("scalingconstant", ""),
    "model": ("model itemmodel", "kind itemtype irtmodel"),
    "categories": ("categories ncat", ""),
    "link": ("link", ""),
    "version": ("formatversion", ""),
}
_MEANINGS = {
    stem: (meaning, rank)
    for meaning, lists in _TITLES.items()
    for rank, stems in enumerate(lists, CONVENTIONAL)
    for stem in stems.split()
}
_ONLY_MAPPED = {
    **{"name": "name", "item": "name", "id": "name", "group": "group", "text": "text", "ignore": "ignore"},
    **{"slip": "slip", "constant": "constant", "factor": "factor"},
    **{"choice": "choice", "choices": "choices", "key": "key"},
    **dict.fromkeys(("passage-text", "passage_text"), "passage-text"),
}
_ALWAYS_NUMBERED = ("step", "tau", "scoring", "par")
_MAY_BE_NUMBERED = (*_ALWAYS_NUMBERED, "slope", "difficulty", "intercept", "c", "d")
PARAMETERS = (*_MAY_BE_NUMBERED, "loading", "lower", "logit-lower", "upper", "slip", "constant")
SYMBOL = re.compile(r"\s*[(（][abcdg][ij]?\d*[)）]$", re.IGNORECASE)  # as in "Slope (ai)"
_PADDING = {"param", "parameter", "par", "est", "estimate", "irt", "item"}


class Role(NamedTuple):
    meaning: str
    number: int | None
    rank: int  # of two columns with one meaning, the lower rank is read
    stem: str  # the title without its number; for a loading, the factor's name


def words(title: str) -> list[str]:
    """The words and numbers of a title, in lower case: `stepID_2` has step, id and 2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"\bs\.e\b", "se", spaced))


def role_of(title: str) -> Role | None:
    if loading := LOADING.fullmatch(title):
        return Role("loading", None, CONVENTIONAL, loading[1] or loading[2] or "1")
    bare = SYMBOL.sub("", title)
    if not re.fullmatch(r"[\w\s.-]+", bare):
        return None
    parts = words(bare)
    for padded, kept in enumerate((parts, [word for word in parts if word not in _PADDING])):
        found = re.fullmatch(r"([a-z]+)([0-9]{0,3})", "".join(kept))
        if found and found[1] in _MEANINGS:
            meaning, rank = _MEANINGS[found[1]]
            if meaning in _MAY_BE_NUMBERED if found[2] else meaning not in _ALWAYS_NUMBERED:
                return Role(meaning, int(found[2]) if found[2] else None, SPELLED_OUT if padded else rank, found[1])
    return None


def mapped_role(meaning: str) -> Role:
    """The role that a user gives a column: a meaning, or any title that would be known."""
    key = meaning.strip().casefold()
    role = Role(_ONLY_MAPPED[key], None, MAPPED, key) if key in _ONLY_MAPPED else role_of(meaning.strip())
    if role is None:
        raise ValueError(f"unknown meaning {meaning!r} in --columns (columns=); choose from {ADVICE}")
    return role._replace(rank=MAPPED)


def is_parameter_header(cells: list[str]) -> bool:
    """A row of items has numbers, so a cell such as the key "A" cannot make it the header."""
    if sum(map(bool, cells)) < 2 or any(parse_number(cell) is not None for cell in cells):
        return False
    roles = filter(None, map(role_of, cells))
    return any(role.meaning in PARAMETERS for role in roles) or "lhs" in map(str.casefold, cells)
