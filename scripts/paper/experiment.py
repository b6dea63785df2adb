"""What the experiments share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from cat_gym import Responses
from cat_gym.report.page import Section


@dataclass(frozen=True)
class Study:
    students: Responses | None
    most_examinees: int | None
    seed: int
    progress_bar: bool

    def size(self, full: int) -> int:
        return min(full, self.most_examinees or full)


class Findings(NamedTuple):
    results: dict[str, Any]
    sections: list[Section]  # the first is also printed
