"""One run of a suite, as a worker does it. Its inputs arrive, and its results leave, as values."""

import tempfile
import traceback
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import cat_gym
from cat_gym.agents import TrainingSettings, train
from cat_gym.agents.loading import BEST
from cat_gym.agents.training.threads import share_threads
from cat_gym.io.storage import stamp
from cat_gym.scripts.naming import make_agent
from cat_gym.scripts.suite.definition import Job


class Outcome(NamedTuple):
    result: dict[str, Any] | None = None
    weights: bytes | None = None
    error: str | None = None


def run_job(job: Job) -> Outcome:
    try:
        with tempfile.TemporaryDirectory(prefix="cat-gym-") as scratch:
            return _run(job, Path(scratch))
    except Exception:  # whatever a user's algorithm raises, the other runs go on
        return Outcome(error=traceback.format_exc())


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
    summary = cat_gym.compare({"agent": agent}, task, examinees=job.examinees, seed=job.seed, curve_examinees=0).summary
    result = {"settings": job.settings(), "measures": summary["agents"]["agent"], "training": progress}
    return Outcome({**stamp("benchmark-run"), **result, "versions": summary["versions"]}, weights)
