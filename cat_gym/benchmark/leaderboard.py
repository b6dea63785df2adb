"""Costs on the registered tasks, relative to `best-rule`, and their interquartile mean."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import trim_mean

from cat_gym.benchmark.digests import digest
from cat_gym.evaluation.protocol import judged_by
from cat_gym.evaluation.statistics import mean_with_interval

if TYPE_CHECKING:  # a run brings torch, which showing a stored leaderboard does not need
    from cat_gym.benchmark.runs import Run

REFERENCE, OPTIMAL = "best-rule", "optimal"
Board = dict[str, Any]
_RESAMPLES = 2_000


def interquartile_mean(by_task: Sequence[Sequence[float]]) -> dict[str, float] | None:
    """The mean of the middle half of all runs. The 95% interval resamples each task's seeds, and needs two of them."""
    if not by_task:
        return None
    rng = np.random.default_rng(0)
    resampled = np.hstack([rng.choice(ratios, (_RESAMPLES, len(ratios))) for ratios in by_task])
    low, high = np.quantile(trim_mean(resampled, 0.25, axis=1), [0.025, 0.975]).tolist()
    ends: Any = {"low": low, "high": high} if min(map(len, by_task)) > 1 else {"low": None, "high": None}
    return {"mean": float(trim_mean(np.concatenate(by_task), 0.25)), **ends}


def leaderboard_of(
    cells: Mapping[str, Mapping[str, Sequence[Run]]], excused: Mapping[tuple[str, str], Any]
) -> Board | None:
    """From the runs by task and agent. A task on which the reference has no run is left out."""
    cells = {name: runs for name, runs in cells.items() if REFERENCE in runs and runs[REFERENCE][0].job.task.id}
    if not cells:
        return None
    board: Board = {"tasks": {}, "agents": {}}
    for name, groups in cells.items():
        references, job = {run.job.seed: run for run in groups[REFERENCE]}, groups[REFERENCE][0].job
        optimum = groups[OPTIMAL][0].exact_cost if OPTIMAL in groups else None
        board |= {"seeds": sorted({*board.get("seeds", ()), *references}), "examinees": job.examinees}
        board["tasks"][name] = {
            "digest": digest(json.dumps(job.task.describe(complete=True), sort_keys=True).encode()),
            "judged_by": judged_by(job.task),
            "optimal_cost": optimum,
        }
        for agent, runs in groups.items():
            if pairs := [(run, references[run.job.seed]) for run in runs if run.job.seed in references]:
                _row(board, agent)["tasks"][name] = _cell(pairs, optimum)
    for name, agent in excused:
        if name in cells:
            _row(board, agent)["not_applicable"].append(name)
    return ranked(board)


def _row(board: Board, agent: str) -> dict[str, Any]:
    return board["agents"].setdefault(agent, {"tasks": {}, "not_applicable": []})


def _cell(pairs: Sequence[tuple[Run, Run]], optimum: float | None) -> dict[str, Any]:
    is_exact = all(run.exact_cost is not None for pair in pairs for run in pair)
    costs, theirs = np.array([[run.exact_cost if is_exact else run.cost for run in pair] for pair in pairs]).T
    ratios, paired = costs / theirs, None if is_exact else _over_examinees(pairs)
    return {
        "seeds": [run.job.seed for run, _ in pairs],
        "training": pairs[0][0].job.contender.training,
        "is_exact": is_exact,
        "cost": costs.mean(),
        "regret": None if optimum is None else costs.mean() - optimum,
        "ratios": ratios,
        "relative": paired if paired and _is_one_agent([run for run, _ in pairs]) else mean_with_interval(ratios, 0),
        "over_examinees": paired,
    }


def _is_one_agent(runs: Sequence[Run]) -> bool:
    """Whether the seeds change only who is tested, so that the examinees' spread is all the noise."""
    first = runs[0].job.contender
    return len(runs) == 1 or (first.training is None and all(run.job.contender == first for run in runs))


def _over_examinees(pairs: Sequence[tuple[Run, Run]]) -> dict[str, float]:
    """The ratio of the summed costs, with an interval that takes these very agents as given (the delta method)."""
    ours, theirs = (np.concatenate([pair[side].measure("cost_by_group") for pair in pairs]) for side in (0, 1))
    ratio = ours.sum() / theirs.sum()
    return mean_with_interval(ratio + (ours - ratio * theirs) / theirs.mean(), 0)


def ranked(board: Board) -> Board:
    """With each agent's interquartile means, and the best first. The optimum is a yardstick, and has no rank."""
    rivals = {name: row for name, row in board["agents"].items() if name != OPTIMAL and row["tasks"]}
    common = [task for task in board["tasks"] if all(task in row["tasks"] for row in rivals.values())]
    rows = {
        name: row
        | {
            "iqm": interquartile_mean([cell["ratios"] for cell in row["tasks"].values()]),
            "iqm_common": interquartile_mean([row["tasks"][task]["ratios"] for task in common]),
        }
        for name, row in rivals.items()
    }
    order = sorted(rows, key=lambda name: rows[name]["iqm_common" if common else "iqm"]["mean"])
    others = {name: row for name, row in board["agents"].items() if name not in rows}
    return board | {"common_tasks": common, "agents": {name: rows[name] for name in order} | others}
