"""Run jobs and summarise them: in workers, those that a folder does not hold yet, or else all in this process."""

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from cat_gym.benchmark.cluster import run_on_ray
from cat_gym.benchmark.definition import Job
from cat_gym.benchmark.job import Outcome, packed, perform
from cat_gym.benchmark.local import run_locally
from cat_gym.benchmark.pictures import PICTURES, pictures_of
from cat_gym.benchmark.published import beside, published_for, reference_jobs
from cat_gym.benchmark.results import Leaderboard, SuiteResults
from cat_gym.benchmark.runs import FinishedRun, grouped
from cat_gym.benchmark.standings import REFERENCE, standings_of
from cat_gym.benchmark.store import current_file, finished_file, log_folder, read_run
from cat_gym.benchmark.summary import summarise
from cat_gym.benchmark.text import summary_text
from cat_gym.checks import whole_number
from cat_gym.io.storage import exclusive, plain, refuse_existing, write_bytes, write_json
from cat_gym.numerics.threads import available_cores

_PICTURE_FILES = {name: f"{name}.png" for name in PICTURES} | {"ratios": "leaderboard.png"}


class _Plan:
    """The jobs to run, and the published rows that theirs will stand among."""

    def __init__(self, jobs: Sequence[Job], with_published: bool) -> None:
        self._published = published_for(jobs) if with_published else None
        references = reference_jobs(jobs, self._published) if self._published else []
        self._reference = references[0].contender.name if references else REFERENCE
        self._excused = [job for job in jobs if job.contender.not_applicable]
        self.jobs = [job for job in (*jobs, *references) if not job.contender.not_applicable]

    def results(self, runs: list[FinishedRun], failures: list[dict], folder: Path | None = None) -> SuiteResults:
        summary = summarise(runs, failures, self._excused)
        board = summary["leaderboard"]
        if self._published and (own := standings_of(grouped(runs), self._excused, self._reference)):
            board = beside(own, self._published)
        return SuiteResults(summary, board and Leaderboard(board), folder)


def run_here(jobs: Sequence[Job], progress_bar: bool) -> SuiteResults:
    plan = _Plan(jobs, with_published=True)
    shown = tqdm(plan.jobs, unit="run", disable=None if progress_bar else True)
    return plan.results([FinishedRun(job, plain(perform(job).result), True) for job in shown], [])


def run_in_workers(
    jobs: Sequence[Job],
    folder: Path,
    with_published: bool,
    workers: int | None,
    ray_address: str | None,
    progress_bar: bool,
    reuse_older: bool,
) -> SuiteResults:
    workers = available_cores() if workers is None else whole_number(workers, "workers", 1)
    # The summaries are made from the runs, so they may be replaced; a stranger's files of those names may not.
    summaries = [folder / "summary.json", folder / "summary.md", *(folder / name for name in _PICTURE_FILES.values())]
    if not (folder / "runs").is_dir() and (strangers := [path for path in summaries if path.exists()]):
        raise FileExistsError(f"{strangers[0]} exists already, without the runs of a suite; choose another folder")
    refuse_existing(summaries, overwrite=True)
    plan = _Plan(jobs, with_published)
    jobs = plan.jobs
    for job in {(job.bank, job.contender.name): job for job in jobs}.values():
        packed(job)  # what cannot travel shows before any work

    def finished(job: Job) -> FinishedRun | None:
        if (path := finished_file(folder, job, reuse_older)) is None:
            return None
        weights = path.with_suffix(".safetensors")
        kept = weights.relative_to(folder).as_posix() if weights.exists() else None
        return FinishedRun(job, read_run(path, job), path == current_file(folder, job), kept)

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
        hidden = None if progress_bar and pending else True  # None shows it on a terminal
        for job, outcome in tqdm(outcomes, total=len(pending), unit="run", disable=hidden):
            if outcome.result is None:
                failures.append(
                    {"bank": job.bank, "agent": job.contender.name, "seed": job.seed, "error": outcome.error}
                )
            else:
                _keep(folder, job, outcome)
        results = plan.results([run for job in jobs if (run := finished(job))], failures, folder)
        board = results.leaderboard.figures if results.leaderboard else None
        write_json(folder / "summary.json", results.summary)
        write_bytes(folder / "summary.md", summary_text(results.summary, board, "pipe").encode() + b"\n")
        for picture, name in _PICTURE_FILES.items():
            if results.leaderboard and picture in pictures_of(results.leaderboard.figures):
                results.leaderboard.save(folder / name, overwrite=True, picture=picture)
            else:
                (folder / name).unlink(missing_ok=True)  # it would show an earlier suite
    return results


def _keep(folder: Path, job: Job, outcome: Outcome) -> None:
    if outcome.weights is not None:
        write_bytes(current_file(folder, job).with_suffix(".safetensors"), outcome.weights)
    shutil.rmtree(log_folder(folder, job), ignore_errors=True)  # those of this run's unfinished or deleted forerunner
    for name, content in (outcome.logs or {}).items():
        write_bytes(log_folder(folder, job) / name, content)
    write_json(current_file(folder, job), outcome.result or {})  # last: its presence marks the run as finished
