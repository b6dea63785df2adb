"""A suite's TOML file, checked and turned into jobs."""

import json
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cat_gym import Task
from cat_gym.baselines import is_baseline
from cat_gym.checks import listed, whole_number
from cat_gym.evaluation.sample import STANDARD_EXAMINEES
from cat_gym.io.storage import plain
from cat_gym.io.tables.text import as_utf8
from cat_gym.scripts.suite.digests import digest, own_code
from cat_gym.scripts.suite.entries import Contender, read_bank, read_contender

MAX_RUNS = 100_000
_MAX_BYTES = 1 << 20


@dataclass(frozen=True)
class Job:
    bank: str
    task: Task
    contender: Contender
    seed: int
    examinees: int

    def settings(self) -> dict[str, Any]:
        """Everything that decides the result, cat-gym's own code apart."""
        contender, answers, draws = self.contender, self.task.population.answers, self.task.bank.parameter_sets()
        content = {
            "weights": contender.weights,
            "answers": None if answers is None else answers.tobytes(),
            "draws": b"".join(array.tobytes() for array in draws) if self.task.bank.n_draws else None,
            # An agent of the user's may read the groups, whether or not they are limited.
            "groups": json.dumps(self.task.bank.groups).encode()
            if self.task.content.limits or contender.code
            else None,
        }
        digests = {name: None if data is None else digest(data) for name, data in content.items()}
        digests |= {name: value for name in ("code", "files") if (value := getattr(contender, name))}
        agent = {name: getattr(contender, name) for name in ("name", "training", "agent", "nuisance", "randomesque")}
        run = {"bank": self.bank, "seed": self.seed, "examinees": self.examinees, "task": self.task.describe()}
        return plain({**run, **agent, **digests})

    def file_stem(self) -> str:
        """Changed settings, code or weights give another name, so a stale result is neither reused nor lost."""
        key = digest(json.dumps(self.settings(), sort_keys=True).encode())[:10]
        names = (re.sub(r"[^\w-]+", "-", name)[:40] for name in (self.bank, self.contender.name))
        return "_".join([*names, f"seed{self.seed}", key])

    def own_code(self) -> str:
        return own_code(with_agents=not is_baseline(self.contender.agent or ""))


def read_suite(source: str) -> list[Job]:
    path = Path(__file__).with_name("standard.toml") if source == "standard" else Path(source)
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"no suite {source!r}: give 'standard' or a TOML file of at most 1 MiB")
    try:
        suite = tomllib.loads(as_utf8(path.read_bytes(), source, None).decode())
        jobs = _jobs(suite, path)
        json.dumps([job.contender.training for job in jobs])  # TOML has dates, which no setting takes
        return jobs
    except (ValueError, TypeError, RecursionError) as error:  # a TypeError names a misspelt setting
        raise ValueError(f"{source}: {error}") from None


def _jobs(suite: dict[str, Any], path: Path) -> list[Job]:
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
    banks = [read_bank(_as_table(entry, "bank"), path.parent) for entry in suite["banks"]]
    jobs = [
        Job(name, task, contender, seed, examinees)
        for name, task in banks
        for contender in (read_contender(_as_table(entry, "agent"), path, task) for entry in suite["agents"])
        for seed in seeds
    ]
    if len({(job.bank, job.contender.name, job.seed) for job in jobs}) < len(jobs):
        raise ValueError("a seed, bank or agent appears twice; give variants their own name")
    return jobs


def _as_table(entry: Any, key: str) -> dict[str, Any]:
    if not isinstance(entry, str | dict):
        raise ValueError(f"each {key} must be a name or a table, not {entry!r}")
    return {key: entry} if isinstance(entry, str) else dict(entry)
