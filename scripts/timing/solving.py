"""The time and memory of `solve` on its largest bank, under each stop."""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from cat_gym import Task, generate_bank, solve
from cat_gym.io.storage import stamp, versions
from cat_gym.report.tabulation import TextTable
from cat_gym.scripts.timing import workloads

ITEMS = 14
_TEXTS = [(range(first, first + 4), 2.0) for first in (0, 4, 8)]
_CASES: dict[str, dict[str, Any]] = {
    "Precision": {"stop": "precision=0.25"},
    "FixedLength": {"stop": "fixed-length=8"},
    "Budget, with three passages": {"stop": "budget=16", "costs": [1, 2] * (ITEMS // 2), "passages": _TEXTS},
    "SmallGain": {"stop": "small-gain=0.02"},
    "Classification": {"stop": "classification=0:0.95"},
}


def _measure(settings: dict[str, Any]) -> dict[str, float]:
    import resource  # Windows lacks it, and the other measures must not need it

    task = Task(generate_bank(ITEMS, 3), targets=(0, 1), **settings)
    solve(Task(generate_bank(4, 3), targets=(0, 1), stop=settings["stop"].replace("=8", "=2")))  # loads compiled code
    wall, processor = time.perf_counter(), time.process_time()
    solve(task)
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    yardstick = workloads.yardstick()
    unit = min(next(yardstick)[0] for _ in range(20))
    return {**times, "yardsticks": times["cpu_seconds"] / unit, "peak_bytes": peak}


def solving_figures() -> dict[str, Any]:
    """Each case has a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        figures = dict(zip(_CASES, pool.map(_measure, _CASES.values()), strict=True))
    return {**stamp("speed"), "versions": versions(), "solving": figures}


def solving_text(figures: dict[str, Any]) -> str:
    rows = [
        [
            name,
            *(f"{it[key]:,.0f}" for key in ("seconds", "cpu_seconds", "yardsticks")),
            f"{it['peak_bytes'] / 1e9:.2f}",
        ]
        for name, it in figures["solving"].items()
    ]
    return TextTable([f"solve, {ITEMS} items", "seconds", "CPU seconds", "yardsticks", "peak GB"], rows).text()
