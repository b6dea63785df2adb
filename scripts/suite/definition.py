"""A suite's TOML file, checked and turned into jobs."""

import hashlib
import json
import re
import tomllib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cat_gym import BUILTIN_BANKS, Task, generate_bank, load_bank
from cat_gym.agents import TrainingSettings
from cat_gym.agents.loading import PRETRAINED, agent_file
from cat_gym.agents.registry import find_recipe
from cat_gym.baselines import BASELINES
from cat_gym.checks import listed, whole_number
from cat_gym.evaluation.sample import STANDARD_EXAMINEES, STANDARD_MAX_ITEMS
from cat_gym.io.storage import plain
from cat_gym.io.tables.text import as_utf8

MAX_RUNS = 100_000
_MAX_BYTES = 1 << 20


@dataclass(frozen=True)
class Contender:
    """An agent that is trained for each run (`training`), or else one that is ready (`agent`)."""

    name: str
    training: dict[str, Any] | None = None
    agent: str | None = None
    weights: bytes | None = None  # of `agent` or of `training["init"]`, carried along since workers share no disk
    nuisance: str = "drop"
    randomesque: int = 1


@dataclass(frozen=True)
class Job:
    bank: str
    task: Task
    contender: Contender
    seed: int
    examinees: int | None

    def settings(self) -> dict[str, Any]:
        """Everything that decides the result."""
        answers, draws = self.task.population.answers, self.task.bank.parameter_sets()
        content = {
            "weights": self.contender.weights,
            "answers": None if answers is None else answers.tobytes(),
            "draws": b"".join(array.tobytes() for array in draws) if self.task.bank.n_draws else None,
            "groups": json.dumps(self.task.bank.groups).encode() if self.task.content.limits else None,
        }
        digests = {
            name: None if data is None else hashlib.sha256(data).hexdigest()[:16] for name, data in content.items()
        }
        run = {"bank": self.bank, "seed": self.seed, "examinees": self.examinees, "task": self.task.describe()}
        return plain({**run, **asdict(self.contender), **digests})

    def file_stem(self) -> str:
        """Changed settings give another name, so a stale result is neither reused nor lost."""
        digest = hashlib.sha256(json.dumps(self.settings(), sort_keys=True).encode()).hexdigest()[:10]
        names = (re.sub(r"[^\w-]+", "-", name)[:40] for name in (self.bank, self.contender.name))
        return "_".join([*names, f"seed{self.seed}", digest])


def read_suite(source: str) -> list[Job]:
    path = Path(__file__).with_name("standard.toml") if source == "standard" else Path(source)
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"no suite {source!r}: give 'standard' or a TOML file of at most 1 MiB")
    try:
        suite = tomllib.loads(as_utf8(path.read_bytes(), source, None).decode())
        return _jobs(suite, path.parent)
    except (ValueError, TypeError) as error:  # a TypeError names a misspelt setting
        raise ValueError(f"{source}: {error}") from None


def _jobs(suite: dict[str, Any], folder: Path) -> list[Job]:
    if unknown := set(suite) - {"seeds", "examinees", "banks", "agents"}:
        raise ValueError(f"unknown keys {listed(sorted(unknown))}; a suite has seeds, examinees, banks and agents")
    suite.setdefault("seeds", [0, 1, 2])
    for key in ("seeds", "banks", "agents"):
        if not isinstance(suite.get(key), list) or not suite[key]:
            raise ValueError(f"{key} must be a list with at least one entry")
    if (runs := len(suite["seeds"]) * len(suite["banks"]) * len(suite["agents"])) > MAX_RUNS:
        raise ValueError(f"that is {runs:,} runs; the limit is {MAX_RUNS:,}")
    seeds = [whole_number(seed, "a seed", 0, 2**32 - 1) for seed in suite["seeds"]]
    examinees = whole_number(suite.get("examinees", STANDARD_EXAMINEES), "examinees", 1)
    banks = [_bank(_as_table(entry, "bank"), folder) for entry in suite["banks"]]
    jobs = [
        Job(name, task, contender, seed, examinees)
        for name, task in banks
        for contender in (_contender(_as_table(entry, "agent"), folder, task) for entry in suite["agents"])
        for seed in seeds
    ]
    if len({(job.bank, job.contender.name, job.seed) for job in jobs}) < len(jobs):
        raise ValueError("a seed, bank or agent appears twice; give variants their own name")
    return jobs


def _as_table(entry: Any, key: str) -> dict[str, Any]:
    if not isinstance(entry, str | dict):
        raise ValueError(f"each {key} must be a name or a table, not {entry!r}")
    return {key: entry} if isinstance(entry, str) else dict(entry)


def _bank(entry: dict[str, Any], folder: Path) -> tuple[str, Task]:
    name = entry.pop("name", None)
    reading = {key: entry.pop(key) for key in ("link", "layout", "encoding", "sheet") if key in entry}
    if "generate" in entry:
        bank = generate_bank(**entry.pop("generate"))
    elif (source := entry.pop("bank", name)) is None:
        raise ValueError("each bank needs 'bank' (a built-in name or a file) or 'generate'")
    else:
        bank = load_bank(source if source in BUILTIN_BANKS else folder / source, **reading)
    if "responses" in entry:
        entry["responses"] = folder / entry["responses"]
    if "fixed_length" not in entry:
        entry.setdefault("max_items", STANDARD_MAX_ITEMS)
    return str(name or bank.name), Task(bank, **entry)


def _contender(entry: dict[str, Any], folder: Path, task: Task) -> Contender:
    choice = {key: entry.pop(key) for key in ("nuisance", "randomesque") if key in entry}
    name = entry.pop("name", entry.get("algo", entry.get("agent")))
    if "algo" in entry:
        find_recipe(TrainingSettings(**entry, seed=0).algo)
        weights = (
            None if entry.get("init") in (None, *PRETRAINED) else agent_file(folder / entry["init"], task).read_bytes()
        )
        return Contender(str(name), training=entry, weights=weights, **choice)
    agent = entry.pop("agent", name)
    if agent is None or entry:
        raise ValueError(
            f"each agent needs 'agent', or 'algo' with 'steps' or 'minutes'; found {listed(entry) or 'neither'}"
        )
    is_named = agent in (*BASELINES, *PRETRAINED) or (":" in agent and not (folder / agent).exists())
    if not is_named and not (folder / agent).exists():
        raise ValueError(f"unknown agent {agent!r}: not a baseline, 'pretrained', module:Class or a run's folder")
    weights = None if is_named else agent_file(folder / agent, task).read_bytes()
    return Contender(str(name), agent=agent, weights=weights, **choice)
