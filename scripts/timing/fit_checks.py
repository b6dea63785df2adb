"""How well coverage and Q3 tell a wrong model from a right one, on simulated answers whose traits are known."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

from cat_gym import ItemBank, calibrate
from cat_gym.coverage import measure_coverage
from cat_gym.features.belief import BeliefModel
from cat_gym.items.coding import scores_of

_COVERAGE_RUNS, _PAIR_RUNS = 40, 20
PLANTED = {("item1", "item2"), ("item3", "item4")}
_DESIGNS: dict[str, dict[str, Any]] = {
    "right or wrong": {},
    "200 people": {"people": 200},
    "6 items": {"items": 6},
    "graded": {"top": 4},
    "half missing": {"missing": 0.5},
    "3 factors": {"factors": 3},
    "3 factors, graded, 30% missing": {"factors": 3, "top": 4, "missing": 0.3},
}
_FAULTS: dict[str, dict[str, Any]] = {
    "dependent fives": {"shared": 0.4, "size": 5},
    "dependent fives, graded": {"shared": 0.4, "size": 5, "top": 4},
    "slopes and intercepts 1.5 times too large": {"overstated": 1.5},
}


class Simulated(NamedTuple):
    bank: ItemBank
    traits: np.ndarray
    answers: np.ndarray  # coded


def simulate(
    seed: int,
    people: int = 1000,
    items: int = 30,
    factors: int = 1,
    top: int = 1,
    missing: float = 0.0,
    shared: float = 0.0,
    size: int = 2,
    dependent: int | None = None,
    overstated: float = 1.0,
) -> Simulated:
    """The first `dependent` items (or all) come in sets of `size`, within which their noise correlates by `shared`."""
    rng, sets = np.random.default_rng(seed), np.arange(items) // size
    loadings = np.eye(factors)[sets % factors] * rng.uniform(0.6, 1.5, (items, 1))
    intercepts = 0.8 * rng.normal(size=(items, 1)) + (np.linspace(1, -1, top) if top > 1 else 0)
    bank = ItemBank(loadings, intercepts, prior_cov=0.4 + 0.6 * np.eye(factors))
    traits = rng.multivariate_normal(bank.prior_mean, bank.prior_cov, people)
    own, common = rng.normal(size=(2, people, items))
    share = shared * (np.arange(items) < (dependent or items))
    answers = bank.answers_from(traits, np.sqrt(1 - share) * own + np.sqrt(share) * common[:, sets])
    answers[rng.random(answers.shape) < missing] = 0
    return Simulated(bank.replace(loadings=overstated * loadings, intercepts=overstated * intercepts), traits, answers)


def true_coverage(bank: ItemBank, traits: np.ndarray, answers: np.ndarray) -> float:
    """On the first factor."""
    ends = [cloud.quantiles(np.array([0.025, 0.975]))[:, 0] for _, cloud in BeliefModel(bank).clouds(answers)]
    low, high = np.concatenate(ends).T
    return float(np.mean((low < traits[:, 0]) & (traits[:, 0] < high)))


def named_pairs(seed: int, **design: Any) -> set[tuple[str, str]]:
    """Those that a quick fit of the true structure names. With `shared`, the `PLANTED` ones are dependent."""
    bank, _, answers = simulate(seed, dependent=2 * len(PLANTED), **design)
    fit = calibrate(scores_of(answers), pattern=bank.loadings != 0, correlated=bank.n_factors > 1, quick=True)
    assert fit.dependence is not None
    return {(pair.first, pair.second) for pair in fit.dependence.pairs}


def _coverage_row(design: dict[str, Any]) -> np.ndarray:
    rows = []
    for seed in range(_COVERAGE_RUNS):
        bank, traits, answers = simulate(seed, **design)
        # Shuffled, so that dependent items are not in one half from the start.
        order = np.random.default_rng(seed).permutation(bank.n_items)
        shuffled = bank.replace(loadings=bank.loadings[order], intercepts=bank.intercepts[order])
        (found,) = measure_coverage(shuffled, answers[:, order], [0], seed + _COVERAGE_RUNS)
        rows.append([true_coverage(bank, traits, answers), found.estimate, found.is_short])
    return np.mean(rows, axis=0)


def _pair_row(design: dict[str, Any]) -> list[float]:
    right, wrong = ([named_pairs(seed, shared=shared, **design) for seed in range(_PAIR_RUNS)] for shared in (0, 0.6))
    false, power = sum(map(bool, right)), sum(len(named & PLANTED) for named in wrong) / len(PLANTED)
    return [count / _PAIR_RUNS for count in (false, power, sum(bool(named - PLANTED) for named in wrong))]


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    rows = [[name, *_coverage_row(design)] for name, design in (_DESIGNS | _FAULTS).items()]
    print(tabulate(rows, ["answers", "true coverage", "estimate", "called short"], floatfmt=".3f"), flush=True)
    rows = [[name, *_pair_row(design)] for name, design in _DESIGNS.items()]
    print(tabulate(rows, ["answers", "fits with a false pair", "planted pairs named", "fits with another"]))


if __name__ == "__main__":
    main()
