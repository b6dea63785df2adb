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
from cat_gym.checks import finite_array, listed
from cat_gym.io.storage import MAX_JSON_BYTES, PathLike, damaged, read_bytes, read_json, stamp

if TYPE_CHECKING:
    from cat_gym.benchmark.definition import Job

PUBLISHED = Path(__file__).with_name("leaderboards")
_ONE_VECTOR_STEP = 256  # the most envs that our algorithms take by default
_SAME_COST = 0.005


def _checked(board: Any, source: PathLike) -> Standings:
    with damaged(source):
        board = ranked(board if "reference" in board else _upgraded(board))
        for row in board["agents"].values():
            for cell in row["tasks"].values():
                cell |= {key: value for key, value in _later_keys(board).items() if key not in cell}
                for curve in cell["curves"]:
                    finite_array([curve["steps"], curve["ratios"]], "a curve", (2, None))
        leaderboard_text(board)
    return board


def _later_keys(board: Standings) -> dict[str, Any]:
    """What a cell of an older leaderboard lacks."""
    unknown = dict.fromkeys(("recipe", "variance", "on_training_banks", "overruled_share"))
    return {"examinees": board["examinees"], "curves": [], **unknown}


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


def published_files() -> dict[str, Path]:
    """By the name of the built-in suite that made each."""
    return {path.stem: path for path in sorted(PUBLISHED.glob("*.json"))}


def read_published(file: PathLike) -> Standings:
    """A stored leaderboard, or what is worth publishing of a suite's `summary.json`."""
    if not Path(file).exists():
        raise FileNotFoundError(f"{file} is no file, and no published leaderboard ({listed(published_files())})")
    if re.search(rb'"format":\s*"cat-gym/leaderboard"', read_bytes(file, MAX_JSON_BYTES)):
        return _checked(read_json(file, "leaderboard"), file) | stamp("leaderboard")
    summary = read_json(file, "benchmark", ["failures", "versions"])
    if not summary.get("leaderboard"):
        raise ValueError(f"{file} has no leaderboard: its suite has no finished runs on registered tasks")
    if summary["failures"]:
        raise ValueError(f"{file} lists failed runs, without which the others look better; run the suite again")
    return {**stamp("leaderboard"), **_checked(summary["leaderboard"], file), "versions": summary["versions"]}


def published_for(jobs: Sequence[Job]) -> Standings | None:
    """The published leaderboards as one, cut to the tasks of these jobs. None if they have none of them."""
    if jobs[0].split != "test":
        return None
    digests = {name: task_digest(task) for name, task in {job.bank: job.task for job in jobs if job.task.id}.items()}
    joined: Standings = {"tasks": {}, "agents": {}}
    for board in map(read_published, published_files().values()):
        found = {name: about for name, about in board["tasks"].items() if about["digest"] == digests.get(name)}
        if not found:
            continue
        for name, row in board["agents"].items():
            own = joined["agents"].setdefault(name, {"tasks": {}, "not_applicable": []})
            own["tasks"] |= {task: cell for task, cell in row["tasks"].items() if task in found}
            own["not_applicable"] += row["not_applicable"]
        joined = board | {"tasks": joined["tasks"] | found, "agents": joined["agents"]}
    return joined if joined["tasks"] else None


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
    now, then = (board["agents"][board["reference"]]["tasks"] for board in (own, published))
    tasks = [name for name in own["tasks"] if name in published["tasks"]]
    unlike = [name for name in tasks if _people(now[name]) != _people(then[name])]
    checkable = [name for name in tasks if name not in unlike or (now[name]["is_exact"] and then[name]["is_exact"])]
    moved = [name for name in checkable if abs(now[name]["cost"] / then[name]["cost"] - 1) > _SAME_COST]
    rows = {
        f"{name} (published)" if name in own["agents"] else name: row
        | {"tasks": {task: cell for task, cell in row["tasks"].items() if task in tasks and task not in moved}}
        for name, row in published["agents"].items()
        if name not in (published["reference"], OPTIMAL) and row["tasks"]
    }
    notes = _budget_notes(own, rows) + _overruns(own) + _validation_notes(own, rows)
    if unlike:
        ours, theirs = (_people(cells[unlike[0]]) for cells in (now, then))
        notes.append(f"Other examinees: {ours} here, and {theirs} in the published rows, on {unlike[0]} for one.")
    if others := [name for name in own["tasks"] if name not in tasks]:
        notes.append(f"No figures are published for {listed(others, 20)}.")
    if moved:
        notes.append(f"The reference's cost is not the published one on {listed(moved, 20)}, so no other is shown.")
    shown = [name for name in rows if name not in own["agents"]]
    about = {"agents": shown, "notes": notes}
    release = {key: published[key] for key in published.keys() & {"reference_release"}}
    return ranked(own | release | {"agents": rows | own["agents"], "published": about})


def _people(cell: dict[str, Any]) -> str:
    return f"{cell['examinees']:,} for each of the seeds {cell['seeds']}"


def _overruns(own: Standings) -> list[str]:
    """A class with a `learn` of its own can step as often as it likes."""
    return [
        f"Over its budget: {name} took {cell['steps']:,} steps on {task}, where it was given {budget:,}."
        for name, row in own["agents"].items()
        for task, cell in row["tasks"].items()
        if (budget := (cell["training"] or {}).get("steps")) and (cell["steps"] or 0) > 1.05 * budget + _ONE_VECTOR_STEP
    ]


def _validation_notes(own: Standings, published_rows: dict[str, Any]) -> list[str]:
    def counts(*rows: dict[str, Any]) -> set[tuple[str, int | None]]:
        cells = [(task, cell) for row in rows for task, cell in row["tasks"].items() if cell["curves"]]
        return {(task, cell["training"].get("validation_examinees")) for task, cell in cells}

    theirs = counts(*published_rows.values())
    return [
        f"Other validation examinees: the curves of {name} have another sample than the published ones."
        for name, row in own["agents"].items()
        if {task for task, _ in counts(row) - theirs} & {task for task, _ in theirs}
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
