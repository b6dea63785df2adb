"""How a training process divides its cores.

A run takes one thread unless it is given more. A second gains a small network nothing, and torch's idle threads spin,
so runs that each take every core slow one another severalfold.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from cat_gym.agents.recipes import Recipe
from cat_gym.numerics import threads as env_threads
from cat_gym.numerics.threads import get_num_threads, set_num_threads


def share_threads(threads: int | None, most_for_torch: int = 1) -> None:
    """Set the threads of the env and of torch.

    :param threads: how many; by default those asked for with `set_num_threads` or `CAT_GYM_THREADS`, or else one.
    :param most_for_torch: how many of them torch may take.
    """
    if threads is not None:
        set_num_threads(threads)
    asked = env_threads._chosen is not None or os.environ.get("CAT_GYM_THREADS") or os.environ.get("NUMBA_NUM_THREADS")
    count = get_num_threads() if asked else 1
    # The count stays set, so that a later call finds it. The env's threads sleep when idle, and cost torch nothing.
    set_num_threads(count)
    torch.set_num_threads(min(count, most_for_torch))


@contextmanager
def training_threads(recipe: Recipe, threads: int | None = None) -> Iterator[None]:
    """`share_threads` for the length of a run. The caller's own counts are then put back."""
    for_env, for_torch = env_threads._chosen, torch.get_num_threads()
    try:
        share_threads(threads, recipe.most_torch_threads)
        yield
    finally:
        set_num_threads(for_env)
        torch.set_num_threads(for_torch)
