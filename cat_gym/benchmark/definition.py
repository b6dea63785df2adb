"""A suite, checked and turned into jobs."""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from cat_gym import TASKS, TRACKS, Task, TaskFamily
from cat_gym.baselines import BestRule, is_baseline
from cat_gym.benchmark.digests import digest, own_code
from cat_gym.benchmark.entries import Contender, Origin, read_contender
from cat_gym.benchmark.patterns import filled, grid_points, is_object, name_of, values_in
from cat_gym.benchmark.places import read_place
from cat_gym.benchmark.standings import OPTIMAL, REFERENCE
from cat_gym.checks import listed, one_of, real_number, whole_number
from cat_gym.envs.tasks import short_name
from cat_gym.evaluation.sample import EVALUATION, STANDARD_EXAMINEES, VALIDATION, whole_episodes
from cat_gym.io.storage import PathLike, plain
from cat_gym.io.tables.text import as_utf8
from cat_gym.planning import is_solvable

PUBLISHED_SUITES = (*TRACKS, "bank-counts", "tasks")
BUILT_IN = (*PUBLISHED_SUITES, "standard", "quick")
SPLITS = {"test": EVALUATION, "validation": VALIDATION}
MAX_RUNS = 100_000
_MAX_BYTES = 1 << 20
_CLASS = r"[\w.{}-]+:[\w{}]+"
_SWITCHES = ("equal_error", "rescore")
_KEYS = ("seeds", "examinees", "banks", "tasks", "agents", "budget", "budget_share", "split", *_SWITCHES)
_AMOUNTS = ("steps", "minutes")
_BUDGET_KEYS = (*_AMOUNTS, "validation_examinees")
_NOT_IN_KEY = ("strict", "responses_digest", "draws_digest", "groups_digest")  # the last three are, by other names


@dataclass(frozen=True)
class Job:
    bank: str
    task: Task
    contender: Contender
    seed: int
    examinees: int
    equal_error: bool = True
    rescore: bool = True
    for_training: Task | None = None
    part_names: tuple[str, ...] = ()  # the `module:name` of each part of the task that the user wrote
    parts_code: str | None = None  # a digest of their modules
    split: str = "test"

    def settings(self) -> dict[str, Any]:
        """Everything that decides the result, cat-gym's own code apart."""
        contender, answers, draws = self.contender, self.task.population.answers, self.task.bank.parameter_sets()
        content = {
            "weights": contender.weights,
            "answers": None if answers is None else answers.tobytes(),
            "draws": b"".join(array.tobytes() for array in draws) if self.task.bank.n_draws else None,
            # An agent or a part of the user's may read the groups, whether or not they are limited.
            "groups": json.dumps(self.task.bank.groups).encode()
            if self.task.content.limits or contender.code or self.task.own_parts
            else None,
        }
        digests = {name: None if data is None else digest(data) for name, data in content.items()}
        digests |= {name: value for name in ("code", "files") if (value := getattr(contender, name))}
        agent = {name: getattr(contender, name) for name in ("name", "training", "agent", "nuisance", "randomesque")}
        run = {"bank": self.bank, "seed": self.seed, "examinees": self.examinees, "task": self.task.describe()}
        rare: dict[str, Any] = {"task_id": self.task.id, "arguments": contender.arguments}
        rare |= {"parts_code": self.parts_code, "split": self.split != "test" and self.split}
        known = (*self.task.describe(), *_NOT_IN_KEY)
        rare |= {name: mark for name, mark in self.task.describe(complete=True).items() if name not in known}
        if self.for_training is not None and contender.training is not None:
            rare["training_task"] = self.for_training.describe(complete=True)
        run |= {name: value for name, value in rare.items() if value}
        run |= {name: False for name in _SWITCHES if not getattr(self, name)}
        return plain({**run, **agent, **digests})

    def file_stem(self) -> str:
        """Changed settings, code or weights give another name, so a stale result is neither reused nor lost."""
        key = digest(json.dumps(self.settings(), sort_keys=True).encode())[:10]
        names = (re.sub(r"[^\w-]+", "-", name)[:40] for name in (self.bank, self.contender.name))
        return "_".join([*names, f"seed{self.seed}", key])

    def own_code(self) -> str:
        return own_code(with_agents=not is_baseline(agent := self.contender.agent or "") and agent != OPTIMAL)


def suite_in(source: PathLike) -> dict[str, Any]:
    if not (path := _file(source)).is_file() or path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"no such suite: give {listed(BUILT_IN)} or a TOML file of at most 1 MiB")
    suite = tomllib.loads(as_utf8(path.read_bytes(), str(source), None).decode())
    json.dumps(suite.get("agents"))  # TOML has dates, which no setting takes
    return suite


def with_published_examinees(tasks: Any) -> Any:
    """Entries of a suite's `tasks`, in which a task of a track has as many examinees as its published rows."""
    if not isinstance(entries := _spelled_out(tasks), list):
        return entries
    counts = {
        short_name(entry["task"]): entry.get("examinees", suite["examinees"])
        for suite in map(suite_in, TRACKS)
        for entry in suite["tasks"]
    }
    return [
        {"task": entry, "examinees": counts[short_name(entry)]}
        if isinstance(entry, str) and short_name(entry) in counts
        else entry
        for entry in entries
    ]


def _file(source: PathLike) -> Path:
    return Path(__file__).with_name(f"{source}.toml") if source in BUILT_IN else Path(source)


def read_suite(
    source: PathLike | Mapping[str, Any],
    *,
    guest: dict[str, Any] | None = None,
    only: Sequence[str] = (),
    trust: bool = False,
) -> list[Job]:
    """Jobs whose contender is `not_applicable` are among them.

    :param guest: the caller's own agent's entry, which takes the place of the suite's agents.
    :param only: the tasks and banks to keep.
    :param trust: whether zips may be opened.
    """
    origin = Origin(None if isinstance(source, Mapping) else _file(source), trust)
    try:
        suite = dict(source) if isinstance(source, Mapping) else suite_in(source)
        if guest is None:
            return _jobs(suite, origin, origin, only)
        return _jobs(suite | {"agents": [guest]}, origin, Origin(None, trust), only)
    except (ValueError, TypeError, RecursionError) as error:  # a TypeError names a misspelt setting
        raise ValueError(f"{source}: {error}" if origin.file else str(error)) from None


def _check(suite: dict[str, Any]) -> None:
    if "trust" in suite:
        raise ValueError("a suite cannot grant trust to itself; give --trust on the command line")
    if unknown := set(suite) - set(_KEYS):
        raise ValueError(f"unknown keys {listed(sorted(unknown))}; a suite has {listed(_KEYS)}")
    for key in ("seeds", *([key for key in ("banks", "tasks") if key in suite] or ["banks"]), "agents"):
        if not isinstance(suite.get(key), list) or not suite[key]:
            other = {"tasks": ', a track, or "all"', "banks": "" if "banks" in suite else ", unless there are tasks"}
            raise ValueError(f"{key} must be a list with at least one entry{other.get(key, '')}")
    for key in _SWITCHES:
        if not isinstance(suite.get(key, True), bool):
            raise ValueError(f"{key} must be true or false, not {suite[key]!r}")


def _budget(budget: Any, usual: dict[str, Any]) -> dict[str, Any]:
    """`usual` gives what it leaves out."""
    if not isinstance(budget, dict) or not budget.keys() <= {*_BUDGET_KEYS} or budget.keys() >= {*_AMOUNTS}:
        raise ValueError(f"budget takes a table with steps or minutes, and validation_examinees, not {budget!r}")
    return _amended(usual, budget)


def _amended(budget: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in budget.items() if not (own.keys() & _AMOUNTS and key in _AMOUNTS)} | own


def _jobs(suite: dict[str, Any], of_places: Origin, origin: Origin, only: Sequence[str]) -> list[Job]:
    """`origin` is that of the agents."""
    suite = {"seeds": [0, 1, 2], **suite, **({"tasks": _spelled_out(suite["tasks"])} if "tasks" in suite else {})}
    _check(suite)
    agents: list[dict[str, Any]] = []
    for entry in suite["agents"]:
        agents += grid_points(_as_table(entry, "agent"))
        runs = len(suite["seeds"]) * (len(suite.get("banks", ())) + len(suite.get("tasks", ()))) * len(agents)
        if runs > MAX_RUNS:
            raise ValueError(f"that is at least {runs:,} runs; the limit is {MAX_RUNS:,}")
    seeds = [whole_number(seed, "a seed", 0, 2**32 - 1) for seed in suite["seeds"]]
    shared: dict[str, Any] = {key: suite.get(key, True) for key in _SWITCHES}
    shared["split"] = one_of(suite.get("split", "test"), "split", SPLITS)
    usual, places = _budget(suite.get("budget", {}), {}), []
    for key in ("task", "bank"):
        for entry in (_as_table(each, key) for each in suite.get(f"{key}s", ())):
            examinees = entry.pop("examinees", suite.get("examinees", STANDARD_EXAMINEES))
            amounts = _budget(entry.pop("budget", {}), usual), whole_number(examinees, "examinees", 1)
            places.append((read_place(entry, of_places.file), key == "task", *amounts))
    names = [place.name for place, *_ in places]
    wanted, chosen = _chosen(list(only) or None, names), [_chosen(entry.pop("only", None), names) for entry in agents]
    for entry, its in zip(agents, chosen, strict=True):
        _check_files(entry, origin, [name for name in its if name in wanted], seeds)
    jobs, shares = [], _budget_shares(suite.get("budget_share", {}), names)
    for place, is_task, budget, examinees in (each for each in places if each[0].name in wanted):
        name, task, for_training = place[:3]
        if isinstance(task, TaskFamily) and shared["split"] != "test":
            if task.split not in (None, shared["split"]):
                raise ValueError(f"{name} has the split {task.split!r}, but the suite has {shared['split']!r}")
            place = place._replace(for_training=task.replace(split=None))
            task = task.replace(split=shared["split"], banks=None)
        elif isinstance(task, TaskFamily) and task.split is not None:  # it is tested there, and trained as ever
            place = place._replace(for_training=task.replace(split=None))
        if shared["split"] != "test" and task.population.answers is not None:
            task = for_training or task
            if not task.population.validation_share:
                raise ValueError(f"{name} has real people, and no validation_share sets any aside for validation")
        entries = [_with_budget(entry, budget) for entry, its in zip(agents, chosen, strict=True) if name in its]
        entries = [_with_share(entry, shares[name]) if name in shares else entry for entry in entries]
        pairs = [pair for entry in entries for pair in _by_seed(entry, origin, name, for_training or task, seeds)]
        pairs = _with_references(pairs, task, seeds) if task.id or is_task else pairs
        own = {key: getattr(place, key) for key in ("for_training", "part_names", "parts_code")}
        own["examinees"] = whole_episodes(examinees, task)
        jobs += [Job(name, task, contender, seed, **shared | own) for contender, seed in pairs]
    if len({(job.bank, job.contender.name, job.seed) for job in jobs}) < len(jobs):
        raise ValueError("a seed, bank or agent appears twice; give variants their own name")
    return jobs


def _spelled_out(tasks: Any) -> Any:
    """With a track's name replaced by its tasks."""
    if isinstance(tasks, str):
        return list({"all": TASKS, **TRACKS}.get(tasks, ())) or tasks
    if not isinstance(tasks, list):
        return tasks
    return [each for entry in tasks for each in (TRACKS.get(entry, [entry]) if isinstance(entry, str) else [entry])]


def _with_budget(entry: dict[str, Any], budget: dict[str, Any]) -> dict[str, Any]:
    if "algo" not in entry:
        return entry
    if not (entry := _amended(budget, entry)).keys() & _AMOUNTS:
        raise ValueError(f"{name_of(entry)} needs minutes or steps: give the suite a budget = {{ steps = 100000 }}")
    return entry


def _budget_shares(table: Any, names: list[str]) -> dict[str, float]:
    if not isinstance(table, dict) or not all(short_name(name) in names for name in table):
        raise ValueError(f"budget_share takes a table with keys from {listed(names, 20)}, not {table!r}")
    return {short_name(name): real_number(share, f"the budget_share of {name}") for name, share in table.items()}


def _with_share(entry: dict[str, Any], share: float) -> dict[str, Any]:
    budgets = {key: real_number(entry[key], key) * share for key in _AMOUNTS if key in entry}
    return entry | {key: max(round(size), 1) if key == "steps" else size for key, size in budgets.items()}


def _chosen(only: Any, names: list[str]) -> list[str]:
    if only is None:
        return names
    if not isinstance(only, list) or not only or not all(short_name(str(name)) in names for name in only):
        raise ValueError(f"only takes a list from {listed(names, 20)}, not {only!r}")
    return [short_name(str(name)) for name in only]


def _absent_files(entry: dict[str, Any], origin: Origin, bank: str, seeds: list[int]) -> list[Path]:
    """Of an agent that is a pattern of paths."""
    pattern = entry.get("agent")
    if not isinstance(pattern, str) or not re.search(r"\{(task|seed)\}", pattern) or re.fullmatch(_CLASS, pattern):
        return []
    paths = [origin.folder / str(filled(pattern, bank, seed)) for seed in seeds]
    return [path for path in paths if not os.path.exists(path)]


def _check_files(entry: dict[str, Any], origin: Origin, banks: list[str], seeds: list[int]) -> None:
    """An agent may sit out a task, but not a seed: that would let its worst runs be left out."""
    absent = [_absent_files(entry, origin, bank, seeds) for bank in banks]
    if partly := [paths[0] for paths in absent if 0 < len(paths) < len(seeds)]:
        raise ValueError(f"there is no {partly[0]}, though the other seeds have their files")
    if absent and all(absent):
        raise ValueError(f"no file fits {entry['agent']}, such as {absent[0][0]}")


def _by_seed(
    entry: dict[str, Any], origin: Origin, bank: str, task: Task, seeds: list[int]
) -> Iterator[tuple[Contender, int]]:
    name, varies, contender = name_of(entry), any("{seed}" in text for text in values_in(entry, str)), None
    if absent := _absent_files(entry, origin, bank, seeds):
        varies, contender = False, Contender(name, not_applicable=f"there is no {absent[0]}")
    for seed in seeds:
        if contender is None or varies:
            contender = read_contender(filled(entry, bank, seed) | {"name": name}, origin, task)
        yield contender, seed


def _with_references(pairs: list[tuple[Contender, int]], task: Task, seeds: list[int]) -> list[tuple[Contender, int]]:
    """The leaderboard needs the best rule, and the optimum where there is one, on everyone's examinees."""
    taken = {contender.name: contender for contender, _ in pairs}
    for name in taken.keys() & {REFERENCE, OPTIMAL}:
        if taken[name].agent != name or taken[name].randomesque > 1 or taken[name].weights:
            raise ValueError(f"on a suite's tasks, only the plain {name} may be called {name}")
    first = [] if REFERENCE in taken else [(Contender(REFERENCE, agent=REFERENCE), seed) for seed in seeds]
    lacks_optimum = task.id and OPTIMAL not in taken and is_solvable(task) and not isinstance(task, TaskFamily)
    last = [(Contender(OPTIMAL, agent=OPTIMAL), seed) for seed in seeds] if lacks_optimum else []
    rule = plain(asdict(BestRule(task).settings))  # on record, so that no run of another tuning passes for this one
    return [(replace(it, arguments=rule) if it.name == REFERENCE else it, seed) for it, seed in (*first, *pairs, *last)]


def _as_table(entry: Any, key: str) -> dict[str, Any]:
    if isinstance(entry, dict):
        return {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in entry.items()}
    is_itself = is_object(entry) if key == "agent" else isinstance(entry, Task)
    if not is_itself and not isinstance(entry, str | os.PathLike):
        raise ValueError(f"each {key} must be a name or a table, not {entry!r}")
    return _as_table({"task" if isinstance(entry, Task) else key: entry}, key)
