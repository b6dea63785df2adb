"""A suite's entries: each bank as a task, and each agent as a contender."""

import contextlib
import inspect
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from cat_gym import BUILTIN_BANKS, ItemBank, Responses, Task, generate_bank, load_bank, load_responses
from cat_gym.agents import TrainingSettings
from cat_gym.agents.loading import PRETRAINED, agent_file
from cat_gym.agents.registry import find_recipe
from cat_gym.agents.weights import read_weights
from cat_gym.baselines import NUISANCE, PAPER_RULES, is_baseline, rule_and_nuisance
from cat_gym.benchmark.digests import class_names, digest_files, users_files
from cat_gym.benchmark.leaderboard import OPTIMAL
from cat_gym.benchmark.patterns import texts_in
from cat_gym.checks import listed, one_of, whole_number
from cat_gym.episode.examinees import VALIDATION_SHARE
from cat_gym.episode.stops import FixedLength, stops_in
from cat_gym.evaluation.sample import STANDARD_MAX_ITEMS
from cat_gym.importing import import_object
from cat_gym.io.storage import read_bytes
from cat_gym.naming import check_arguments, check_trust, is_zip
from cat_gym.planning import is_solvable
from cat_gym.wrapping import layers_of

_PEOPLE = ("responses", "training_responses")
_MOST_ZIP_BYTES = 1 << 30


class Origin(NamedTuple):
    """Where an agent's entry comes from."""

    file: Path | None  # None for the command line
    trust: bool  # whether zips may be opened, which only the command line can say

    @property
    def folder(self) -> Path:
        return Path() if self.file is None else self.file.parent


@dataclass(frozen=True)
class Contender:
    """An agent that is trained for each run (`training`), or else one that is ready (`agent`)."""

    name: str
    training: dict[str, Any] | None = None
    agent: str | None = None
    weights: bytes | None = None  # of `agent` or of `training["init"]`, carried along since workers share no disk
    nuisance: str = "drop"
    randomesque: int = 1
    classes: tuple[str, ...] = ()  # every `module:Class` that it needs
    code: str | None = None  # a digest of their modules
    files: str | None = None  # a digest of the files that are not carried along: shipped weights, and the user's
    arguments: dict[str, Any] | None = None  # for a `module:Class`
    is_trusted_zip: bool = False  # what `weights` holds
    not_applicable: str | None = None  # why it has no runs on this task


class Place(NamedTuple):
    """A bank or a registered task of a suite."""

    name: str
    task: Task
    for_training: Task | None = None  # with other real people; by default agents train on simulated ones


def read_bank(entry: dict[str, Any], folder: Path) -> Place:
    name = entry.pop("name", None)
    reading = {key: entry.pop(key) for key in list(inspect.signature(load_bank).parameters)[1:] if key in entry}
    source: Any
    if "generate" in entry:
        if "bank" in entry:
            raise ValueError("a bank has either 'bank' or 'generate', not both")
        source = generate_bank(**entry.pop("generate"))
    elif (source := entry.pop("bank", name)) is None:
        raise ValueError("each bank needs 'bank' (a built-in name or a file) or 'generate'")
    elif source not in BUILTIN_BANKS:
        source = folder / source
    bank = load_bank(source, **reading)
    if not isinstance(source, Path) or source.suffix.lower() == ".npz":
        unused = reading.keys() & ({"sheet"} if entry.keys() & _PEOPLE else {"sheet", "encoding"})
        if unused:
            warnings.warn(f"{bank.name} is not read from a table, so it has no {listed(sorted(unused))}", stacklevel=1)
    people = {key: _people(entry.pop(key), folder, bank, reading.get("encoding")) for key in _PEOPLE if key in entry}
    for key in ("costs", "passages"):
        if isinstance(entry.get(key), str):
            entry[key] = folder / entry[key]
    if "fixed_length" not in entry and not any(isinstance(stop, FixedLength) for stop in stops_in(entry.get("stop"))):
        entry.setdefault("max_items", STANDARD_MAX_ITEMS)
    if "training_responses" not in people:
        if "validation_share" in entry or entry.get("reward") == "held-out":
            raise ValueError("validation_share and the reward 'held-out' are for training, so give training_responses")
        return Place(str(name or bank.name), Task(bank, responses=people["responses"][0] if people else None, **entry))
    if "responses" not in people:
        raise ValueError("training_responses needs responses: the other people, on whom the agents are tested")
    (tested, file, rows), (trained, other_file, other_rows) = (people[key] for key in _PEOPLE)
    if file == other_file and (both := set(rows) & set(other_rows)):
        raise ValueError(f"{len(both):,} people are in both responses and training_responses; give each its own rows")
    for_training = Task(bank, responses=trained, **{"validation_share": VALIDATION_SHARE, **entry})
    task = for_training.replace(responses=tested, validation_share=None, reward=None)
    return Place(str(name or bank.name), task, for_training)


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


def read_contender(entry: dict[str, Any], origin: Origin, task: Task) -> Contender:
    folder, nuisance = origin.folder, entry.pop("nuisance", None)
    randomesque = whole_number(entry.pop("randomesque", 1), "randomesque", 1)
    files, arguments = _depends(entry.pop("depends", []), folder), entry.pop("arguments", None)
    name = entry.pop("name", entry.get("algo", entry.get("agent")))
    training = agent = weights = None
    if "trust" in entry:
        raise ValueError("a suite cannot grant trust to itself; give --trust on the command line")
    if "algo" in entry:
        if "seed" in entry:
            raise ValueError(f"{name} has a seed of its own, but the suite's seeds set every run's")
        training, source, classes = entry, TrainingSettings(**entry).init, [*class_names(entry)]
    else:
        agent = entry.pop("agent", name)
        if not isinstance(agent, str) or entry:
            raise ValueError(
                f"each agent needs 'agent', or 'algo' with 'steps' or 'minutes'; found {listed(entry) or 'neither'}"
            )
        source, classes = _ready(agent, nuisance, folder)
    if arguments is not None:
        if not isinstance(arguments, dict) or classes != [agent]:
            raise ValueError(f"{name} takes no arguments: they are a table, for an agent that is a module:Class")
        files |= {f"arguments/{text}": Path(text) for text in texts_in(arguments) if os.path.isfile(text)}
    for named in classes:
        found = None
        with contextlib.suppress(Exception):  # its own runs fail with the cause, and the others go on
            found = import_object(named, named_by=origin.file)
        if arguments and callable(found):
            check_arguments(named, found, arguments)
    if cause := _why_not(agent, training, task):
        return Contender(str(name), training, agent, not_applicable=cause)
    is_trusted_zip = agent is not None and source is not None and is_zip(folder / source)
    if source in PRETRAINED:
        with contextlib.suppress(ValueError):  # as above
            files["shipped weights"] = agent_file(source, task)
    elif is_trusted_zip:
        check_trust(source, origin.trust)
        weights = read_bytes(folder / str(source), _MOST_ZIP_BYTES)
    elif source is not None:
        path = agent_file(folder / source, task)
        header = read_weights(path)[1]
        weights, classes = path.read_bytes(), [*classes, *class_names(header)]
    if nuisance is not None:
        one_of(nuisance, "nuisance", NUISANCE)
        if not (agent and is_baseline(agent) and agent.partition(":")[0] in PAPER_RULES):
            rules = listed(PAPER_RULES)
            warnings.warn(f"{origin.file}: nuisance does not apply to {name}, only to {rules}", stacklevel=1)
    modules, users_weights = users_files(classes)
    code, data = (digest_files(found) if found else None for found in (modules, files | users_weights))
    needs = (tuple(classes), code, data, arguments, is_trusted_zip)
    return Contender(str(name), training, agent, weights, nuisance or "drop", randomesque, *needs)


def _ready(agent: str, nuisance: str | None, folder: Path) -> tuple[str | None, list[str]]:
    """Where its weights are, if it has any, and its class, if it is one."""
    if is_baseline(agent):
        rule_and_nuisance(agent, nuisance)
        return None, []
    if agent in PRETRAINED or (folder / agent).exists():
        return agent, []
    if agent != OPTIMAL and ":" not in agent:
        raise ValueError(f"unknown agent {agent!r}: not a baseline, 'pretrained', module:Class or a run's folder")
    return None, [] if agent == OPTIMAL else [agent]


def _why_not(agent: str | None, training: dict[str, Any] | None, task: Task) -> str | None:
    """Why an agent does not apply to a task."""
    recipe = None if training is None else find_recipe(training["algo"])
    try:
        if recipe is not None:
            recipe.check(task, layers_of(task))
        elif agent in PRETRAINED:
            agent_file(agent, task)
    except ValueError as error:
        return str(error)
    return "the task cannot be solved exactly" if agent == OPTIMAL and not is_solvable(task) else None


def _depends(names: Any, folder: Path) -> dict[str, Path]:
    if not isinstance(names, list) or not all(isinstance(name, str) and (folder / name).is_file() for name in names):
        raise ValueError(f"depends must be a list of files that exist, not {names!r}")
    return {f"depends/{name}": folder / name for name in names}
