"""A suite's entries for agents, each as a contender."""

import inspect
import json
import warnings
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from cat_gym import Task
from cat_gym.agents import ALGORITHMS, TrainingSettings
from cat_gym.agents.loading import PRETRAINED, agent_file
from cat_gym.agents.names import with_names
from cat_gym.agents.registry import Recipe, find_recipe
from cat_gym.agents.weights import read_weights
from cat_gym.baselines import NUISANCE, PAPER_RULES, is_baseline, rule_and_nuisance
from cat_gym.benchmark.digests import (
    class_names,
    code_digest,
    digest,
    digest_files,
    files_named,
    importable_names,
    users_files,
)
from cat_gym.benchmark.patterns import is_object, values_in
from cat_gym.benchmark.standings import OPTIMAL
from cat_gym.benchmark.standings_view import FIXED, NOTHING, UNKNOWN, WEIGHTS
from cat_gym.checks import listed, one_of, whole_number
from cat_gym.importing import import_object
from cat_gym.io.storage import plain, read_bytes
from cat_gym.naming import TO_TRAIN, check_maker, check_trust, is_maker, is_zip
from cat_gym.planning import is_solvable
from cat_gym.wrapping import layers_of

_MOST_ZIP_BYTES = 1 << 30


class Origin(NamedTuple):
    """Where an agent's entry comes from."""

    file: Path | None  # None for the caller
    trust: bool  # whether zips may be opened, which only the caller can say

    @property
    def folder(self) -> Path:
        return Path() if self.file is None else self.file.parent

    @property
    def is_ours(self) -> bool:
        """Whether the file is a built-in suite."""
        return self.folder == Path(__file__).parent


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
    arguments: dict[str, Any] | None = None  # for a `module:Class`, or the reference's settings
    is_trusted_zip: bool = False  # what `weights` holds
    not_applicable: str | None = None  # why it has no runs on this task
    given: Any = None  # from Python: `training` with its classes, or the agent or its maker
    start: str = FIXED  # what it was before any training here
    makeup: str | None = None  # equal for ready agents that are the same, whatever their files are called
    recipe: dict[str, Any] | None = None  # `training`'s algorithm, policy, envs and options, with their defaults


def read_contender(entry: dict[str, Any], origin: Origin, task: Task) -> Contender:
    name, nuisance, arguments = entry.pop("name"), entry.pop("nuisance", None), entry.pop("arguments", None)
    randomesque = whole_number(entry.pop("randomesque", 1), "randomesque", 1)
    files = _depends(entry.pop("depends", []), origin.folder)
    if "trust" in entry:
        raise ValueError("a suite cannot grant trust to itself; give --trust on the command line")
    if not isinstance(arguments, dict | None):
        raise ValueError(f"the arguments of {name} must be a table of JSON values, not {arguments!r}")
    json.dumps(arguments)  # they are stored with each run
    files |= _keyed("arguments", filter(None, values_in(arguments, str)), Path())
    contender = Contender(name, nuisance=nuisance or "drop", randomesque=randomesque, arguments=arguments)
    if "algo" in entry:
        contender, source = _trained(contender, entry, origin, task)
    else:
        contender, source = _ready(contender, entry, nuisance, origin, task)
    if contender.not_applicable:
        return contender
    if nuisance is not None:
        one_of(nuisance, "nuisance", NUISANCE)
        if not (is_baseline(agent := contender.agent or "") and agent.partition(":")[0] in PAPER_RULES):
            rules = listed(PAPER_RULES)
            warnings.warn(f"{origin.file}: nuisance does not apply to {name}, only to {rules}", stacklevel=1)
    if source in PRETRAINED:
        with suppress(ValueError):  # its own runs fail with the cause, and the others go on
            files["shipped weights"] = agent_file(source, task)
    elif source is not None:
        contender = _with_weights(contender, source, origin, task)
    files |= users_files(contender.classes)[1]
    code, data = contender.code or code_digest(contender.classes), digest_files(files) if files else None
    return replace(contender, code=code, files=data, makeup=_makeup(contender, files.values()))


def _trained(contender: Contender, entry: dict[str, Any], origin: Origin, task: Task) -> tuple[Contender, Any]:
    """Also gives the source of its first weights, if it has any."""
    if "seed" in entry or (isinstance(options := entry.get("options"), dict) and "seed" in options):
        raise ValueError(f"{contender.name} has a seed of its own, but the suite's seeds set every run's")
    _refuse_arguments(contender)
    settings = TrainingSettings(**entry)
    training = {key: value for key, value in settings.describe().items() if key in entry}
    names = importable_names(values_in(entry, type))  # None if only this process knows one of the classes
    classes = class_names(training) if names is not None else []
    _import_all([named for named in classes if named not in (names or ())], origin)
    recipe = _recipe(settings).with_options(settings.options)
    start = WEIGHTS if settings.init else recipe.starts_from or NOTHING
    contender = replace(contender, training=training, given=entry, classes=tuple(classes), start=start)
    contender = replace(contender, recipe=_described(recipe, settings))
    try:
        recipe.check(task, layers_of(task))
    except ValueError as error:
        return replace(contender, not_applicable=str(error)), None
    return replace(contender, code=code_digest(None) if names is None else None), settings.init


def _described(recipe: Recipe, settings: TrainingSettings) -> dict[str, Any]:
    options = {key: value for key, value in recipe.options.items() if value != {}}
    kinds = {"algorithm": recipe.algorithm, "policy": recipe.policy}
    names = {key: getattr(kind, "__name__", kind) for key, kind in kinds.items()}
    return plain(with_names(names | {"envs": settings.envs or recipe.envs} | options))


def _recipe(settings: TrainingSettings) -> Recipe:
    """So that a wrong class or a misspelt option shows before any run."""
    try:
        find_recipe(settings.algo)
    except ValueError as error:
        raise ValueError(f"{error}. An agent that needs no training is given as --agent (agent=)") from None
    recipe = find_recipe(settings.algo, settings.policy)
    try:
        inspect.signature(recipe.algorithm).bind_partial(**settings.options)
    except TypeError as error:
        raise ValueError(f"{recipe.algorithm.__name__} refuses its settings: {error}") from None
    return recipe


def _ready(
    contender: Contender, entry: dict[str, Any], nuisance: str | None, origin: Origin, task: Task
) -> tuple[Contender, Any]:
    """Also gives the source of its weights, if it has any."""
    agent = entry.pop("agent", contender.name)
    if entry or not (is_object(agent) or (agent and isinstance(agent, str))):
        raise ValueError(f"each agent needs 'agent' or 'algo'; found {listed(entry) or repr(agent)}")
    if is_object(agent):
        if is_maker(agent):
            check_maker(contender.name, agent, contender.arguments or {})
        else:
            _refuse_arguments(contender)
        return replace(contender, given=agent, code=code_digest(None), start=UNKNOWN), None
    contender, has_weights = replace(contender, agent=agent), agent in PRETRAINED or (origin.folder / agent).exists()
    if ":" in agent and not is_baseline(agent) and not has_weights:
        for maker in _import_all([agent], origin):
            check_maker(agent, maker, contender.arguments or {})
        return replace(contender, classes=(agent,), start=UNKNOWN), None
    _refuse_arguments(contender)
    if is_baseline(agent):
        rule_and_nuisance(agent, nuisance)
        return contender, None
    if agent in PRETRAINED:
        try:
            agent_file(agent, task)
        except ValueError as error:
            return replace(contender, not_applicable=str(error)), None
    if has_weights:
        return replace(contender, start=WEIGHTS if agent in PRETRAINED else UNKNOWN), agent
    if agent in ALGORITHMS:
        raise ValueError(f"{agent} {TO_TRAIN}")
    if agent != OPTIMAL:
        raise ValueError(f"unknown agent {agent!r}: not a baseline, 'pretrained', module:Class or a run's folder")
    return replace(contender, not_applicable=None if is_solvable(task) else "the task cannot be solved exactly"), None


def _refuse_arguments(contender: Contender) -> None:
    if contender.arguments is not None:
        raise ValueError(f"{contender.name} takes no arguments: they are for a class or function that makes an agent")


def _import_all(names: list[str], origin: Origin) -> list[Any]:
    """Those that can be imported. In a file, one that cannot fails in its own runs, and the others go on."""
    found = []
    for name in names:
        if name.startswith("__main__:"):
            raise ValueError(f"no other process can import {name}: give the class itself, and not its name")
        with suppress(*([Exception] if origin.file else [])):
            found.append(import_object(name, named_by=None if origin.is_ours else origin.file))
    return found


def _with_weights(contender: Contender, source: str, origin: Origin, task: Task) -> Contender:
    if contender.training is None and is_zip(path := origin.folder / source):
        check_trust(source, origin.trust)
        weights, makeup = read_bytes(path, _MOST_ZIP_BYTES), None
        with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as archive:  # its runs say what is wrong
            makeup = str(archive.getinfo("policy.pth").CRC)
        return replace(contender, weights=weights, is_trusted_zip=True, makeup=makeup)
    path = agent_file(origin.folder / source, task)
    tensors, header = read_weights(path)
    makeup = digest(b"".join(tensors[name].numpy().tobytes() for name in sorted(tensors) if name.startswith("policy.")))
    classes = () if contender.code else (*contender.classes, *class_names(header))
    return replace(contender, weights=path.read_bytes(), classes=classes, makeup=makeup)


def _makeup(contender: Contender, files: Iterable[Path]) -> str:
    """What the weights and files hold counts, and neither their names nor when they were saved."""
    values = [value for value in values_in(contender.arguments, str | int | float) if not _is_a_path(value, Path())]
    contents = sorted(digest_files({"": path}) for path in files)
    return digest(repr([contender.makeup or contender.agent, values, contents]).encode())


def _is_a_path(value: Any, folder: Path) -> bool:
    return isinstance(value, str) and value != "" and bool(files_named(folder / value))


def _keyed(kind: str, names: Iterable[str], folder: Path) -> dict[str, Path]:
    """By each name as it was given, and what a file's path adds to that."""
    return {
        f"{kind}/{name}{path.as_posix().removeprefix((folder / name).as_posix())}": path
        for name in names
        for path in files_named(folder / name)
    }


def _depends(names: Any, folder: Path) -> dict[str, Path]:
    if not isinstance(names, list) or not all(_is_a_path(name, folder) for name in names):
        raise ValueError(f"depends must be a list of files that exist, or of their folders, not {names!r}")
    return _keyed("depends", names, folder)
