"""Run the workloads beside the yardstick."""

import itertools
import platform
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from cat_gym import BUILTIN_BANKS, ItemBank, Task, generate_bank, get_num_threads
from cat_gym.checks import real_number
from cat_gym.io.storage import stamp, versions
from cat_gym.scripts.timing import files, training, workloads
from cat_gym.scripts.timing.accuracy import posterior_errors
from cat_gym.scripts.timing.calibration import CALIBRATION_MEASURES
from cat_gym.scripts.timing.peers import absent_peers, peer_measures
from cat_gym.scripts.timing.workloads import Workload

_ROUNDS = 5
_WARM_UP_STEPS = 60  # a whole test, so that the envs are no longer all at its cheap start
_FIRST_STEP = "import gymnasium, cat_gym; env = gymnasium.make('CATEnv-v0'); env.reset(seed=0); env.step(0)"
_SCALING = {"150 items, 64 envs": (150, 64), "1,500 items, 64 envs": (1500, 64), "150 items, 640 envs": (150, 640)}
_JOBS = {"read 100,000 × 200 answers": files.read_answers, "calibrate 1,000 × 58": files.calibration}
_SECTIONS = ("steps", "jobs", "scaling", "accuracy", "two_runs", "kinds", "peers", "calibration")
_KIND_LENGTH = 25
_TRAINED = ("dqn", "maskable-ppo", "lookahead")
_LARGE = "5,000 items, 20 factors"


def _seconds_per_step(workload: Workload, duration: float) -> float:
    seconds = steps = 0.0
    while seconds < duration or not steps:
        spent, done = next(workload)
        seconds, steps = seconds + spent, steps + done
    return seconds / steps


def _measure(
    workload: Workload,
    seconds: float,
    warm_up: int = _WARM_UP_STEPS,
    yardstick: Workload | None = None,
    share: float = 0.125,
) -> dict[str, float]:
    """Medians over rounds that alternate with the yardstick, so that both meet the same load."""
    yardstick = yardstick or workloads.yardstick()
    for _ in itertools.islice(zip(workload, yardstick, strict=True), warm_up):
        pass
    times = np.array(
        [
            [_seconds_per_step(yardstick, share * seconds / _ROUNDS), _seconds_per_step(workload, seconds / _ROUNDS)]
            for _ in range(_ROUNDS)
        ]
    )
    unit, step = np.median(times, axis=0)
    return {"yardstick_seconds": unit, "seconds": step, "per_yardstick": np.median(times[:, 0] / times[:, 1])}


def _once(job: Callable[[], float]) -> dict[str, float]:
    seconds = job()
    return {"seconds": seconds, "yardsticks": seconds / _seconds_per_step(workloads.yardstick(), 0.2)}


def _peak_bytes(make: Callable[[], Workload]) -> int:
    tracemalloc.start()
    for _ in itertools.islice(make(), 3):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _start_up_seconds() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-P", "-c", _FIRST_STEP], check=True)
    return time.perf_counter() - start


def survey(seconds: float, quick: bool, progress_bar: bool) -> dict[str, Any]:
    real_number(seconds, "seconds")
    task = Task("paper-sim")
    steps: dict[str, Callable[[], Workload]] = {
        "256 envs": lambda: workloads.vector_env(task, 256),
        "single env": lambda: workloads.single_env(task),
        "mi choice and update": lambda: workloads.single_env(task, "mi"),
    }
    figures: dict[str, Any] = {**stamp("speed"), "versions": versions(), "threads": get_num_threads()}
    figures |= {"processor": platform.machine(), **{section: {} for section in _SECTIONS}}
    figures["absent_peers"] = [] if quick else absent_peers()
    plan: list[tuple[str, str, Callable[[], Any]]] = []
    if not quick:
        large = Task(generate_bank(5000, 20))
        steps |= {
            "dqn training, one thread": lambda: training.learner(task),
            "the same, light network": lambda: training.learner(task, policy_kwargs={"inputs": None}),
            "256 envs, SB3": lambda: workloads.sb3_env(task, 256),
            "mi, posterior=sun": lambda: workloads.single_env(task.replace(posterior="sun"), "mi"),
            "mi, 500 parameter draws": lambda: workloads.single_env(Task(workloads.with_draws(task.bank, 500)), "mi"),
            f"16 envs, {_LARGE}": lambda: workloads.vector_env(large, 16),
        }
        kinds = workloads.banks_of_each_kind()
        plan += [("kinds", name, partial(_beside_probit, bank, seconds)) for name, bank in kinds.items()]
        plan += [("peers", name, measure) for name, measure in peer_measures(3 * seconds).items()]
        plan += [("two_runs", algo, partial(training.two_runs_at_once, algo, 4 * seconds)) for algo in _TRAINED]
        plan += [("jobs", name, partial(_once, job)) for name, job in _JOBS.items()]
        plan += [("calibration", name, measure) for name, measure in CALIBRATION_MEASURES.items()]
        plan += [("scaling", name, partial(_scaling, *size, seconds)) for name, size in _SCALING.items()]
        plan += [("accuracy", name, partial(posterior_errors, Task(name), 50)) for name in BUILTIN_BANKS]
        plan += [("accuracy", name, partial(posterior_errors, Task(bank), 50)) for name, bank in kinds.items()]
        plan.append(("accuracy", _LARGE, partial(posterior_errors, large, 5)))
    plan[:0] = [("steps", name, partial(lambda make: _measure(make(), seconds), make)) for name, make in steps.items()]
    for section, name, measure in tqdm(plan, unit="measurement", leave=False, disable=not progress_bar):
        figures[section][name] = measure()
    return {**figures, "start_up_seconds": float(np.median([_start_up_seconds() for _ in range(1 if quick else 3)]))}


def _beside_probit(bank: ItemBank, seconds: float) -> dict[str, float]:
    """A step's cost over that on the probit bank with the same loadings, in tests of one length, taken in turn."""
    probit = ItemBank(bank.loadings, np.nanmean(bank.intercepts.reshape(bank.n_items, -1), axis=1))
    ours, theirs = (workloads.vector_env(Task(each, fixed_length=_KIND_LENGTH), 128) for each in (bank, probit))
    return _measure(ours, seconds, _KIND_LENGTH, theirs, share=1.0)


def _scaling(items: int, envs: int, seconds: float) -> dict[str, float]:
    make = partial(workloads.vector_env, Task(generate_bank(items, 5), targets=(0, 1, 2)), envs)
    return {"yardsticks": envs / _measure(make(), seconds)["per_yardstick"], "peak_bytes": _peak_bytes(make)}
