"""A suite's entries for banks and tasks, each as a `Task`."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cat_gym import (
    BUILTIN_BANKS,
    ItemBank,
    Responses,
    Task,
    TaskFamily,
    generate_bank,
    load_bank,
    load_responses,
    registered_task,
)
from cat_gym.benchmark.digests import code_digest, importable_names
from cat_gym.checks import listed
from cat_gym.envs.tasks import short_name
from cat_gym.episode.blueprints.blueprint import load_blueprint
from cat_gym.episode.examinees import VALIDATION_SHARE
from cat_gym.episode.stops import FixedLength, stops_in
from cat_gym.evaluation.sample import STANDARD_MAX_ITEMS
from cat_gym.fingerprints import name_of
from cat_gym.importing import with_named_parts

_BLUEPRINT_FILES = ("blueprint", "attributes", "passage_attributes")
_PEOPLE = ("responses", "training_responses")


class Place(NamedTuple):
    """A bank or a task of a suite."""

    name: str
    task: Task
    for_training: Task | None  # with other real people; by default agents train on simulated ones
    part_names: tuple[str, ...]
    parts_code: str | None


def read_place(entry: dict[str, Any], file: Path | None) -> Place:
    """`file` is the suite's, if it has one."""
    folder, name, encoding = Path() if file is None else file.parent, entry.pop("name", None), entry.get("encoding")
    if len(sources := [key for key in ("task", "bank", "generate") if key in entry]) > 1:
        raise ValueError(f"an entry has either {sources[0]!r} or {sources[1]!r}, not both")
    entry = with_named_parts(entry, file)
    for key in ("costs", "passages"):
        if isinstance(entry.get(key), str):
            entry[key] = folder / entry[key]
    if isinstance(entry.get("blueprint"), str) or entry.keys() & _BLUEPRINT_FILES[1:]:
        files = [entry.pop(key, None) for key in _BLUEPRINT_FILES]
        if not all(isinstance(each, str) for each in files[: 2 + (files[2] is not None)]):
            raise ValueError("a blueprint takes the files blueprint and attributes, and perhaps passage_attributes")
        entry["blueprint"] = load_blueprint(*(each and folder / each for each in files))
    build: Callable[..., Task]
    if "task" in entry:
        base = given if isinstance(given := entry.pop("task"), Task) else registered_task(given)
        bank, build = base.bank, base.replace if entry else lambda: base
    else:
        bank = _bank(entry, name, folder)
        stops = stops_in(entry.get("stop"))
        has_length = "fixed_length" in entry or getattr(entry.get("blueprint"), "length", None)
        if not has_length and not any(isinstance(stop, FixedLength) for stop in stops):
            entry.setdefault("max_items", STANDARD_MAX_ITEMS)
        build = partial(Task, bank)
    people = {key: _people(entry.pop(key), folder, bank, encoding) for key in _PEOPLE if key in entry}
    task, for_training = _tasks(build, entry, people)
    generator = [task.generator] if isinstance(task, TaskFamily) else []
    names = importable_names([*task.own_parts.values(), (for_training or task).reward, *generator])
    is_named = bool(name)
    name = str(name or (short_name(task.id) if task.id else name_of(task.generator) if generator else bank.name))  # type: ignore[attr-defined]
    if isinstance(task, TaskFamily) and task.split not in (None, "test"):
        name += f" ({task.split} banks)"
    if isinstance(task, TaskFamily) and task.banks and not is_named:
        name += f" from {task.banks}"
    return Place(name, task, for_training, names or (), code_digest(names))


def _bank(entry: dict[str, Any], name: str | None, folder: Path) -> ItemBank:
    """Takes the keys that describe it out of `entry`."""
    reading = {key: entry.pop(key) for key in list(inspect.signature(load_bank).parameters)[1:] if key in entry}
    source: Any
    if "generate" in entry:
        source = generate_bank(**entry.pop("generate"))
    elif (source := entry.pop("bank", name)) is None:
        raise ValueError("each bank needs 'bank' (a built-in name or a file), 'generate' or 'task'")
    elif not isinstance(source, ItemBank) and source not in BUILTIN_BANKS:
        source = folder / source
    bank = load_bank(source, **reading)
    if not isinstance(source, Path) or source.suffix.lower() == ".npz":
        unused = reading.keys() & ({"sheet"} if entry.keys() & _PEOPLE else {"sheet", "encoding"})
        if unused:
            warnings.warn(f"{bank.name} is not read from a table, so it has no {listed(sorted(unused))}", stacklevel=1)
    return bank


def _tasks(build: Callable[..., Task], entry: dict[str, Any], people: dict[str, Any]) -> tuple[Task, Task | None]:
    """The one to test on, and any other to train on."""
    if "training_responses" not in people:
        if "validation_share" in entry or entry.get("reward") == "held-out":
            raise ValueError("validation_share and the reward 'held-out' are for training, so give training_responses")
        return build(**entry, **{key: found[0] for key, found in people.items()}), None
    if "responses" not in people:
        raise ValueError("training_responses needs responses: the other people, on whom the agents are tested")
    (tested, file, rows), (trained, other_file, other_rows) = (people[key] for key in _PEOPLE)
    if file == other_file and (both := set(rows) & set(other_rows)):
        raise ValueError(f"{len(both):,} people are in both responses and training_responses; give each its own rows")
    for_training = build(responses=trained, **{"validation_share": VALIDATION_SHARE, **entry})
    return for_training.replace(responses=tested, validation_share=None, reward=None), for_training


def _people(entry: Any, folder: Path, bank: ItemBank, encoding: str | None) -> tuple[Responses, Any, range]:
    """Those people, what tells their table from others, and their rows in it."""
    reading = {"encoding": encoding, **(entry if isinstance(entry, dict) else {"file": entry})}
    if not isinstance(file := reading.pop("file", None), str):
        raise ValueError("responses must be a path, or a table with 'file'")
    rows = reading.pop("rows", ":")
    try:
        start, stop = (int(end) if end.strip() else None for end in rows.split(":"))
    except (ValueError, AttributeError):
        raise ValueError(f'rows takes "START:STOP", such as ":1000" or "-1000:", not {rows!r}') from None
    if isinstance(key := reading.get("key"), str) and (folder / key).is_file():
        reading["key"] = folder / key
    everyone = load_responses(folder / file, bank, **reading)
    if not len(chosen := everyone[start:stop]):
        raise ValueError(f"rows {rows!r} selects none of the {len(everyone):,} people in {file}")
    return chosen, ((folder / file).resolve(), reading.get("sheet")), range(len(everyone))[start:stop]
