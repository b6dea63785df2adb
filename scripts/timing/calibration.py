"""Calibration: the quick estimate beside PyPI mirt's EM, and how time and memory grow with the table.

Times are CPU seconds, so threads do not count. Alone: `python -m cat_gym.scripts.timing.calibration`.
"""

import importlib.util
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from time import process_time
from typing import Any

import numpy as np
from scipy import sparse

import cat_gym
from cat_gym.items.parameters import LOGISTIC_SCALE
from cat_gym.report.tabulation import TextTable

# People, items, factors and categories.
_BESIDE = {
    "1,000 × 58": (1000, 58, 1, 2),
    "1,000 × 58, two factors": (1000, 58, 2, 2),
    "750 × 29, graded": (750, 29, 1, 5),
    "1,800 × 693": (1800, 693, 1, 2),
}
# People, items, and the items that each person answers.
_GROWTH = {"4,000 × 50": (4000, 50, 50), "40,000 × 50": (40_000, 50, 50), "4,000 × 1,000, 95% empty": (4000, 1000, 50)}
_MOST_FOR_PLAIN_EM = 100_000  # answers; above this only mirt's accelerated EM is timed


def _simulated(people: int, items: int, factors: int, categories: int) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and scores. The curves are logistic, which is mirt's model and not ours."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.4, 1.4, (items, factors)) * (np.arange(items)[:, None] % factors >= np.arange(factors))
    intercepts = rng.uniform(-1, 1, (items, 1)) + 0.8 * (categories / 2 - np.arange(1, categories))
    bank = cat_gym.ItemBank(loadings, intercepts, link="logit")
    return loadings, np.maximum(
        bank.answers_from(rng.normal(size=(people, factors)), rng.normal(size=(people, items))), 0
    )


def _ours(scores: np.ndarray, factors: int) -> np.ndarray:
    return cat_gym.calibrate(scores, factors, quick=True, item_fit=False).bank.loadings


def _mirt(scores: np.ndarray, factors: int, accelerate: str, points: int) -> np.ndarray:
    from mirt import fit_mirt

    model = "GRM" if scores.max() > 1 else "2PL"
    fit = fit_mirt(
        scores.astype(int), model, factors, n_quadpts=points, compute_standard_errors=False, accelerate=accelerate
    )
    return fit.model.parameters["discrimination"].reshape(-1, factors) / LOGISTIC_SCALE


def _correlations(loadings: np.ndarray) -> np.ndarray:
    """Between the items' latent responses. They do not depend on how the factors are turned."""
    standardised = loadings / np.sqrt(1 + np.square(loadings).sum(axis=1, keepdims=True))
    return (standardised @ standardised.T)[np.tril_indices(len(loadings), -1)]


def _beside_mirt(people: int, items: int, factors: int, categories: int) -> dict[str, Any]:
    truth, scores = _simulated(people, items, factors, categories)
    engines: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {"cat-gym, quick": _ours}
    if importlib.util.find_spec("mirt"):
        if scores.size <= _MOST_FOR_PLAIN_EM:
            engines["mirt, its default EM on 21 points"] = partial(_mirt, accelerate="none", points=21)
        for points in (21, 61) if factors == 1 else (21,):  # 21 are too few for a long test of one factor
            engines[f"mirt, SQUAREM on {points} points"] = partial(_mirt, accelerate="squarem", points=points)
    figures = {}
    for name, engine in engines.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            engine(scores[:200, :6], 1)  # loads compiled code
            start = process_time()
            loadings = engine(scores, factors)
        seconds, errors = process_time() - start, _correlations(loadings) - _correlations(truth)
        figures[name] = {"seconds": seconds, "error": np.sqrt(np.mean(errors**2))}
    return figures


def _growth(people: int, items: int, each: int) -> dict[str, float]:
    """The point estimate, and then one chain of a fixed length."""
    scores = _simulated(people, items, 1, 2)[1]
    asked = np.random.default_rng(1).random(scores.shape).argsort(axis=1)[:, :each].ravel()
    who = np.arange(people).repeat(each)
    table = sparse.csc_array((scores[who, asked], (who, asked)), scores.shape)
    fit = partial(cat_gym.calibrate, chains=1, warmup=20, samples=40, item_fit=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit(scores[:200, :6])
        start = process_time()
        fit(table)
        seconds = process_time() - start
        tracemalloc.start()
        fit(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"answers": table.nnz, "seconds": seconds, "peak_bytes": peak}


CALIBRATION_MEASURES: dict[str, Callable[[], dict[str, Any]]] = {
    "beside_mirt": lambda: {name: _beside_mirt(*size) for name, size in _BESIDE.items()},
    "growth": lambda: {name: _growth(*size) for name, size in _GROWTH.items()},
}


def calibration_text(figures: dict[str, Any]) -> str:
    beside = [
        [
            *(f"{table}: {name}", f"{entry['seconds']:.2f}"),
            *(f"{entry['seconds'] / engines['cat-gym, quick']['seconds']:.1f}×", f"{entry['error']:.4f}"),
        ]
        for table, engines in figures["beside_mirt"].items()
        for name, entry in engines.items()
    ]
    base = next(iter(figures["growth"].values()))
    growth = [[name, *(f"{entry[key] / base[key]:.1f}×" for key in base)] for name, entry in figures["growth"].items()]
    tables = (
        TextTable(["point estimate", "CPU seconds", "of ours", "RMS error of item correlations"], beside),
        TextTable(["calibrating people × items", "answers", "CPU time", "peak memory"], growth),
    )
    return "\n\n".join(table.text() for table in tables)


if __name__ == "__main__":
    print(calibration_text({name: measure() for name, measure in CALIBRATION_MEASURES.items()}))
