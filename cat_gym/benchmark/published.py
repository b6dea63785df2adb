"""Stored leaderboards, and a suite's rows among those that ship with the package."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cat_gym.benchmark.seeds import if_it_varies
from cat_gym.benchmark.standings import OPTIMAL, REFERENCE, Standings, ranked, task_digest
from cat_gym.benchmark.standings_view import UNKNOWN, leaderboard_text, span
from cat_gym.checks import listed
from cat_gym.io.storage import MAX_JSON_BYTES, PathLike, damaged, read_bytes, read_json, stamp

if TYPE_CHECKING:
    from cat_gym.benchmark.definition import Job

PUBLISHED = Path(__file__).with_name("leaderboard.json")
_ONE_VECTOR_STEP = 256  # the most envs that our algorithms take by default
_SAME_COST = 0.005


def _checked(board: Any, source: PathLike) -> Standings:
    with damaged(source):
        board = ranked(board if "reference" in board else _upgraded(board))
        leaderboard_text(board)
    return board


def _upgraded(board: Standings) -> Standings:
    """From release 0.2.0, which recorded neither starts nor times, and counted one agent once for each seed."""
    for row in board["agents"].values():
        for cell in row["tasks"].values():
            ratios, training = cell["ratios"], cell["training"]
            is_one = not training and (np.ptp(ratios) < 1e-9 or cell["relative"] == cell["over_examinees"])
            cell["agent_of_seed"] = [0] * len(ratios) if is_one else list(range(len(ratios)))
            cell["relative"] = if_it_varies(cell["relative"])
            cell |= {"start": UNKNOWN, "steps": (training or {}).get("steps"), "cpu_seconds": None}
    kept = {key: value for key, value in board.items() if key != "common_tasks"}
    return kept | {"reference": REFERENCE, "reference_release": "0.2.0", "split": "test"}


def read_published(path: PathLike | None = None) -> Standings:
    """The shipped leaderboard, a stored one, or what is worth publishing of a suite's `summary.json`."""
    if path is None and not PUBLISHED.exists():
        raise FileNotFoundError("this copy of cat-gym has no published leaderboard")
    file = path or PUBLISHED
    if re.search(rb'"format":\s*"cat-gym/leaderboard"', read_bytes(file, MAX_JSON_BYTES)):
        return _checked(read_json(file, "leaderboard"), file) | stamp("leaderboard")
    summary = read_json(file, "benchmark", ["failures", "versions"])
    if not summary.get("leaderboard"):
        raise ValueError(f"{file} has no leaderboard: its suite has no finished runs on registered tasks")
    if summary["failures"]:
        raise ValueError(f"{file} lists failed runs, without which the others look better; run the suite again")
    return {**stamp("leaderboard"), **_checked(summary["leaderboard"], file), "versions": summary["versions"]}


def published_for(jobs: Sequence[Job]) -> Standings | None:
    """The published leaderboard, cut to the tasks of these jobs. None if it has none of them."""
    if not PUBLISHED.exists() or jobs[0].split != "test":
        return None
    board, tasks = read_published(), {job.bank: job.task for job in jobs if job.task.id}
    digests = {name: task_digest(task) for name, task in tasks.items()}
    found = {name: about for name, about in board["tasks"].items() if about["digest"] == digests.get(name)}
    return board | {"tasks": found} if found else None


def reference_jobs(jobs: Sequence[Job], published: Standings) -> list[Job]:
    """Ratios compare only over one denominator. So if the published rule is not today's, it is run here too."""
    if claimed := {job.contender.name for job in jobs if job.contender.name.endswith(" (published)")}:
        raise ValueError(f"{listed(claimed)} would pass for a published row; give your agent another name")
    todays = [job for job in jobs if job.contender.name == REFERENCE and job.task.id]
    rules = [published["tasks"].get(job.bank, {}).get("rule", job.contender.arguments) for job in todays]
    if rules == [job.contender.arguments for job in todays]:
        return []
    name = f"{REFERENCE} ({published.get('reference_release', 'published')})"
    if any(job.contender.name == name for job in jobs):
        raise ValueError(f"{name} is the name of the published reference; give your agent another")
    return [
        replace(job, contender=replace(job.contender, name=name, arguments=rule))
        for job, rule in zip(todays, rules, strict=True)
    ]


def beside(own: Standings, published: Standings) -> Standings:
    """The rows of `own`, which has the published reference, among the published ones; and how they are unlike."""
    is_same_people = all(own[key] == published[key] for key in ("seeds", "examinees"))
    now, then = (board["agents"][board["reference"]]["tasks"] for board in (own, published))
    tasks = [name for name in own["tasks"] if name in published["tasks"]]
    checkable = [name for name in tasks if is_same_people or (now[name]["is_exact"] and then[name]["is_exact"])]
    moved = [name for name in checkable if abs(now[name]["cost"] / then[name]["cost"] - 1) > _SAME_COST]
    rows = {
        f"{name} (published)" if name in own["agents"] else name: row
        | {"tasks": {task: cell for task, cell in row["tasks"].items() if task in tasks and task not in moved}}
        for name, row in published["agents"].items()
        if name not in (published["reference"], OPTIMAL)
    }
    notes = _budget_notes(own, rows) + _overruns(own)
    if not is_same_people:
        ours, theirs = (f"{board['examinees']:,} for each of the seeds {board['seeds']}" for board in (own, published))
        notes.append(f"Other examinees: {ours} here, and {theirs} in the published rows.")
    if others := [name for name in own["tasks"] if name not in tasks]:
        notes.append(f"No figures are published for {listed(others, 20)}.")
    if moved:
        notes.append(f"The reference's cost is not the published one on {listed(moved, 20)}, so no other is shown.")
    shown = [name for name in rows if name not in own["agents"]]
    about = {"agents": shown, "seeds": published["seeds"], "examinees": published["examinees"], "notes": notes}
    release = {key: published[key] for key in published.keys() & {"reference_release"}}
    return ranked(own | release | {"agents": rows | own["agents"], "published": about})


def _overruns(own: Standings) -> list[str]:
    """A class with a `learn` of its own can step as often as it likes."""
    return [
        f"Over its budget: {name} took {cell['steps']:,} steps on {task}, where it was given {budget:,}."
        for name, row in own["agents"].items()
        for task, cell in row["tasks"].items()
        if (budget := (cell["training"] or {}).get("steps")) and (cell["steps"] or 0) > 1.05 * budget + _ONE_VECTOR_STEP
    ]


def _budget_notes(own: Standings, published_rows: dict[str, Any]) -> list[str]:
    def budgets(*rows: dict[str, Any]) -> set[tuple[str, str, float]]:
        trained = [(task, cell["training"] or {}) for row in rows for task, cell in row["tasks"].items()]
        return {(task, unit, its[unit]) for task, its in trained for unit in ("steps", "minutes") if its.get(unit)}

    def in_words(found: set[tuple[str, str, float]]) -> str:
        units = sorted({unit for _, unit, _ in found})
        return " or ".join(f"{span([size for _, its, size in found if its == unit], ',')} {unit}" for unit in units)

    theirs = budgets(*published_rows.values())
    return [
        f"Another budget: {name} had {in_words(ours)}, and the published learners {in_words(theirs)}."
        for name, row in own["agents"].items()
        if theirs and (ours := budgets(row)) - theirs
    ]
