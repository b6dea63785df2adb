"""Pairs of items that share more than the traits, by Yen's Q3: the correlation of their residuals."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from cat_gym.calibration.answers import Answers
from cat_gym.calibration.marginal import TraitSampler
from cat_gym.calibration.model import Model

NOTABLE_EXCESS, FALSE_ALARMS, LEAST_SHARED = 0.2, 0.05, 30
MOST_KEPT = 1_000
_MOVES = 8
_BLOCK = 128  # items whose pairs are summed at once
_DENSE_FROM = 0.1  # the share of cells with an answer from which dense products are the faster


class DependentPair(NamedTuple):
    first: str
    second: str
    q3: float
    expected: float  # if the model held: below zero, as each score is estimated from these answers too
    people: int


class Dependence(NamedTuple):
    checked: int  # pairs that enough people answered
    found: int
    pairs: tuple[DependentPair, ...]  # the worst of those found, in order

    def describe(self) -> dict[str, Any]:
        return {**self._asdict(), "pairs": [pair._asdict() for pair in self.pairs]}


def check_pairs(
    model: Model, items: np.ndarray, correlation: np.ndarray, names: list[str], rng: np.random.Generator
) -> Dependence:
    """At a draw from each person's posterior, independent items have uncorrelated residuals. That gives the test."""
    answers, sampler = model.answers, TraitSampler(model, items, correlation)
    at_mode, at_draw = (
        _table(answers, _residuals(answers, model.natural(items), traits))
        for traits in (sampler.modes, sampler.draw(rng, _MOVES))
    )
    given, mode_squares, draw_squares = _table(answers, np.ones(len(answers.scores))), at_mode**2, at_draw**2
    checked, notable = 0, []
    for start in range(0, len(names), _BLOCK):
        block = slice(start, start + _BLOCK)
        shared = np.triu(_sums(given, given, block), 1)
        places = np.nonzero(shared >= LEAST_SHARED)
        people, product, first, second, first_square, second_square, excess, noise = (
            shared[places],
            *(_sums(*tables, block)[places] for tables in ((at_mode, at_mode), (at_mode, given), (given, at_mode))),
            *(_sums(*tables, block)[places] for tables in ((mode_squares, given), (given, mode_squares))),
            *(_sums(table, table, block)[places] for table in (at_draw, draw_squares)),
        )
        spread = np.sqrt(np.abs((first_square - first**2 / people) * (second_square - second**2 / people))) + 1e-20
        q3 = (product - first * second / people) / spread
        # Scaled by the products' own size, so that one person's two rare answers prove nothing.
        z_value = np.abs(excess) / np.sqrt(noise + 1e-20)
        rows = np.column_stack([*np.add(places, start), q3, (product - excess) / spread, people, z_value])
        notable.append(rows[np.abs(q3 - rows[:, 3]) >= NOTABLE_EXCESS])
        checked += len(rows)
    found = np.vstack(notable)
    found = found[found[:, 5] > -ndtri(FALSE_ALARMS / 2 / max(checked, 1))]
    worst = found[np.argsort(-np.abs(found[:, 2] - found[:, 3]))[:MOST_KEPT]].tolist()
    pairs = (DependentPair(names[int(a)], names[int(b)], q3, usual, int(count)) for a, b, q3, usual, count, _ in worst)
    return Dependence(checked, len(found), tuple(pairs))


def _residuals(answers: Answers, natural: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """Each score, less its expectation at these traits."""
    residuals, factors = answers.scores.astype(float), len(traits)
    for item, column in enumerate(natural.T):
        own, guess = slice(*answers.starts[item : item + 2]), column[-1]
        predictor = column[:factors] @ traits[:, answers.people[own]]
        passed = ndtr(predictor + column[factors : factors + answers.tops[item], None])
        residuals[own] -= guess + (1 - guess) * passed.sum(axis=0)
    return residuals


def _table(answers: Answers, values: np.ndarray) -> Any:
    """(items, people), with zero for no answer."""
    shape = (len(answers.tops), answers.n_people)
    table = sparse.csr_array((values.astype(np.float32), answers.people.astype(int), answers.starts), shape)
    return table.toarray() if len(values) >= _DENSE_FROM * shape[0] * shape[1] else table


def _sums(left: Any, right: Any, block: slice) -> np.ndarray:
    """Sums of products over people, of a block of items with those from its start on."""
    sums = left[block] @ right[block.start :].T
    return (sums.toarray() if sparse.issparse(sums) else sums).astype(float)
