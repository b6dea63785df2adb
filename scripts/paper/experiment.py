"""What the experiments share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from tqdm import tqdm

from cat_gym import Responses
from cat_gym.report.page import Section

_REPEATS, FULL_SIZE = 10, 500


@dataclass(frozen=True)
class Study:
    students: Responses | None
    most_examinees: int | None
    seed: int
    progress_bar: bool

    def size(self, full: int) -> int:
        return min(full, self.most_examinees or full)

    def seeds(self) -> range:
        """One for each repeat of a simulated calibration. A quick run has fewer."""
        first = self.seed * _REPEATS
        return range(first, first + max(1, _REPEATS * self.size(FULL_SIZE) // FULL_SIZE))

    def repeated(self, run: Callable[[str, int], Any], designs: Iterable[str]) -> dict[str, list[Any]]:
        """Each design's result under each seed. With one seed, only the first design is run."""
        return {
            design: [run(design, seed) for seed in tqdm(self.seeds(), design, disable=not self.progress_bar)]
            for design in list(designs)[: None if len(self.seeds()) > 1 else 1]
        }


class Findings(NamedTuple):
    results: dict[str, Any]
    sections: list[Section]  # the first is also printed
