"""Spread a GIL-free kernel over threads.

Numba's own pools are unsafe either after a fork or beside other threads, and they spin against torch's.
Plain threads sleep when idle. Each row is computed alone, so results do not depend on the thread count.
"""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from cat_gym.checks import whole_number

_chosen: int | None = None
_pool: ThreadPoolExecutor | None = None
_MAX_THREADS = 256


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def get_num_threads() -> int:
    """The thread count: as set, else `CAT_GYM_THREADS`, else one in a worker process and every core otherwise."""
    if _chosen is not None:
        return _chosen
    for variable in ("CAT_GYM_THREADS", "NUMBA_NUM_THREADS"):
        if text := os.environ.get(variable):
            return whole_number(int(text) if text.isdigit() else text, variable, 1, _MAX_THREADS)
    return 1 if multiprocessing.parent_process() else available_cores()


def set_num_threads(count: int | None) -> None:
    """Set how many threads batched posteriors and calibration use.

    :param count: None restores the default.
    """
    global _chosen
    _chosen = None if count is None else whole_number(count, "the thread count", 1, _MAX_THREADS)


def _forget_pool() -> None:
    global _pool
    _pool = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)


def spread_rows(kernel: Callable[..., object], fixed: Sequence[Any], arrays: Sequence[Any], grain: int = 8) -> None:
    """Call `kernel(*fixed, *arrays)`, a span of the arrays' rows at a time."""
    for_spans(lambda start, stop: kernel(*fixed, *(array[start:stop] for array in arrays)), len(arrays[0]), grain)


def for_spans(work: Callable[[int, int], object], count: int, grain: int = 8) -> None:
    """Call `work(start, stop)` on spans that cover `range(count)`; a span has at least about `grain` rows."""
    global _pool
    threads = 1 if count < 2 * grain else min(get_num_threads(), count // grain)
    if threads == 1:
        work(0, count)
        return
    # More spans than threads even out rows of unequal cost.
    parts = max(threads, min(4 * threads, count // (2 * grain)))
    spans = iter([(count * part // parts, count * (part + 1) // parts) for part in range(parts)])

    def drain() -> None:
        for start, stop in spans:
            work(start, stop)

    if _pool is None:
        _pool = ThreadPoolExecutor(_MAX_THREADS, thread_name_prefix="cat-gym")
    helpers = []
    with suppress(RuntimeError):  # once the main thread has ended, pools take no work, so this thread does it all
        for _ in range(threads - 1):
            helpers.append(_pool.submit(drain))
    try:
        drain()
    finally:
        for helper in helpers:
            helper.result()
