"""Independent chains, advanced side by side. A sweep moves every person, then every item, then the axes."""

from functools import partial

import numpy as np
from tqdm import tqdm

from cat_gym.calibration.alignment import nearest_rotation
from cat_gym.calibration.axes import move_axes
from cat_gym.calibration.hamiltonian import LONG_LEAPS, Leapfrog, times
from cat_gym.calibration.model import FitState, Model, trait_precision
from cat_gym.numerics.threads import for_spans

_ANSWERS_PER_BLOCK = 10_000_000  # between progress updates, and chances for Ctrl-C
_MOST_PER_BLOCK = 100
_SCATTER = 2.0  # of the starting items about the point estimate, in standard errors
_METRIC_EVERY = 10


class Chain:
    def __init__(self, model: Model, start: FitState, rng: np.random.Generator) -> None:
        self.model, self._start, self._rng = model, start, rng
        of_people, of_items = model.information(start)
        self._people = Leapfrog(of_people, np.float32)
        self._items = Leapfrog(of_items, float, model.active[:, None], LONG_LEAPS if model.guessing else None)
        noise = times(self._items.roots, rng.standard_normal(start.items.shape))
        self.state = FitState(start.items + (_SCATTER * noise).clip(-1, 1), start.traits.copy(), start.correlation)

    def warm_up(self, sweep: int, of: int) -> None:
        """A sweep that also tunes the metrics and steps, and so may not be kept."""
        self.sweep(tuning=0.15 if 2 * sweep < of else 0.05)
        if sweep % _METRIC_EVERY == _METRIC_EVERY - 1:
            for mover, information in zip((self._people, self._items), self.model.information(self.state), strict=True):
                mover.learn_metric(information, max(0.1, 1 / (2 + sweep / _METRIC_EVERY)))

    def sweep(self, tuning: float = 0.0) -> None:
        model, state, rng, factors = self.model, self.state, self._rng, self.model.factors
        # The metrics suit one orientation. Each half is turned back to it by the half that then stays fixed, which
        # keeps the move exact.
        if model.rotates:
            model.change_axes(state, nearest_rotation(state.items[:factors], self._start.items[:factors]))
        density = partial(model.trait_density, model.natural(state.items), trait_precision(state))
        state.traits = self._people.move(density, state.traits, rng, tuning)
        if model.rotates:
            model.change_axes(state, nearest_rotation(state.traits.astype(float), self._start.traits))
        state.items = self._items.move(partial(model.item_density, state.traits), state.items, rng, tuning)
        move_axes(model, state, rng)


class Chains:
    def __init__(self, model: Model, start: FitState, streams: list[np.random.Generator], bar: tqdm) -> None:
        self._model, self._bar, self._chains = model, bar, [Chain(model, start, rng) for rng in streams]
        self._block = int(np.clip(_ANSWERS_PER_BLOCK // len(model.answers.scores), 1, _MOST_PER_BLOCK))

    def run(self, warmup: int, samples: int, thinning: int) -> tuple[np.ndarray, np.ndarray]:
        """Go on from where the chains stand. Returns natural items and correlations, each (chains, samples, …)."""
        model, count = self._model, len(self._chains)
        items = np.empty((count, samples, *model.active.shape))
        correlations = np.empty((count, samples, model.factors, model.factors))
        sweeps = range(-warmup, samples * thinning)
        self._bar.total += len(sweeps)

        def work(steps: range, start: int, stop: int) -> None:
            for number, chain in enumerate(self._chains[start:stop], start):
                for step in steps:
                    if step < 0:
                        chain.warm_up(warmup + step, warmup)
                        continue
                    chain.sweep()
                    items[number, step // thinning] = model.natural(chain.state.items)
                    correlations[number, step // thinning] = chain.state.correlation

        for first in range(0, len(sweeps), self._block):
            steps = sweeps[first : first + self._block]
            for_spans(partial(work, steps), count, grain=1)
            self._bar.update(len(steps))
        return items, correlations
