"""A table's columns by meaning, and what a layout makes of them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cat_gym.bank.layouts.titles import MAPPED, SPELLED_OUT, Role, mapped_role, role_of
from cat_gym.checks import listed
from cat_gym.io.tables import Table, name_key
from cat_gym.items.parameters import MAX_SCORE


class ParsedBank(NamedTuple):
    """`ItemBank` arguments on the file's own scale, and whatever the file says about that scale."""

    arguments: dict[str, Any]
    link: str | None = None
    constant: np.ndarray | None = None  # (items,)
    has_normal_scale: bool = False  # the numbers suggest that D is 1.7


def sums_to_zero(values: np.ndarray) -> np.ndarray:
    """For each row, as far as two decimals can show."""
    return np.abs(np.nansum(values, axis=1)) <= 0.0051 * np.isfinite(values).sum(axis=1)


class Columns:
    """Hands out a table's columns, and remembers which nobody asked for."""

    def __init__(self, table: Table, mapping: Mapping[str, str]) -> None:
        self.table = table
        self.roles = [role_of(title) for title in table.header]
        for place, role in self.known("slope", "difficulty").items():
            if role.rank == SPELLED_OUT and not any(map(str.isdigit, "".join(table.columns[place].texts))):
                self.roles[place] = None  # a difficulty of "easy" describes the item
        self.unused = set(range(len(table.header)))
        for title, meaning in mapping.items():
            for place in self._titled(title):
                self.assign(place, mapped_role(meaning))

    def assign(self, place: int, role: Role) -> None:
        self.roles[place] = role
        if role.meaning == "ignore":
            self.unused.discard(place)

    def _titled(self, title: str) -> list[int]:
        header = self.table.header
        places = [place for place, other in enumerate(header) if other == title]
        places = places or [place for place, other in enumerate(header) if name_key(other) == name_key(title)]
        if not places and title.isdecimal() and 1 <= int(title) <= len(header):
            return [int(title) - 1]
        if not places:
            raise ValueError(f"{self.table.source} has no column {title!r}; it has {self.labels(range(len(header)))}")
        return places

    def labels(self, places: Iterable[int]) -> str:
        return listed((self.table.header[place] or f"column {place + 1}" for place in places), 20)

    def key(self, place: int) -> str:
        """What stands for a column in `--columns`."""
        return self.table.header[place] or str(place + 1)

    def known(self, *meanings: str) -> dict[int, Role]:
        return {place: role for place, role in enumerate(self.roles) if role and role.meaning in meanings}

    def places(self, *meanings: str) -> list[int]:
        return list(self.known(*meanings))

    def stems(self, *meanings: str) -> set[str]:
        return {role.stem for role in self.known(*meanings).values()}

    def numbering(self, *meanings: str) -> list[int]:
        return sorted({role.number for role in self.known(*meanings).values() if role.number is not None})

    def is_mapped(self, place: int) -> bool:
        role = self.roles[place]
        return role is not None and role.rank == MAPPED

    def interpret(self, old: str, new: str, *, numbered: bool) -> None:
        """Settle what the numbered columns of a meaning are, or else the one with no number."""
        for place, role in self.known(old).items():
            if (role.number is not None) == numbered:
                self.roles[place] = role._replace(meaning=new)

    def find(self, meaning: str, number: int | None = None) -> int | None:
        ranks = {place: role.rank for place, role in self.known(meaning).items() if role.number == number}
        best = [place for place, rank in ranks.items() if rank == min(ranks.values())]
        if len({tuple(self.cells(place)) for place in best}) > 1:
            raise ValueError(
                f"{self.table.source} has {len(best)} columns for one thing ({self.labels(best)}): "
                f"leave one out, as in --columns {best[-1] + 1}=ignore"
            )
        return best[0] if best else None

    def cells(self, place: int) -> list[str]:
        return self.table.columns[place].cells()

    def peek(self, place: int | None, allow_missing: bool = True) -> np.ndarray:
        """A column's numbers, which stays unused; all NaN for no column."""
        return np.full(len(self.table.rows), np.nan) if place is None else self.table.numbers(place, allow_missing)

    def numbers(self, meaning: str, number: int | None = None, *, allow_missing: bool = True) -> np.ndarray:
        place = self.find(meaning, number)
        self.unused -= {place}
        return self.peek(place, allow_missing)

    def series(self, meaning: str, width: int = 1) -> np.ndarray:
        """(items, at least `width`): the columns numbered from 1, with NaN where there is none."""
        width = max([width, *self.numbering(meaning)])
        if width > MAX_SCORE + 1:
            raise ValueError(
                f"{self.table.source} numbers its columns to {width}; the top score's limit is {MAX_SCORE}"
            )
        return np.column_stack([self.numbers(meaning, number) for number in range(1, width + 1)])

    def titled(self, *titles: str) -> list[int]:
        """The unused columns with these titles, in their order, apart from those that the user mapped."""
        free = [(name_key(self.table.header[place]), place) for place in sorted(self.unused)]
        return [
            place for title in titles for key, place in free if key == name_key(title) and not self.is_mapped(place)
        ]

    def texts(self, meaning: str, *titles: str) -> list[str] | None:
        mapped = self.find(meaning)
        place = next(iter(self.titled(*titles)), None) if mapped is None else mapped
        self.unused -= {place}
        return None if place is None else self.cells(place)

    def refuse(self, names: list[str], faulty: np.ndarray, reason: str) -> None:
        self.table.refuse_items((names[row] for row in np.flatnonzero(faulty)), reason)
