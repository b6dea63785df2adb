"""Jobs on this machine's processes."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any
from unittest import mock

from tqdm import tqdm

from cat_gym.benchmark.definition import Job
from cat_gym.benchmark.job import Outcome, packed, run_job

ATTEMPTS = 3  # for a job whose worker dies


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    tqdm.set_lock(threading.RLock())  # its default is a semaphore, which a killed worker would leak with a warning

    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    while True:
        try:
            job, cat_gym_code = connection.recv()
        except EOFError:
            return
        connection.send(run_job(job, cat_gym_code))


def _start(process: Any) -> None:
    """A new process would run the caller's script again, so for the moment there is none."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        # Without this, a new Python looks in the current folder first, even for its own library.
        with mock.patch.dict(os.environ, PYTHONSAFEPATH="1"):
            process.start()
    finally:
        sys.modules["__main__"] = script


def run_locally(jobs: Sequence[Job], workers: int) -> Iterator[tuple[Job, Outcome]]:
    """Outcomes as they come. The standard pools fail every job when one worker dies, so each has its own pipe."""
    context = multiprocessing.get_context("spawn")
    waiting = deque((job, 1) for job in jobs)
    processes = []
    idle: list[Any] = []
    busy: dict[Any, tuple[Job, int]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                if not idle:
                    ours, theirs = context.Pipe()
                    processes.append(context.Process(target=_serve, args=(theirs,)))
                    _start(processes[-1])
                    theirs.close()
                    idle.append(ours)
                connection = idle.pop()
                job, _ = busy[connection] = waiting.popleft()
                try:
                    connection.send((packed(job), job.own_code()))
                except OSError:
                    continue  # a dead worker shows as the end of its pipe, below
            ready: Any
            for ready in wait(list(busy)):
                job, attempt = busy.pop(ready)
                try:
                    outcome = ready.recv()
                    idle.append(ready)
                except (EOFError, OSError):
                    if attempt < ATTEMPTS:
                        waiting.append((job, attempt + 1))
                        continue
                    outcome = Outcome(error=f"its worker died {ATTEMPTS} times")
                yield job, outcome
    finally:
        for process in processes:
            process.kill()
            process.join()
