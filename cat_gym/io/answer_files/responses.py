"""Answers once they are read."""

from dataclasses import dataclass, replace

import numpy as np

from cat_gym.checks import printable

MAX_ANSWERS = 100_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Responses:
    """People's scores on items. A slice selects people.

    :param values: (people, items) float32: a score from 0, so 1 for right and 0 for wrong, or NaN for missing.
    :param item_names: a name for each column.
    :param ids: a name for each row.
    :param remarks: how the source was read, for `summary`.
    """

    values: np.ndarray
    item_names: tuple[str, ...]
    ids: tuple[str, ...]
    remarks: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, people: slice) -> "Responses":
        return replace(self, values=self.values[people], ids=self.ids[people])

    def __repr__(self) -> str:
        return f"<Responses: {self.summary()}>"

    def summary(self) -> str:
        """How many people there are, which items they answered, and how the source was read."""
        values = np.asarray(self.values, np.float32)
        answered = (~np.isnan(values)).sum(axis=0)
        names = [name for name, count in zip(self.item_names, answered, strict=False) if count]
        shown = names if len(names) <= 12 else [*names[:5], "...", *names[-3:]]
        parts = [f"{_counted(len(self), 'person', 'people')} and {_counted(len(names), 'item', 'items')}"]
        if names:
            parts[0] += f" ({', '.join(shown)})"
            missing = 1 - answered.sum() / (len(self) * len(names))
            share = "none" if not missing else "under 1%" if missing < 0.01 else f"{missing:.0%}"
            parts.append(f"scores {np.nanmin(values):g} to {np.nanmax(values):g}, {share} missing")
        if unanswered := len(self.item_names) - len(names):
            parts.append(f"{_counted(unanswered, 'more item has', 'more items have')} no answers")
        return printable("; ".join([*parts, *self.remarks]))


def check_size(people: float, items: int, source: str) -> None:
    if people * items > MAX_ANSWERS:
        raise ValueError(f"{source} has {people:,.0f} people × {items:,} items; the limit is {MAX_ANSWERS:,}")


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
