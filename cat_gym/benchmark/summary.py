"""Results across seeds."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cat_gym.benchmark.definition import SPLITS, Job
from cat_gym.benchmark.runs import FinishedRun, RunGroup, grouped
from cat_gym.benchmark.seeds import BoundedMean, across_examinees, across_seeds, by_agent, if_it_varies
from cat_gym.benchmark.standings import standings_of
from cat_gym.evaluation.decisions import ERROR_RATES
from cat_gym.evaluation.equal_error import length_at, why_not
from cat_gym.evaluation.measures import is_figure
from cat_gym.evaluation.prediction import MEASURES, held_out_lengths
from cat_gym.evaluation.protocol import departures, error_measure, judged_by
from cat_gym.evaluation.sample import draw_sample
from cat_gym.evaluation.sweep import why_no_sweep
from cat_gym.io.storage import plain, stamp

_RESAMPLES = 2_000


def probability_of_improvement(ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray]) -> BoundedMean:
    """The chance that a run of ours has a lower cost than a run of theirs, averaged over banks; ties count half.

    Each sequence has an array of costs by seed for each bank. The 95% interval resamples seeds within banks.
    """
    rng = np.random.default_rng(0)
    estimates, resampled = [], []
    for mine, other in zip(ours, theirs, strict=True):
        wins = (np.sign(other - mine[:, None]) + 1) / 2
        rows, columns = (rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES) / count for count in wins.shape)
        estimates.append(wins.mean())
        resampled.append(((rows @ wins) * columns).sum(axis=1))
    one_seed = any(len(lengths) < 2 for lengths in (*ours, *theirs))
    low, high = (np.nan, np.nan) if one_seed else np.quantile(np.mean(resampled, axis=0), [0.025, 0.975])
    return if_it_varies({"mean": float(np.mean(estimates)), "low": low, "high": high})


def summarise(
    runs: Sequence[FinishedRun], failures: list[dict[str, Any]], excused: Sequence[Job] = ()
) -> dict[str, Any]:
    """`excused` are the jobs whose agent does not apply to the task."""
    groups, banks, results = grouped(runs), {}, []
    for bank, agents in groups.items():
        first = next(iter(agents.values()))
        banks[bank] = _protocol(first)
        results += [_result(group, first, banks[bank]) for group in agents.values()]
    versions = [dict(entry) for entry in dict.fromkeys(tuple(run.result["versions"].items()) for run in runs)]
    content: dict[str, Any] = {"banks": banks, "results": results, "improvements": _improvements(results)}
    content["failures"] = failures
    causes = {(job.bank, job.contender.name): job.contender.not_applicable for job in excused}
    content["not_applicable"] = [{"bank": bank, "agent": agent, "cause": why} for (bank, agent), why in causes.items()]
    content |= {"best_by_validation": _best_by_validation(runs), "leaderboard": standings_of(groups, excused)}
    older = sum(not run.is_current for run in runs)
    return plain({**stamp("benchmark"), **content, "versions": versions, "runs_by_other_code": older})


def _best_by_validation(runs: Sequence[FinishedRun]) -> dict[str, dict[str, Any]]:
    """For each bank, the trained run to keep. The examinees of the evaluation play no part."""
    trained = [run for run in runs if run.validation_cost is not None]
    best = {}
    for bank in dict.fromkeys(run.job.bank for run in trained):
        run = min((run for run in trained if run.job.bank == bank), key=lambda run: run.validation_cost or 0.0)
        best[bank] = {"agent": run.job.contender.name, **_of_run(run)}
    return best


def _of_run(run: FinishedRun) -> dict[str, Any]:
    return {"seed": run.job.seed, "validation_cost": run.validation_cost, "weights": run.weights}


def _protocol(first: RunGroup) -> dict[str, Any]:
    """Of a bank, from the runs of its first agent."""
    job, population, people = first.job, first.job.task.population, first.job.examinees
    if population.answers is not None:
        people = len(draw_sample(job.task, people, branch=SPLITS[job.split]))
    differences = departures(job.task, people) + ([] if job.split == "test" else ["validation examinees"])
    measure = error_measure(job.task)
    errors = [_own(curve, measure) for run in first if (curve := run.measure("length_by_error"))]
    return {
        "examinees": people,
        "simulated": population.answers is None,
        "follow_model": job.task.population.is_prior,
        "standard": not differences,
        "departures": differences,
        "judged_by": judged_by(job.task),
        "no_sweep": why_no_sweep(job.task) if job.equal_error else "the suite switches it off",
        "equal_error": {"agent": job.contender.name, "measure": measure, "error": np.mean(errors) if errors else None},
    }


def _own(curve: dict[str, Any], measure: str) -> float:
    return curve[measure][curve["own"]]


def _result(group: RunGroup, first: RunGroup, protocol: dict[str, Any]) -> dict[str, Any]:
    job, agents = group.job, group.agent_of_seed
    coverage = [run.measure("coverage") for run in group]
    lengths = np.array([run.measure("length")["mean"] for run in group])
    costs, rates = np.array([run.cost for run in group]), [run.measure("classification") for run in group]
    return {
        "bank": job.bank,
        "agent": job.contender.name,
        "standard": protocol["standard"] and job.contender.randomesque == 1,
        "seeds": [run.job.seed for run in group],
        "agent_of_seed": agents,
        "lengths": lengths,
        "length": _mean(group, "length", lengths, protocol),
        "costs": costs,
        "cost": _mean(group, "cost", costs, protocol),
        "classification": _error_rates(rates) if all(rates) else None,
        "held_out": _held_out(group) if job.task.population.held_out else None,
        "runs": [_of_run(run) | {"cpu_seconds": run.result.get("cpu_seconds")} for run in group],
        "at_equal_error": _at_equal_error(group, first, protocol),
        "length_by_error": [run.measure("length_by_error") for run in group],
        "success_rate": np.mean([run.measure("success_rate") for run in group]),
        "mse": np.mean([run.measure("mse")["mean"] for run in group]),
        "coverage": np.mean([found["mean"] for found in coverage]) if all(coverage) else None,
        "overruled_share": group.overruled_share,
        "max_exposure": np.mean([run.measure("max_exposure") for run in group]),
        "training_seconds": np.mean([(run.result["training"] or {"seconds": 0})["seconds"] for run in group]),
        "settings": {key: value for key, value in job.settings().items() if key != "seed"},
    }


def _mean(group: RunGroup, measure: str, values: np.ndarray, protocol: dict[str, Any]) -> BoundedMean:
    """The spread of one agent's few runs would be a poor guess at the noise that each of them has measured."""
    own = [run.measure(measure) or {} for run in group]
    if protocol["simulated"] and not max(group.agent_of_seed) and all(is_figure(each.get("high")) for each in own):
        return across_examinees(own)
    return across_seeds(values, group.agent_of_seed)


def _held_out(group: RunGroup) -> list[dict[str, Any]]:
    """For each length, across seeds. Each seed holds out other answers."""
    found, agents = [], group.agent_of_seed
    for place, length in enumerate(held_out_lengths(group.job.task)):
        values = {key: [run.measure("held_out")[place][key]["mean"] for run in group] for key in MEASURES}
        means = {
            key: None if None in seeds else across_seeds(seeds, agents, most=np.inf if key == "log_loss" else 1)
            for key, seeds in values.items()
        }
        found.append({"length": length, **means})
    return found


def _error_rates(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Over the examinees of all seeds."""
    pooled = {"confidence": runs[0]["confidence"], "decided": np.mean([run["decided"] for run in runs])}
    for key in ERROR_RATES:
        shares = [run[key] for run in runs if run[key]]
        counts = [share["count"] for share in shares]
        pooled[key] = np.average([share["mean"] for share in shares], weights=counts) if shares else None
    return pooled


def _at_equal_error(group: RunGroup, first: RunGroup, protocol: dict[str, Any]) -> dict[str, Any]:
    """Each run at the error of the first agent's run with its seed. One seed that falls short leaves no figure."""
    goals = {run.job.seed: run.measure("length_by_error") for run in first}
    absent = dict.fromkeys(("lengths", "length", "minus_first"))
    if protocol["no_sweep"]:
        return absent | {"missing": "left out"}
    measure, lengths, theirs = protocol["equal_error"]["measure"], [], []
    for run in group:
        curve, goal = run.measure("length_by_error"), goals.get(run.job.seed)
        if curve is None or goal is None:
            return absent | {"missing": "no curve"}
        lengths.append(length_at(curve["length"], curve[measure], curve["own"], _own(goal, measure)))
        theirs.append(_own(goal, "length"))
        if reason := why_not(lengths[-1], curve):
            return absent | {"missing": reason}
    found, agents = np.array(lengths), group.agent_of_seed
    gap = None if group is first else across_seeds(found - theirs, agents, -np.inf)
    return {"lengths": found, "length": across_seeds(found, agents), "minus_first": gap, "missing": None}


def _improvements(results: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    cells = {(entry["bank"], entry["agent"]): entry for entry in results}
    improvements = []
    for first, second in itertools.combinations(dict.fromkeys(agent for _, agent in cells), 2):
        if banks := [bank for bank, agent in cells if agent == first and (bank, second) in cells]:
            sides = [[cells[bank, agent] for bank in banks] for agent in (second, first)]
            chance = _chance(sides, lambda entry: entry["costs"])
            fair = _chance(sides, lambda entry: entry["at_equal_error"]["lengths"])
            improvements.append(
                {"agent": second, "over": first, "banks": banks, "probability": chance, "at_equal_error": fair}
            )
    return improvements


def _chance(sides: list[list[dict[str, Any]]], figures: Callable[[dict[str, Any]], Any]) -> BoundedMean | None:
    if any(figures(entry) is None for side in sides for entry in side):
        return None
    return probability_of_improvement(*([by_agent(figures(it), it["agent_of_seed"]) for it in side] for side in sides))
