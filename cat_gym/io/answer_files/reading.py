"""What the user says about a table of answers."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

from cat_gym.checks import one_of, whole_number
from cat_gym.io.tables import is_missing, name_key


@dataclass
class Reading:
    """The arguments of `load_responses`, which describes them. `top_scores` has the bank's items, in its order."""

    top_scores: Mapping[str, int] | None = None
    id_column: str | None = None
    ignore: Sequence[str] = ()
    items: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    key: Any = None
    missing: Sequence[Any] = ()
    wrong: Sequence[Any] = ()
    categories: Sequence[Any] = ()
    lowest_score: int | None = None
    count_column: str | None = None
    header: bool | None = None
    shape: str | None = None
    item_column: str | None = None
    answer_column: str | None = None
    answers_are: str | None = None
    # Where the bank has choices or keys: their texts, and what scores columns by them in place of `key` alone.
    wording: Sequence[str] = ()
    marker: Callable[..., Any] | None = None
    remarks: list[str] = field(default_factory=list)  # gathered on the way, for the summary

    def __post_init__(self) -> None:
        for name in ("ignore", "items", "missing", "wrong", "categories"):
            given = getattr(self, name)
            several = isinstance(given, Iterable) and not isinstance(given, str)
            setattr(self, name, [str(each) for each in (given if several else [] if given is None else [given])])
        if self.shape is not None:
            one_of(self.shape, "shape", ("wide", "long"))
        if self.answers_are is not None:
            one_of(self.answers_are, "--answers-are", ("scores", "choices", "positions"))
        if self.item_column or self.answer_column:
            if self.shape == "wide":
                raise ValueError("--item-column and --answer-column describe a long table, not --shape wide")
            self.shape = "long"
        if self.lowest_score is not None:
            whole_number(self.lowest_score, "--lowest-score", -100, 100)
        if self.categories and (self.key is not None or self.lowest_score is not None):
            raise ValueError("--categories gives every answer its score, so it takes no --key or --lowest-score")

    @cached_property
    def bank_keys(self) -> dict[str, int]:
        return {name_key(name): top for name, top in (self.top_scores or {}).items()}

    @cached_property
    def answers_like_blanks(self) -> set[str]:
        """The words for no answer, such as NA, that a key or a choice also has."""
        texts = (*self.wording, *getattr(self.key, "options", ()))
        words = {part.strip().casefold() for text in texts for part in re.split("[|:]", text)}
        return {word for word in words if word[:1].isalpha() and is_missing(word)}

    def top_score(self, item: str) -> int | None:
        return (self.top_scores or {}).get(item, self.bank_keys.get(name_key(item)))


def places_named(entry: str, names: Sequence[str]) -> list[int]:
    """The places of a name, a range such as `q1:q20`, a pattern such as `q*`, or several of those between commas."""
    keys, wanted = [name_key(name) for name in names], name_key(entry)
    if wanted in keys:
        return [place for place, key in enumerate(keys) if (names[place] == entry if entry in names else key == wanted)]
    if "," in entry:
        parts = [places_named(part.strip(), names) for part in entry.split(",") if part.strip()]
        return [place for part in parts for place in part] if all(parts) else []
    first, _, last = wanted.partition(":")
    if last and first in keys and last in keys:
        return list(range(keys.index(first), keys.index(last) + 1))
    return [place for place, name in enumerate(names) if fnmatchcase(name.casefold(), entry.casefold())]
