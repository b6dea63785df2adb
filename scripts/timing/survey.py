"""Run the workloads beside the yardstick, and set out the ratios."""

import importlib.util
import itertools
import platform
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
from tqdm import tqdm

from cat_gym import BUILTIN_BANKS, Task, generate_bank, get_num_threads
from cat_gym.checks import real_number
from cat_gym.io.storage import stamp, versions
from cat_gym.report.tabulation import TextTable, number
from cat_gym.scripts.timing import files, workloads
from cat_gym.scripts.timing.accuracy import posterior_errors
from cat_gym.scripts.timing.peers import PEERS
from cat_gym.scripts.timing.workloads import Workload

_ROUNDS = 5
_WARM_UP_STEPS = 60  # a whole test, so that the envs are no longer all at its cheap start
_FIRST_STEP = "import gymnasium, cat_gym; env = gymnasium.make('CATEnv-v0'); env.reset(seed=0); env.step(0)"
_SCALING = {"150 items, 64 envs": (150, 64), "1,500 items, 64 envs": (1500, 64), "150 items, 640 envs": (150, 640)}
_JOBS = {"read 100,000 × 200 answers": files.read_answers, "calibrate 1,000 × 58": files.calibration}
_LARGE = "5,000 items, 20 factors"


def _seconds_per_step(workload: Workload, duration: float) -> float:
    seconds = steps = 0.0
    while seconds < duration or not steps:
        spent, done = next(workload)
        seconds, steps = seconds + spent, steps + done
    return seconds / steps


def _measure(workload: Workload, seconds: float, warm_up: int = _WARM_UP_STEPS) -> dict[str, float]:
    """Medians over rounds that alternate with the yardstick, so that both meet the same load."""
    yardstick = workloads.yardstick()
    for _ in itertools.islice(zip(workload, yardstick, strict=True), warm_up):
        pass
    times = np.array(
        [
            [_seconds_per_step(yardstick, seconds / 40), _seconds_per_step(workload, seconds / _ROUNDS)]
            for _ in range(_ROUNDS)
        ]
    )
    unit, step = np.median(times, axis=0)
    return {"yardstick_seconds": unit, "seconds": step, "per_yardstick": np.median(times[:, 0] / times[:, 1])}


def _once(workload: Workload) -> dict[str, float]:
    seconds = next(workload)[0]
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
    subprocess.run([sys.executable, "-c", _FIRST_STEP], check=True)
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
    figures |= {
        "processor": platform.machine(),
        "steps": {},
        "jobs": {},
        "scaling": {},
        "accuracy": {},
        "absent_peers": [],
    }
    plan: list[tuple[str, str, Callable[[], Any]]] = []
    if not quick:
        large = Task(generate_bank(5000, 20))
        steps |= {
            "256 envs, SB3": lambda: workloads.sb3_env(task, 256),
            "mi, posterior=sun": lambda: workloads.single_env(task.replace(posterior="sun"), "mi"),
            "mi, 500 parameter draws": lambda: workloads.single_env(Task(workloads.with_draws(task.bank, 500)), "mi"),
            f"16 envs, {_LARGE}": lambda: workloads.vector_env(large, 16),
        }
        for peer, workload in PEERS.items():
            if importlib.util.find_spec(peer):
                plan.append(("steps", f"{peer} {metadata.version(peer)}", partial(_measure, workload(), seconds, 1)))
            else:
                figures["absent_peers"].append(peer)
        plan += [("jobs", name, partial(_once, make())) for name, make in _JOBS.items()]
        plan += [("scaling", name, partial(_scaling, *size, seconds)) for name, size in _SCALING.items()]
        plan += [("accuracy", name, partial(posterior_errors, Task(name), 50)) for name in BUILTIN_BANKS]
        plan.append(("accuracy", _LARGE, partial(posterior_errors, large, 5)))
    plan[:0] = [("steps", name, partial(lambda make: _measure(make(), seconds), make)) for name, make in steps.items()]
    for section, name, measure in tqdm(plan, unit="measurement", leave=False, disable=not progress_bar):
        figures[section][name] = measure()
    return {**figures, "start_up_seconds": float(np.median([_start_up_seconds() for _ in range(1 if quick else 3)]))}


def _scaling(items: int, envs: int, seconds: float) -> dict[str, float]:
    make = partial(workloads.vector_env, Task(generate_bank(items, 5), targets=(0, 1, 2)), envs)
    return {"yardsticks": envs / _measure(make(), seconds)["per_yardstick"], "peak_bytes": _peak_bytes(make)}


def survey_text(figures: dict[str, Any]) -> str:
    steps = figures["steps"]
    unit = 1000 * np.median([entry["yardstick_seconds"] for entry in steps.values()])
    rows = [
        [name, number(1000 * entry["seconds"], ".4f"), number(entry["per_yardstick"], ".2f")]
        for name, entry in steps.items()
    ]
    parts = [
        f"Yardstick: {unit:.2f} ms. Threads: {figures['threads']}. Bank: paper-sim, unless named.",
        TextTable(["workload", "ms a step", "steps per yardstick"], rows).text(),
    ]
    if jobs := figures["jobs"]:
        rows = [[name, f"{entry['seconds']:.1f}", f"{entry['yardsticks']:,.0f}"] for name, entry in jobs.items()]
        parts.append(TextTable(["job", "seconds", "yardsticks"], rows).text())
    if scaling := figures["scaling"]:
        base = next(iter(scaling.values()))
        rows = [[name, *(f"{entry[key] / base[key]:.1f}×" for key in base)] for name, entry in scaling.items()]
        parts.append(TextTable(["generated bank", "time of a vector step", "peak array memory"], rows).text())
    if figures["accuracy"]:
        rows = [
            [name, f"{entry['variance']:.2%}", f"{entry['psi']:.4f}"] for name, entry in figures["accuracy"].items()
        ]
        parts.append(TextTable(["bank", "RMS error of target variances", "RMS error of Ψ"], rows).text())
    parts.append(f"A second process takes its first step after {figures['start_up_seconds']:.2f} s.")
    if figures["absent_peers"]:
        parts.append(f"Not installed, so not timed: {', '.join(figures['absent_peers'])}.")
    return "\n\n".join(parts)
