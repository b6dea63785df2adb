"""A leaderboard's figures: costs on the registered tasks relative to a reference, and their interquartile mean."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from cat_gym.benchmark.digests import digest, own_code
from cat_gym.benchmark.seeds import BoundedMean, across_seeds, by_agent, if_it_varies
from cat_gym.envs.tasks import stored_optima
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.task import Task
from cat_gym.evaluation.protocol import judged_by
from cat_gym.evaluation.statistics import mean_with_interval
from cat_gym.io.storage import plain

if TYPE_CHECKING:  # a run brings torch, which showing a stored leaderboard does not need
    from cat_gym.benchmark.definition import Job
    from cat_gym.benchmark.runs import FinishedRun, RunGroup

REFERENCE, OPTIMAL = "best-rule", "optimal"
Standings = dict[str, Any]
_RESAMPLES = 2_000


def interquartile_mean(by_task: Sequence[Any], errors: Sequence[float] | None = None) -> BoundedMean:
    """The mean of the middle half of the ratios, in which every task has the same weight.

    :param by_task: a ratio for each agent that was run on the task. The 95% interval resamples them.
    :param errors: where a task has one agent, its ratio is drawn with this standard error instead.
    """
    rng = np.random.default_rng(0)
    weights = np.concatenate([np.full(len(ratios), 1 / len(ratios) / len(by_task)) for ratios in by_task])
    drawn = [
        rng.choice(ratios, (_RESAMPLES, len(ratios))) if len(ratios) > 1 else rng.normal(ratios, error, (_RESAMPLES, 1))
        for ratios, error in zip(by_task, errors or [np.nan] * len(by_task), strict=True)
    ]
    values = np.vstack([np.concatenate(by_task), np.hstack(drawn)])
    shares = np.diff(weights[values.argsort(axis=1)].cumsum(axis=1).clip(0.25, 0.75), axis=1, prepend=0.25)
    mean, *resampled = np.average(np.sort(values, axis=1), axis=1, weights=shares).tolist()
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    return if_it_varies({"mean": mean, "low": low, "high": high})


def performance_profile(by_task: Sequence[Any], levels: np.ndarray) -> np.ndarray:
    """(3, levels): the share of ratios that are at most each level, and the ends of its 95% interval.

    :param by_task: a ratio for each agent that was run on the task. Tasks weigh the same, and these are resampled.
    """
    rng = np.random.default_rng(0)
    shares = [(np.asarray(ratios)[:, None] <= levels) / len(ratios) for ratios in by_task]
    drawn = [rng.multinomial(len(each), np.full(len(each), 1 / len(each)), _RESAMPLES) @ each for each in shares]
    mean = np.mean([each.sum(axis=0) for each in shares], axis=0)
    return np.vstack([mean, np.quantile(np.mean(drawn, axis=0), [0.025, 0.975], axis=0)])


def task_digest(task: Task) -> str:
    return digest(json.dumps(task.describe(complete=True), sort_keys=True).encode())


def standings_of(
    groups: Mapping[str, Mapping[str, RunGroup]], excused: Sequence[Job], reference: str = REFERENCE
) -> Standings | None:
    """From the runs by task and agent. A task on which the reference has no run is left out."""
    groups = {name: agents for name, agents in groups.items() if reference in agents and agents[reference].job.task.id}
    if not groups:
        return None
    board: Standings = {"reference": reference, "tasks": {}, "agents": {}}
    for name, agents in groups.items():
        theirs, job = {run.job.seed: run for run in agents[reference]}, agents[reference].job
        optimum = agents[OPTIMAL][0].exact_cost if OPTIMAL in agents else None
        if isinstance(job.task, TaskFamily) and (optima := stored_optima(job.task)):
            optimum = float(np.mean(optima))
        board |= {"seeds": sorted({*board.get("seeds", ()), *theirs}), "examinees": job.examinees, "split": job.split}
        is_current = all(run.is_current for runs in agents.values() for run in runs)
        board["tasks"][name] = {
            "digest": task_digest(job.task),
            "judged_by": judged_by(job.task),
            "optimal_cost": optimum,
            "rule": job.contender.arguments,
            "banks": job.task.banks if isinstance(job.task, TaskFamily) else None,
            "code": own_code(with_agents=True) if is_current else None,
        }
        for agent, runs in agents.items():
            row, paired = _row(board, agent), runs.on_seeds(theirs)
            if len(paired) == len(theirs) or (paired and agent == OPTIMAL):  # a run that failed may have been its worst
                row["tasks"][name] = _cell(paired, [theirs[run.job.seed] for run in paired], optimum)
    for job in excused:
        if job.bank in groups:
            absent = _row(board, job.contender.name)["not_applicable"]
            absent += [] if job.bank in absent else [job.bank]
    return ranked(plain(board))


def _row(board: Standings, agent: str) -> dict[str, Any]:
    return board["agents"].setdefault(agent, {"tasks": {}, "not_applicable": []})


def _cell(runs: RunGroup, references: Sequence[FinishedRun], optimum: float | None) -> dict[str, Any]:
    is_exact = all(run.exact_cost is not None for run in (*runs, *references))
    ours, theirs = (np.array([run.exact_cost if is_exact else run.cost for run in side]) for side in (runs, references))
    agents, paired = runs.agent_of_seed, None if is_exact else _over_examinees(runs, references)
    cost, seconds = by_agent(ours, agents).mean(), [run.result.get("cpu_seconds") for run in runs]
    training = runs[0].result["settings"]["training"]
    return {
        "seeds": [run.job.seed for run in runs],
        "examinees": runs.job.examinees,
        "agent_of_seed": agents,
        "training": training,
        "recipe": runs.job.contender.recipe,
        "start": runs.job.contender.start,
        "steps": round(np.mean([run.result["training"]["steps"] for run in runs])) if training else None,
        "cpu_seconds": np.mean([sum(parts.values()) for parts in seconds]) if all(seconds) else None,  # type: ignore[union-attr]
        "is_exact": is_exact,
        "cost": cost,
        "regret": None if optimum is None else cost - optimum,
        "ratios": ours / theirs,
        "relative": paired if paired and not max(agents) else across_seeds(ours / theirs, agents),
        "over_examinees": paired,
        "variance": _ratio_of_variances(runs, references),
        "overruled_share": runs.overruled_share,
        "curves": [curve for run in runs if (curve := run.curve)],
        "on_training_banks": _on_training_banks(runs, references, ours / theirs),
    }


def _ratio_of_variances(*sides: Sequence[FinishedRun]) -> float:
    """A test can be made cheaper by ending it with more error, so that stands beside its cost."""
    ours, theirs = (sum(run.measure("variance")["mean"] for run in side) for side in sides)
    return float(ours / theirs)


def _on_training_banks(runs: RunGroup, references: Sequence[FinishedRun], on_test: np.ndarray) -> dict[str, Any] | None:
    ours, theirs = ([run.measure("cost_on_training_banks") for run in side] for side in (runs, references))
    if None in ours + theirs or not runs.job.contender.training:
        return None
    ratios, agents = np.divide(ours, theirs), runs.agent_of_seed
    return {"relative": across_seeds(ratios, agents), "gap": across_seeds(on_test - ratios, agents, -np.inf)}


def _over_examinees(*sides: Sequence[FinishedRun]) -> BoundedMean:
    """The ratio of the summed costs, with an interval that takes these very agents as given (the delta method)."""
    ours, theirs = (np.concatenate([run.measure("cost_by_group") for run in side]) for side in sides)
    ratio = ours.sum() / theirs.sum()
    return if_it_varies(mean_with_interval(ratio + (ours - ratio * theirs) / theirs.mean(), 0))


def ranked(board: Standings) -> Standings:
    """The rows that cover every task come first, by their `iqm`. The optimum has no rank."""
    rows = {name: {key: row[key] for key in ("tasks", "not_applicable")} for name, row in board["agents"].items()}
    for name, row in rows.items():
        if name != OPTIMAL and row["tasks"].keys() == board["tasks"].keys():
            cells = [row["tasks"][task] for task in board["tasks"]]
            row["iqm"] = interquartile_mean(list(map(ratios_by_agent, cells)), list(map(_standard_error, cells)))
    order = sorted(rows, key=lambda name: rows[name]["iqm"]["mean"] if "iqm" in rows[name] else np.inf)
    return board | {"agents": {name: rows[name] for name in order}}


def ratios_by_agent(cell: dict[str, Any]) -> Any:
    return by_agent(cell["ratios"], cell["agent_of_seed"]) if max(cell["agent_of_seed"]) else [cell["relative"]["mean"]]


def _standard_error(cell: dict[str, Any]) -> float:
    mean, high = cell["relative"]["mean"], cell["relative"]["high"]
    return 0.0 if high is None else (high - mean) / ndtri(0.975)
