"""Jobs on a Ray cluster. Its nodes need cat-gym installed, but no shared disk."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from cat_gym.scripts.suite.definition import Job
from cat_gym.scripts.suite.job import Outcome, run_job
from cat_gym.scripts.suite.local import ATTEMPTS


def _import_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise ValueError("--ray needs Ray: install cat-gym with its 'ray' extra") from None
    return ray


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Start Ray on loopback with no traffic to the outside, and give its address."""
    with tempfile.TemporaryDirectory(prefix="cat-gym-") as home:
        # Without this file in its home, Ray asks cloud metadata servers where it runs, even with statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "HOME": home}
        quiet["RAY_worker_niceness"] = "0"  # or any other busy process starves the workers
        user_base = {"PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE", os.path.expanduser("~/.local"))}
        with mock.patch.dict(os.environ, quiet | user_base):
            ray = _import_ray()
            context = ray.init("local", num_cpus=workers, include_dashboard=False, logging_level="error")
            try:
                yield context.address_info["gcs_address"]
            finally:
                ray.shutdown()


@contextmanager
def _connected(address: str, workers: int) -> Iterator[None]:
    if address == "local":
        with local_cluster(workers):
            yield
        return
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = _import_ray()
    ray.init(address, logging_level="error")
    try:
        yield
    finally:
        ray.shutdown()


def run_on_ray(jobs: Sequence[Job], address: str, workers: int) -> Iterator[tuple[Job, Outcome]]:
    """Outcomes as they come. Ray runs a job again if its worker dies."""
    with _connected(address, workers):
        ray = _import_ray()
        remote = ray.remote(num_cpus=1, max_retries=ATTEMPTS - 1)(run_job)
        running = {remote.remote(job, job.own_code()): job for job in jobs}
        while running:
            (done,), _ = ray.wait(list(running))
            try:
                outcome = ray.get(done)
            except ray.exceptions.RayError as error:
                outcome = Outcome(error=str(error))
            yield running.pop(done), outcome
