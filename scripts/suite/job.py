"""One run of a suite, as a worker does it. Its inputs arrive, and its results leave, as values."""

import tempfile
import traceback
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from cat_gym.agents import TrainingSettings, train
from cat_gym.agents.loading import BEST
from cat_gym.agents.training.threads import share_threads
from cat_gym.checks import listed
from cat_gym.evaluation.adapters import adapted
from cat_gym.evaluation.protocol import error_measure
from cat_gym.evaluation.sample import draw_sample
from cat_gym.importing import neighbour_advice
from cat_gym.io.storage import stamp
from cat_gym.report.comparison import compare_on
from cat_gym.scripts.naming import make_agent
from cat_gym.scripts.output import guarded_output, show_notice
from cat_gym.scripts.suite.definition import Job
from cat_gym.scripts.suite.digests import digest_files, users_files

_REACH = 0.6  # a run cannot know its rivals' errors, so it plays on to this share of the threshold


class Outcome(NamedTuple):
    result: dict[str, Any] | None = None
    weights: bytes | None = None
    error: str | None = None


def run_job(job: Job, cat_gym_code: str) -> Outcome:
    """`cat_gym_code` is the caller's `job.own_code()`, under which it will file the result."""
    with guarded_output(), mock.patch.object(warnings, "showwarning", show_notice):
        try:
            _check_code(job, cat_gym_code)
            with tempfile.TemporaryDirectory(prefix="cat-gym-") as scratch:
                return _run(job, Path(scratch))
        except (Exception, SystemExit) as error:  # whatever a user's algorithm raises, the other runs go on
            return Outcome(error=traceback.format_exc().rstrip("\n") + neighbour_advice(error) + "\n")


def _check_code(job: Job, cat_gym_code: str) -> None:
    if job.own_code() != cat_gym_code:
        raise ValueError("this worker's cat-gym is not the code that the suite began with")
    modules = users_files(job.contender.classes)[0]
    if modules and job.contender.code not in (None, digest_files(modules)):
        raise ValueError(f"this worker's {listed(modules)} is not the code that the suite began with")


def _run(job: Job, scratch: Path) -> Outcome:
    contender, task = job.contender, job.task
    share_threads("", 1)  # on one thread, sums add up in the same order on every worker
    source = contender.agent
    if contender.weights is not None:
        source = str(scratch / "given.safetensors")
        Path(source).write_bytes(contender.weights)
    progress = weights = None
    if contender.training is not None:
        settings = TrainingSettings(**{**contender.training, **({"init": source} if source else {})}, seed=job.seed)
        progress = asdict(train(task.replace(responses=None), scratch / "run", settings, progress_bar=False))
        source, weights = str(scratch / "run"), (scratch / "run" / BEST).read_bytes()
    agent = make_agent(str(source), task, job.seed, contender.nuisance, contender.randomesque)
    sample = draw_sample(task, job.examinees, job.seed)
    protocol = {"error_measure": error_measure(task)}
    summary = compare_on({"agent": adapted(agent, task)}, task, sample, 0, protocol, False, reach=_REACH).summary
    result = {"settings": job.settings(), "measures": summary["agents"]["agent"], "training": progress}
    return Outcome({**stamp("benchmark-run"), **result, "versions": summary["versions"]}, weights)
