"""Other adaptive-testing packages, timed on paper-sim when they happen to be installed."""

from time import perf_counter

import numpy as np

from cat_gym import load_bank
from cat_gym.items.parameters import LOGISTIC_SCALE
from cat_gym.scripts.timing.workloads import Workload

_LENGTH = 25


def _answers(loadings: np.ndarray, intercepts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    traits, noise = rng.standard_normal((loadings.shape[1],)), rng.standard_normal((len(loadings),))
    return loadings @ traits + intercepts > noise


def mirt_engine() -> Workload:
    """D-optimal choice and a MAP estimate on five factors. Its default, EAP on a 21⁵ grid, is far slower."""
    from mirt.cat import MCATEngine
    from mirt.models import MultidimensionalModel

    bank, rng = load_bank("paper-sim"), np.random.default_rng(0)
    model = MultidimensionalModel(bank.n_items, bank.n_factors)
    model.set_parameters(slopes=LOGISTIC_SCALE * bank.loadings, intercepts=LOGISTIC_SCALE * bank.intercepts)
    model._is_fitted = True  # it has no public way to take known parameters as final
    while True:
        engine = MCATEngine(model, scoring_method="MAP", trace_threshold=1e-9, max_items=_LENGTH)
        answers, start = _answers(bank.loadings, bank.intercepts, rng), perf_counter()
        for _ in range(_LENGTH):
            engine.administer_item(int(answers[engine.select_next_item()]))
        yield perf_counter() - start, _LENGTH


def catsim_engine() -> Workload:
    """Maximum information and a point estimate, on the first factor only."""
    from catsim import ItemBank
    from catsim.estimation import NumericalSearchEstimator
    from catsim.selection import MaxInfoSelector

    bank, rng = load_bank("paper-sim"), np.random.default_rng(0)
    slopes = np.abs(bank.loadings[:, :1])
    ones = np.ones_like(slopes)
    items = ItemBank(np.hstack([LOGISTIC_SCALE * slopes, -bank.intercepts[:, None] / slopes, 0 * ones, ones]))
    selector, estimator = MaxInfoSelector(), NumericalSearchEstimator()
    while True:
        answers, start = _answers(slopes, bank.intercepts, rng), perf_counter()
        given: list[int] = []
        trait = 0.0
        for _ in range(_LENGTH):
            state = {"item_bank": items, "administered_items": given, "est_theta": trait}
            given.append(selector.select(**state))
            trait = estimator.estimate(**state, response_vector=answers[given].tolist())
        yield perf_counter() - start, _LENGTH


PEERS = {"mirt": mirt_engine, "catsim": catsim_engine}
