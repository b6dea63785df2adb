"""Answers that a test never offers, and how well its posterior predicts them."""

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.features.belief import BeliefModel
from cat_gym.features.outcomes import next_moments

_LEAST_CHANCE = 1e-6  # one impossible answer must not outweigh all the others
_CELLS = 1 << 17  # held-out answers predicted at once


def hold_out(answers: np.ndarray, share: float, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coded answers as those to offer and those to hold out. Whoever has two or more has some of each."""
    held = np.zeros_like(answers)
    for person, seed in enumerate(seeds):
        items = np.flatnonzero(answers[person])
        count = min(max(round(share * len(items)), 1), len(items) - 1)
        # A branch of its own: the "sun" posterior draws from the same seed.
        chosen = np.random.default_rng([int(seed), 1]).choice(items, count, replace=False)
        held[person, chosen] = answers[person, chosen]
    return answers - held, held


def predicted(model: BeliefModel, responses: np.ndarray, held: np.ndarray) -> np.ndarray:
    """(held-out answers, scores): each score's chance given `responses`, in the order of `np.nonzero(held)`."""
    counts = np.count_nonzero(held, axis=1)
    width = max(counts.max(), 1)
    listed, is_held = np.full((len(held), width), -1), np.arange(width) < counts[:, None]
    listed[is_held] = np.nonzero(held)[1]
    unit, people, parts = np.ones((len(held), model.bank.n_factors)), max(_CELLS // width, 1), []
    for start in range(0, len(held), people):
        part = slice(start, start + people)
        parts.append(next_moments(model, responses[part], unit[part], listed[part]).chances[is_held[part]])
    return np.concatenate(parts).astype(float)


def log_losses(chances: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Of each held-out answer, from `predicted`."""
    scores = np.maximum(held[held != 0], 0)
    return -np.log(chances[np.arange(len(scores)), scores].clip(_LEAST_CHANCE, 1))


class HeldOutLosses:
    """The summed log loss of each slot's held-out answers. No observation is made from anything here."""

    def __init__(self, bank: ItemBank, slots: int) -> None:
        self._model = BeliefModel(bank)
        self._held, self._losses = np.zeros((slots, bank.n_items), np.int8), np.zeros(slots)

    def begin(self, rows: np.ndarray, held: np.ndarray | None) -> None:
        self._held[rows] = 0 if held is None else held
        self.fall(rows, np.zeros_like(self._held[rows]))

    def fall(self, rows: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """How much lower the loss is, given `responses`, than when last asked."""
        held, before = self._held[rows], self._losses[rows]
        losses = log_losses(predicted(self._model, responses, held), held)
        self._losses[rows] = np.bincount(np.nonzero(held)[0], losses, len(rows))
        return before - self._losses[rows]
