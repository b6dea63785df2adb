"""How a training process divides its cores."""

import torch

from cat_gym.numerics.threads import get_num_threads, set_num_threads


def share_threads(algo: str, threads: int | None) -> None:
    """Give the cores to whichever side does the work: torch's idle threads spin, and would slow the env's."""
    set_num_threads(threads)
    cores = get_num_threads()
    env_is_heavy = algo.startswith("lookahead")
    set_num_threads(cores if env_is_heavy else 1)
    torch.set_num_threads(1 if env_is_heavy else min(cores, 8))


def threads_in_use() -> int:
    return max(get_num_threads(), torch.get_num_threads())
