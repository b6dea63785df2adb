"""Recognises the programs, models and titles that `signatures.toml` describes."""

import re
import tomllib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np

from cat_gym.bank.layouts.columns import Columns, sums_to_zero
from cat_gym.bank.layouts.titles import mapped_role
from cat_gym.io.tables import name_key, parse_number

_KNOWN = tomllib.loads(files(__package__).joinpath("signatures.toml").read_text("utf-8"))
_HEAD_BYTES = 1 << 20


def _paired(slopes: np.ndarray, intercepts: np.ndarray, *_: np.ndarray) -> np.ndarray:
    counts = np.isfinite(slopes).sum(axis=1)
    return (counts > 1) & (counts == np.isfinite(intercepts).sum(axis=1))


def _constrained(slopes: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
    """A nominal item's slopes and intercepts both sum to 0, or are both 0 for one category."""
    width = min(slopes.shape[1], intercepts.shape[1])
    has_reference = ((slopes[:, :width] == 0) & (intercepts[:, :width] == 0)).any(axis=1)
    paired, centred = _paired(slopes, intercepts), sums_to_zero(slopes) & sums_to_zero(intercepts)
    return paired & (centred | has_reference[paired].all())  # a graded item may have two zeros by chance


_TESTS: dict[str, Callable[..., Any]] = {
    "paired": _paired,
    "constrained": _constrained,
    "shifted": lambda *numbers: numbers[-1][:, 0] != 0,
}


def refuse_program_output(source: str, data: bytes) -> None:
    """Call this for a file with no table of items."""
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    lines = "\n".join(line.strip(' \t",;') for line in head.splitlines())
    by_text = [known for known in _KNOWN["output"] if re.search(f"^(?:{known['text']})", lines, re.MULTILINE)]
    by_name = [known for known in _KNOWN["output"] if "suffix" in known and source.lower().endswith(known["suffix"])]
    for known in by_text or by_name:
        raise ValueError(f"{source} looks like {known['name']}, which cat-gym does not read. {known['way_out']}")


def refuse_lacking_models(columns: Columns) -> None:
    for model in _KNOWN["lacking"]:
        groups = [_matches(columns, title) for title in model["titles"]]
        if not all(groups):
            continue
        numbers = [
            np.array([[parse_number(cell) for cell in columns.cells(place)] for place in places], float).T
            for places in groups
        ]
        found = np.all([np.isfinite(values).any(axis=1) for values in numbers], axis=0)
        if "test" in model:
            found &= _TESTS[model["test"]](*numbers)
        columns.table.refuse_items(
            map(str, columns.table.rows[found]),
            f"these items have {model['name']}, which cat-gym does not read. {model['way_out']}. They are in rows",
        )


def apply_dialect(columns: Columns) -> dict[str, Any]:
    """Gives the columns their meanings in the first dialect that fits, and returns that. The user's word stands."""

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, name_key(title)) for title in columns.table.header)

    for dialect in _KNOWN["dialect"]:
        if all(map(has, dialect["titles"])) and not ("unless" in dialect and has(dialect["unless"])):
            for pattern, meaning in dialect["meanings"].items():
                for place, match in _matches(columns, pattern).items():
                    columns.assign(place, mapped_role(match.expand(meaning)))
            return dict(dialect)
    return {}


def _matches(columns: Columns, pattern: str) -> dict[int, re.Match[str]]:
    titles = {place: name_key(title) for place, title in enumerate(columns.table.header)}
    free = (place for place in titles if not columns.is_mapped(place))
    return {place: match for place in free if (match := re.fullmatch(pattern, titles[place]))}
