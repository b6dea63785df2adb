"""Columns that no layout read: a note for most, and a refusal for any that could be a parameter."""

import re

import numpy as np

from cat_gym.bank.layouts.columns import Columns
from cat_gym.bank.layouts.steps import sign_question
from cat_gym.bank.layouts.titles import ADVICE, PARAMETERS, words
from cat_gym.io.tables import is_missing, name_key, notice, parse_number

_LARGEST_PARAMETER = 20
_ERRORS = {"se", "sem", "sd", "err", "error", "stderr", "ci", "variance", *(f"se{letter}" for letter in "abcdgu")}
_STATISTICS = {
    *("p", "pvalue", "pval", "pplus", "prop", "proportion", "percent", "pct", "correct", "facility", "mean", "median"),
    *("r", "rit", "rir", "pbis", "rpb", "rpbis", "ptbis", "biserial", "corr", "correlation", "h", "communality"),
    *("uniqueness", "fit", "infit", "outfit", "mnsq", "chi", "chisq", "df", "rmsea", "rmsd", "rhat", "ess", "z"),
    *("n", "count", "exposure", "rate", "freq", "frequency", "time", "seconds", "secs", "minutes", "duration", "rt"),
    *("cost", "price", "weight", "length", "age", "year", "version", "info", "information", "mdisc", "mdiff", "id"),
}
_STEP_TITLE = re.compile(r"([cdf]|tau|delta|cat|category|tau\.cat)\.?\d+")
_PARAMETER_WORD = re.compile(
    r"(slope|discr|diffic|thresh|intercept|guess|pseudo|chance|asym|slip|lapse|careless|inatten|floor|ceiling|param).*"
    r"|[abcdgu]j?|par|lower|upper|(alpha|beta|gamma|delta|lambda|tau)j?"
)


def account_for_unused(columns: Columns, layout: str) -> None:
    source = columns.table.source
    if layout == "timss":  # a standard error with no title follows each parameter
        read = set(columns.places(*PARAMETERS)) - columns.unused
        columns.unused -= {place for place in columns.titled("") if place - 1 in read}
    unused = sorted(columns.unused)
    if mapped := [place for place in unused if columns.is_mapped(place)]:
        raise ValueError(
            f"{source}: the {layout} layout has no use for what --columns says of {columns.labels(mapped)}"
        )
    if suspects := [place for place in unused if _could_be_parameter(columns, place, layout)]:
        steps = [place for place in unused if _STEP_TITLE.fullmatch(name_key(columns.table.header[place]))]
        if len(steps) > 1 and columns.find("difficulty") is not None:  # ignoring them would make the items binary
            raise ValueError(f"{source}: {sign_question(columns, steps)}")
        key = columns.key(suspects[0])
        raise ValueError(
            f"{source}: these columns could be item parameters, but their meaning is not known: "
            f"{columns.labels(suspects)}. Pass --columns {key}=ignore, or {key}=MEANING (in Python, "
            f"columns={{{key!r}: …}}), where a meaning is {ADVICE}"
        )
    if unused:
        notice(f"{source}: these columns were not used: {columns.labels(unused)}")


def _could_be_parameter(columns: Columns, place: int, layout: str) -> bool:
    texts = [text for text in set(columns.cells(place)) if not is_missing(text)]
    parsed = (parse_number(text.rstrip("%* ")) for text in texts)
    values = np.array([value for value in parsed if value is not None])
    if 2 * len(values) < len(texts) or not values.any():
        return False
    role, title = columns.roles[place], words(columns.table.header[place])
    if role and role.meaning in ("lower", "upper"):  # a second column for the same asymptote
        return not np.array_equal(columns.peek(place), columns.peek(columns.find(role.meaning)), equal_nan=True)
    is_first_d = role is not None and (role.meaning, role.number) == ("d", 1)
    if role and (is_first_d or role.meaning in ("slope", "difficulty", "intercept", "logit-lower")):
        # The items are whole without it, so it says the same in another form, unless it adds categories.
        return role.meaning != "slope" and role.number not in (None, 1)
    if role and role.number is not None:
        return True
    if _ERRORS.intersection(title):
        return False
    is_letter = role is not None and role.meaning == "d" and role.number is None
    if not is_letter and any(_PARAMETER_WORD.fullmatch(word) for word in title if len(word) > 1 or len(title) <= 2):
        return True
    if _STATISTICS.intersection(title) or np.abs(values).max() > _LARGEST_PARAMETER:
        return False
    if (values == np.rint(values)).all():  # counts, codes and flags; but with no slope column, perhaps the slopes
        return not columns.places("slope", "loading", "par") and values.min() > 0 and values.max() > 1
    # Our own titles leave room for nothing but an asymptote.
    return layout != "cat-gym" or bool(values.min() >= 0 and values.max() <= 1)
