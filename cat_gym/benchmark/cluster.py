"""Jobs on a Ray cluster. Its nodes need cat-gym installed, but no shared disk."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager, nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

from cat_gym.benchmark.definition import Job
from cat_gym.benchmark.job import Outcome, packed, run_job
from cat_gym.benchmark.local import ATTEMPTS


def _import_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise ValueError("--ray needs Ray: install cat-gym with its 'ray' extra") from None
    return ray


@contextmanager
def _session(address: str, **options: Any) -> Iterator[Any]:
    """Ray puts the folder in which it is started first on every worker's `sys.path`, so it gets an empty one."""
    ray = _import_ray()
    with tempfile.TemporaryDirectory(prefix="cat-gym-", ignore_cleanup_errors=True) as empty:
        with chdir(empty):
            context = ray.init(address, logging_level="error", **options)
        try:
            yield context
        finally:
            ray.shutdown()


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Start Ray on loopback with no traffic to the outside, and give its address."""
    constants = _import_ray()._private.ray_constants
    with tempfile.TemporaryDirectory(prefix="cat-gym-") as home:
        # Without this file in its home, Ray asks cloud metadata servers where it runs, even with statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "HOME": home}
        quiet["RAY_worker_niceness"] = "0"  # or any other busy process starves the workers
        in_home = {"PYTHONUSERBASE": "~/.local", "XDG_CACHE_HOME": "~/.cache"}
        paths = {name: os.environ.get(name) or os.path.expanduser(usual) for name, usual in in_home.items()}
        if folders := os.environ.get("PYTHONPATH"):  # the workers start elsewhere, and "." must still mean here
            paths["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, folders.split(os.pathsep)))
        with (
            mock.patch.dict(os.environ, quiet | paths),
            # Ray reads its loopback switch once, on import, so the variable reaches only the processes that it starts.
            mock.patch.object(constants, "ENABLE_RAY_CLUSTER", False),
            _session("local", num_cpus=workers, include_dashboard=False) as context,
        ):
            yield context.address_info["gcs_address"]


def _run_from(folder: str, job: bytes, cat_gym_code: str) -> Outcome:
    """On a node that has the caller's folder, a `module:Class` is found there, as it is by a local worker.

    The job comes packed: Ray's own transport makes arrays read-only, for which kernels compile anew.
    """
    with chdir(folder) if os.path.isdir(folder) else nullcontext():
        return run_job(job, cat_gym_code)


def run_on_ray(jobs: Sequence[Job], address: str, workers: int) -> Iterator[tuple[Job, Outcome]]:
    """Outcomes as they come. Ray runs a job again if its worker dies."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    os.environ.setdefault("RAY_COLOR_PREFIX", "0")  # our guarded output would spell out the colours' codes
    with local_cluster(workers) if address == "local" else _session(address):
        ray = _import_ray()
        remote = ray.remote(num_cpus=1, max_retries=ATTEMPTS - 1)(_run_from)
        running = {remote.remote(os.getcwd(), packed(job), job.own_code()): job for job in jobs}
        while running:
            (done,), _ = ray.wait(list(running))
            try:
                outcome = ray.get(done)
            except ray.exceptions.RayError as error:
                outcome = Outcome(error=str(error))
            yield running.pop(done), outcome
