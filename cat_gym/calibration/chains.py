"""Independent chains, advanced side by side."""

from functools import partial

import numpy as np
from tqdm import tqdm

from cat_gym.calibration.alignment import starting_traits
from cat_gym.calibration.gibbs import Sampler
from cat_gym.calibration.structure import Structure
from cat_gym.numerics.threads import for_spans

_ANSWERS_PER_BLOCK = 2_000_000  # between progress updates, and chances for Ctrl-C


class Chains:
    def __init__(
        self,
        answers: np.ndarray,
        structure: Structure,
        precision: np.ndarray,
        streams: list[np.random.Generator],
        bar: tqdm,
    ) -> None:
        self._sampler, self._streams, self._bar = Sampler(answers, structure.free, precision), streams, bar
        self._traits = [np.array([*starting_traits(answers, structure, rng), np.ones(len(answers))]) for rng in streams]
        self._items = np.zeros((len(streams), *self._sampler.free.shape))
        self._block = max(1, _ANSWERS_PER_BLOCK // answers.size)

    def run(self, warmup: int, samples: int, thinning: int) -> np.ndarray:
        """Go on from where the chains stand. Returns (chains, samples, items, factors + 1)."""
        draws = np.empty((len(self._streams), samples, *self._items.shape[1:]))
        sweeps = range(-warmup, samples * thinning)
        self._bar.total += len(sweeps)

        def work(steps: range, start: int, stop: int) -> None:
            for chain in range(start, stop):
                for step in steps:
                    self._sampler.sweep(self._items[chain], self._traits[chain], self._streams[chain])
                    if step >= 0:
                        draws[chain, step // thinning] = self._items[chain]

        for first in range(0, len(sweeps), self._block):
            steps = sweeps[first : first + self._block]
            for_spans(partial(work, steps), len(self._streams), grain=1)
            self._bar.update(len(steps))
        return draws
