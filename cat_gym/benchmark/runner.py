"""Run the jobs that a folder does not hold yet, and summarise them all."""

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from cat_gym.benchmark.cluster import run_on_ray
from cat_gym.benchmark.definition import Job
from cat_gym.benchmark.job import Outcome
from cat_gym.benchmark.leaderboard_view import leaderboard_picture
from cat_gym.benchmark.local import run_locally
from cat_gym.benchmark.runs import Run
from cat_gym.benchmark.store import current_file, finished_file, log_folder, read_run
from cat_gym.benchmark.summary import summarise
from cat_gym.benchmark.text import summary_text
from cat_gym.checks import whole_number
from cat_gym.io.storage import exclusive, refuse_existing, write_bytes, write_json
from cat_gym.numerics.threads import available_cores

PICTURE = "leaderboard.png"


def run_suite(
    jobs: Sequence[Job],
    folder: Path,
    workers: int | None = None,
    ray_address: str | None = None,
    progress_bar: bool = True,
    reuse_older: bool = False,
) -> dict[str, Any]:
    workers = available_cores() if workers is None else whole_number(workers, "workers", 1)
    # The summaries are made from the runs, so they may be replaced; a stranger's files of those names may not.
    summaries = [folder / "summary.json", folder / "summary.md", folder / PICTURE]
    if not (folder / "runs").is_dir() and (strangers := [path for path in summaries if path.exists()]):
        raise FileExistsError(f"{strangers[0]} exists already, without the runs of a suite; choose another folder")
    refuse_existing(summaries, overwrite=True)
    excused = [job for job in jobs if job.contender.not_applicable]
    jobs = [job for job in jobs if not job.contender.not_applicable]

    def finished(job: Job) -> Run | None:
        if (path := finished_file(folder, job, reuse_older)) is None:
            return None
        weights = path.with_suffix(".safetensors")
        kept = weights.relative_to(folder).as_posix() if weights.exists() else None
        return Run(job, read_run(path, job), path == current_file(folder, job), kept)

    with exclusive(folder / "runs" / ".lock", str(folder)):
        pending = [job for job in jobs if not finished(job)]  # a damaged file shows before any long work
        if progress_bar and len(pending) < len(jobs):
            print(f"Skipping {len(jobs) - len(pending)} finished run(s).", file=sys.stderr)
        if progress_bar and (stale := sum(finished_file(folder, job, True) is not None for job in pending)):
            print(f"Making {stale} run(s) again: cat-gym has changed. --reuse-older keeps them.", file=sys.stderr)
        outcomes = (
            run_on_ray(pending, ray_address, workers) if ray_address and pending else run_locally(pending, workers)
        )
        failures = []
        for job, outcome in tqdm(outcomes, total=len(pending), unit="run", disable=not progress_bar or not pending):
            if outcome.result is None:
                failures.append(
                    {"bank": job.bank, "agent": job.contender.name, "seed": job.seed, "error": outcome.error}
                )
            else:
                _keep(folder, job, outcome)
        summary = summarise([run for job in jobs if (run := finished(job))], failures, excused)
        write_json(folder / "summary.json", summary)
        write_bytes(folder / "summary.md", summary_text(summary, "pipe").encode() + b"\n")
        if summary["leaderboard"]:
            write_bytes(folder / PICTURE, leaderboard_picture(summary["leaderboard"]))
        else:
            (folder / PICTURE).unlink(missing_ok=True)  # it would show an earlier suite
    return summary


def _keep(folder: Path, job: Job, outcome: Outcome) -> None:
    if outcome.weights is not None:
        write_bytes(current_file(folder, job).with_suffix(".safetensors"), outcome.weights)
    shutil.rmtree(log_folder(folder, job), ignore_errors=True)  # those of this run's unfinished or deleted forerunner
    for name, content in (outcome.logs or {}).items():
        write_bytes(log_folder(folder, job) / name, content)
    write_json(current_file(folder, job), outcome.result or {})  # last: its presence marks the run as finished
