"""One run of a suite, as a worker does it. Its inputs arrive, and its results leave, as values."""

import io
import pickle
import re
import sys
import tempfile
import time
import traceback
import warnings
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cloudpickle
import numpy as np

from cat_gym import Task, TaskFamily, registered_task
from cat_gym.agent_interface import Agent
from cat_gym.agents import TrainingSettings, train
from cat_gym.agents.loading import BEST
from cat_gym.agents.training.run import LOGS
from cat_gym.agents.training.threads import share_threads
from cat_gym.benchmark.definition import SPLITS, Job
from cat_gym.benchmark.digests import code_digest, users_files
from cat_gym.benchmark.standings import OPTIMAL, REFERENCE
from cat_gym.benchmark.store import GROUPS
from cat_gym.checks import listed
from cat_gym.evaluation.play import play
from cat_gym.evaluation.protocol import error_measure
from cat_gym.evaluation.sample import draw_sample
from cat_gym.importing import import_object, neighbour_advice
from cat_gym.io.output import guarded_output, show_notice
from cat_gym.io.storage import stamp
from cat_gym.naming import make_agent
from cat_gym.planning import is_solvable, solve
from cat_gym.report.comparison import compare_on
from cat_gym.report.regret import exact_or_cause
from cat_gym.wrapping import adapted

_REACH = 0.6  # a run cannot know its rivals' errors, so it plays on to this share of the threshold


class Outcome(NamedTuple):
    result: dict[str, Any] | None = None
    weights: bytes | None = None
    error: str | None = None
    logs: dict[str, bytes] | None = None  # TensorBoard's files, by their paths in the run's log folder


def packed(job: Job) -> bytes:
    """For another process. What a script or a notebook defines travels whole, since no worker could import it."""
    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"{job.contender.name} on {job.bank} cannot be sent to a worker: {error}. Make that object inside a "
            "function of the task, or use cat_gym.benchmark.evaluate, which stays in this process"
        ) from None


class _JobUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module not in sys.modules:  # it may be in the current folder, which is not on the path
            import_object(f"{module}:{name.partition('.')[0]}")
        return super().find_class(module, name)


def run_job(job: Job | bytes, cat_gym_code: str) -> Outcome:
    """In a worker. `cat_gym_code` is the caller's `job.own_code()`, under which it will file the result."""
    with guarded_output(), mock.patch.object(warnings, "showwarning", show_notice):
        try:
            unpacked = job if isinstance(job, Job) else _JobUnpickler(io.BytesIO(job)).load()
            _check_code(unpacked, cat_gym_code)
            share_threads(1)  # on one thread, sums add up in the same order on every worker
            return perform(unpacked)
        except (Exception, SystemExit) as error:  # whatever a user's algorithm raises, the other runs go on
            return Outcome(error=traceback.format_exc().rstrip("\n") + neighbour_advice(error) + "\n")


def _check_code(job: Job, cat_gym_code: str) -> None:
    if job.own_code() != cat_gym_code:
        raise ValueError("this worker's cat-gym is not the code that the suite began with")
    for names, code in ((job.contender.classes, job.contender.code), (job.part_names, job.parts_code)):
        if code and code_digest(names) not in (None, code):
            raise ValueError(f"this worker's {listed(users_files(names)[0])} is not the code that the suite began with")


def perform(job: Job) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="cat-gym-") as scratch, warnings.catch_warnings():
        # The classes that a run's own checkpoint names are the suite's, and were noted when that was read.
        warnings.filterwarnings("ignore", re.escape(str(Path(scratch, "run", BEST))) + " names ")
        return _run(job, Path(scratch))


@lru_cache(maxsize=1)
def _solution(task_id: str) -> Agent:
    """A worker meets the seeds of a task one after another."""
    return solve(registered_task(task_id))


def _run(job: Job, scratch: Path) -> Outcome:
    contender, task, started = job.contender, job.task, time.process_time()
    source = contender.agent
    if contender.weights is not None:
        source = str(scratch / ("given.zip" if contender.is_trusted_zip else "given.safetensors"))
        Path(source).write_bytes(contender.weights)
    progress = weights = logs = None
    if contender.training is not None:
        settings = TrainingSettings(**{**contender.given, **({"init": source} if source else {})}, seed=job.seed)
        for_training = job.for_training or task.without_answers()
        references = [REFERENCE] if task.id else []  # for its learning curve
        progress = asdict(train(for_training, scratch / "run", settings, references=references, progress_bar=False))
        source, weights, root = str(scratch / "run"), (scratch / "run" / BEST).read_bytes(), scratch / "run" / LOGS
        logs = {path.relative_to(root).as_posix(): path.read_bytes() for path in root.rglob("*") if path.is_file()}
    trained = time.process_time()
    measures, versions = _measure(job, _agent(job, source))
    seconds = {"training": trained - started, "evaluation": time.process_time() - trained}
    result = {"settings": job.settings(), "measures": measures, "training": progress, "cpu_seconds": seconds}
    return Outcome({**stamp("benchmark-run"), **result, "versions": versions}, weights, logs=logs)


def _agent(job: Job, source: str | None) -> Agent:
    contender, task = job.contender, job.task
    if task.id and source == contender.name == OPTIMAL and not isinstance(task, TaskFamily):
        return _solution(task.id)
    choice = (job.seed, contender.nuisance, contender.randomesque)
    named = contender.given if source is None else source
    return make_agent(named, task, *choice, arguments=contender.arguments, trust=contender.is_trusted_zip)


def _measure(job: Job, agent: Agent) -> tuple[dict[str, Any], dict[str, str]]:
    task, sample = job.task, draw_sample(job.task, job.examinees, job.seed, SPLITS[job.split])
    ready, protocol = {"agent": adapted(agent, task)}, {"error_measure": error_measure(task)}
    comparison = compare_on(ready, task, sample, 0, protocol, False, job.equal_error, _REACH, job.rescore)
    measures = comparison.summary["agents"]["agent"]
    if task.id:
        measures["cost_by_group"] = np.bincount(sample.episodes() % GROUPS, comparison.costs["agent"]).tolist()
        if is_solvable(task):
            measures["exact"] = exact_or_cause(agent, task)
        if isinstance(task, TaskFamily) and task.banks and task.split is None:
            measures["cost_on_training_banks"] = _cost_on(task.replace(split="train"), agent, job)
    return measures, comparison.summary["versions"]


def _cost_on(task: Task, agent: Agent, job: Job) -> float:
    exact = exact_or_cause(agent, task)["cost"] if is_solvable(task) else None
    return exact or float(play(adapted(agent, task), task, draw_sample(task, job.examinees, job.seed)).cost.mean())
