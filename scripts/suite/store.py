"""The files of a suite's finished runs."""

import glob
from pathlib import Path
from typing import Any

from cat_gym.evaluation.measures import check_measures, is_figure
from cat_gym.evaluation.sweep import MEASURES
from cat_gym.io.storage import read_json
from cat_gym.scripts.suite.definition import Job


def current_file(folder: Path, job: Job) -> Path:
    """Where the result of this job, by this code of cat-gym, belongs."""
    return folder / "runs" / f"{job.file_stem()}_{job.own_code()}.json"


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
    if curve is not None and not _is_curve(curve):
        raise ValueError(f"{complaint} has a broken curve of length against error")


def _is_curve(curve: Any) -> bool:
    if not isinstance(curve, dict) or type(curve.get("own")) is not int or "exhausted" not in curve:
        return False
    columns = [curve.get(measure) for measure in MEASURES]
    if not all(isinstance(column, list) and all(map(is_figure, column)) for column in columns):
        return False
    return len({len(curve[measure]) for measure in MEASURES}) == 1 and 0 <= curve["own"] < len(curve["length"])
