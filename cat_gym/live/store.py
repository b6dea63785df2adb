"""The file of a live test. It may come from someone else, so every part is checked as it is read."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cat_gym.checks import finite_array, one_of, real_number, whole_number
from cat_gym.io.storage import PathLike, damaged, entry, exclusive, read_json, stamp, write_json
from cat_gym.live.skips import FREE, MEANINGS, SkipRules

# No live test simulates anyone, and a stored `responses` would have a file read.
_OF_SIMULATIONS = ("responses", "reward", "population_")


class Step(NamedTuple):
    """One answer, and the estimate after it."""

    item: int
    answer: int | None  # None is a skip
    time: str | None = None  # ISO 8601, in UTC; version 1 of the file has no times
    mean: list[float] | None = None  # of each factor
    sd: list[float] | None = None
    pass_chance: float | None = None  # under a `Classification`


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def rounded(estimate: np.ndarray) -> list[Any]:
    """An estimate as it is stored."""
    return (estimate.astype(float).round(6) + 0.0).tolist()


@dataclass(frozen=True)
class SavedTest:
    task: dict[str, Any]  # a `Task.describe()`
    min_gain: float | None
    notes: dict[str, Any]
    started: str | None
    steps: list[Step]
    asked: int | None
    skips: SkipRules


def write_test(path: PathLike, test: SavedTest, item_names: Sequence[str], outcome: dict[str, Any] | None) -> None:
    """`outcome` is for other readers of the file: resuming works it out again."""
    log = [{"item": step.item, "name": item_names[step.item], **step._asdict()} for step in test.steps]
    settings = {"task": test.task, "min_gain": test.min_gain, "notes": test.notes, "started": test.started}
    settings |= {"skip": test.skips.meaning, "max_skips": test.skips.most}
    write_json(path, {**stamp("live-test"), **settings, "log": log, "asked": test.asked, "outcome": outcome})


def read_test(path: PathLike) -> SavedTest:
    """The file's parts, each of the right type. Whether they suit the bank shows when they are replayed."""
    document = read_json(path, "live-test", ["task", "min_gain", "notes", "log", "asked"])
    with damaged(path):
        task = entry(document, "task", dict)
        for key, kind in (("bank_fingerprint", str), ("targets", list), ("threshold", float), ("max_items", int)):
            entry(task, key, kind)
        for key in ("stop", "costs", "passages"):  # as text, the last two would have a file read
            entry(task, key, list, None)
        for key in ("parts", "blueprint"):
            entry(task, key, dict, None)
        min_gain = entry(document, "min_gain", float, None)
        return SavedTest(
            {key: value for key, value in task.items() if not key.startswith(_OF_SIMULATIONS)},
            None if min_gain is None else real_number(min_gain, "min_gain", high=1),
            entry(document, "notes", dict),
            _time(document, "started"),
            [_step(part) for part in entry(document, "log", list)],
            entry(document, "asked", int, None),
            _skips(document),
        )


def _skips(document: dict[str, Any]) -> SkipRules:
    meaning, most = entry({"skip": FREE, **document}, "skip", str), entry(document, "max_skips", int, None)
    return SkipRules(one_of(meaning, "skip", (*MEANINGS, FREE)), most and whole_number(most, "max_skips", 0))


def _step(part: Any) -> Step:
    item = entry(part, "item", int)
    if "answer" not in part:  # which must not pass for a skip
        raise KeyError("answer")
    mean, sd = (
        None if entry(part, key, list, None) is None else finite_array(part[key], key, (None,)).tolist()
        for key in ("mean", "sd")
    )
    if (chance := entry(part, "pass_chance", float, None)) is not None:
        real_number(chance, "pass_chance", allow_zero=True, high=1)
    return Step(item, entry(part, "answer", int, None), _time(part, "time"), mean, sd, chance)


def _time(part: dict[str, Any], key: str) -> str | None:
    if (text := entry(part, key, str, None)) is not None:
        datetime.fromisoformat(text)
    return text


@contextmanager
def sole_use(path: PathLike) -> Iterator[None]:
    """Keep other processes from giving the same test, also under another name that links to it."""
    real = Path(os.path.realpath(path) if os.path.isfile(path) else path)
    with exclusive(real.with_name(f".{real.name}.lock"), str(path)):
        yield
