"""The files of a suite's finished runs."""

import glob
from pathlib import Path
from typing import Any

from cat_gym.benchmark.definition import Job
from cat_gym.evaluation import prediction
from cat_gym.evaluation.decisions import ERROR_RATES
from cat_gym.evaluation.measures import check_measures, is_figure
from cat_gym.evaluation.sweep import MEASURES
from cat_gym.io.storage import read_json

GROUPS = 100  # of examinees, whose summed costs pair a run with another of its seed
_VALIDATED = ("score", "cost", "length", "target_variance")


def current_file(folder: Path, job: Job) -> Path:
    """Where the result of this job, by this code of cat-gym, belongs."""
    return folder / "runs" / f"{job.file_stem()}_{job.own_code()}.json"


def log_folder(folder: Path, job: Job) -> Path:
    return folder / "tensorboard" / current_file(folder, job).stem


def finished_file(folder: Path, job: Job, reuse_older: bool) -> Path | None:
    """Release 1 did not record its code. Its runs are kept, and the summary says so."""
    current, unmarked = current_file(folder, job), folder / "runs" / f"{job.file_stem()}.json"
    if current.exists():
        return current
    older = current.parent.glob(f"{glob.escape(unmarked.stem)}_*.json") if reuse_older else ()
    return max(older, key=lambda path: path.stat().st_mtime, default=unmarked if unmarked.exists() else None)


def read_run(path: Path, job: Job) -> dict[str, Any]:
    try:
        run = read_json(path, "benchmark-run", ["settings", "measures", "training", "versions"])
        _check(run, job, f"{path} is damaged: it")
    except ValueError as error:
        raise ValueError(f"{error}. Delete that file to make its run again") from None
    return run


def _check(run: dict[str, Any], job: Job, complaint: str) -> None:
    if run["settings"] != job.settings():
        raise ValueError(f"{complaint} holds the settings of another run")
    check_measures(run["measures"], complaint)
    training, versions, curve = run["training"], run["versions"], run["measures"].get("length_by_error")
    if training is not None and not (isinstance(training, dict) and is_figure(training.get("seconds"))):
        raise ValueError(f"{complaint} has no training time")
    if not isinstance(versions, dict) or not all(isinstance(version, str) for version in versions.values()):
        raise ValueError(f"{complaint} has no versions")
    if training is not None and not _has_validations(training.get("validations")):
        raise ValueError(f"{complaint} has broken validations")
    if not _has_costs(run["measures"], job):
        raise ValueError(f"{complaint} has broken costs")
    if (rates := run["measures"].get("classification")) is not None and not _are_rates(rates):
        raise ValueError(f"{complaint} has broken error rates")
    if job.task.population.held_out and not _are_predictions(run["measures"].get("held_out"), job):
        raise ValueError(f"{complaint} has broken figures for held-out answers")
    if curve is not None and not _is_curve(curve):
        raise ValueError(f"{complaint} has a broken curve of length against error")


def _has_validations(entries: Any) -> bool:
    return isinstance(entries, list) and all(
        isinstance(entry, dict) and all(type({"cost": 0, **entry}.get(key)) in (int, float) for key in _VALIDATED)
        for entry in entries
    )


def _has_costs(measures: dict[str, Any], job: Job) -> bool:
    """Runs from before there were costs have none, and are not of a registered task."""
    cost, groups, exact = (measures.get(key) for key in ("cost", "cost_by_group", "exact"))
    if cost is not None and not (isinstance(cost, dict) and is_figure(cost.get("mean"))):
        return False
    if not is_figure(measures.get("cost_on_training_banks", 0)):
        return False
    if exact is not None and not (isinstance(exact, dict) and (exact.get("cost") is None or is_figure(exact["cost"]))):
        return False
    is_grouped = isinstance(groups, list) and len(groups) == min(job.examinees, GROUPS) and all(map(is_figure, groups))
    return job.task.id is None or (cost is not None and is_grouped)


def _are_rates(rates: Any) -> bool:
    if not isinstance(rates, dict) or not all(is_figure(rates.get(key)) for key in ("confidence", "decided")):
        return False
    shares = [rates.get(key, ()) for key in ERROR_RATES]
    return all(
        share is None or (isinstance(share, dict) and is_figure(share.get("mean")) and is_figure(share.get("count")))
        for share in shares
    )


def _are_predictions(entries: Any, job: Job) -> bool:
    try:
        means = [entry[key]["mean"] for entry in entries for key in prediction.MEASURES]
    except (TypeError, KeyError):
        return False
    is_whole = len(entries) == len(prediction.held_out_lengths(job.task))
    return is_whole and all(mean is None or is_figure(mean) for mean in means)


def _is_curve(curve: Any) -> bool:
    if not isinstance(curve, dict) or type(curve.get("own")) is not int or "exhausted" not in curve:
        return False
    columns = [curve.get(measure) for measure in MEASURES]
    if not all(isinstance(column, list) and all(map(is_figure, column)) for column in columns):
        return False
    return len({len(curve[measure]) for measure in MEASURES}) == 1 and 0 <= curve["own"] < len(curve["length"])
