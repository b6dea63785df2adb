"""How a training process divides its cores.

A run takes one thread unless it is given more. A second gains a small network nothing, and torch's idle threads spin,
so runs that each take every core slow one another severalfold.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from cat_gym.numerics import threads as env_threads
from cat_gym.numerics.threads import get_num_threads, set_num_threads

_MOST_FOR_TORCH = 8


def share_threads(algo: str, threads: int | None) -> None:
    """Set the threads of the env and of torch, which `lookahead` holds to one because its env does the work.

    :param algo: the algorithm's name.
    :param threads: how many; by default those asked for with `set_num_threads` or `CAT_GYM_THREADS`, or else one.
    """
    if threads is not None:
        set_num_threads(threads)
    asked = env_threads._chosen is not None or os.environ.get("CAT_GYM_THREADS") or os.environ.get("NUMBA_NUM_THREADS")
    count = get_num_threads() if asked else 1
    # The count stays set, so that a later call finds it. The env's threads sleep when idle, and cost torch nothing.
    set_num_threads(count)
    torch.set_num_threads(1 if "lookahead" in algo else min(count, _MOST_FOR_TORCH))


@contextmanager
def training_threads(algo: str, threads: int | None = None) -> Iterator[None]:
    """`share_threads` for the length of a run. The caller's own counts are then put back."""
    for_env, for_torch = env_threads._chosen, torch.get_num_threads()
    try:
        share_threads(algo, threads)
        yield
    finally:
        set_num_threads(for_env)
        torch.set_num_threads(for_torch)


def threads_in_use() -> int:
    return max(get_num_threads(), torch.get_num_threads())
