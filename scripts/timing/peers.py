"""cat-gym beside other adaptive-testing packages, on one logistic bank. They are timed only if installed.

Every engine gives the item with the most Fisher information at its estimate, and stops at its own standard error of
0.3. All test people with the same traits; all but mirt's batches, which draw their own, get the same answers.
"""

import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from time import perf_counter
from typing import Any

import numpy as np

from cat_gym import CATEnv, Task, generate_bank
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import Sample, draw_sample
from cat_gym.evaluation.statistics import mean_with_interval
from cat_gym.items.parameters import LOGISTIC_SCALE

PEERS = ("mirt", "catsim", "adaptivetesting")
_STANDARD_ERROR, _LONGEST, _BATCH = 0.3, 50, 2_000

Tests = tuple[Any, Any, float]  # lengths, estimates, and the seconds that they took
Engine = Callable[[Task, Sample], Iterator[Tests]]


def _logistic(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and difficulties."""
    return LOGISTIC_SCALE * task.bank.loadings[:, 0], -task.bank.intercepts / task.bank.loadings[:, 0]


def _batches(sample: Sample) -> Iterator[Sample]:
    for start in range(0, len(sample), _BATCH):
        part = slice(start, start + _BATCH)
        yield Sample(sample.answers[part], _traits(sample)[part, None], sample.ids[part], sample.sampling_seeds[part])


def _traits(sample: Sample) -> np.ndarray:
    return np.ravel(sample.traits)  # type: ignore[arg-type]


def _one_at_a_time(sample: Sample, test: Callable[[list[int]], tuple[int, float]]) -> Iterator[Tests]:
    for answers in sample.answers:
        scores, start = (answers > 0).astype(int).tolist(), perf_counter()
        length, estimate = test(scores)
        yield [length], [estimate], perf_counter() - start


def _ours_batched(task: Task, sample: Sample) -> Iterator[Tests]:
    for batch in _batches(sample):
        start = perf_counter()
        played = play(make_baseline("max-info", task), task, batch)
        seconds = perf_counter() - start
        yield played.steps, task.model.belief(played.responses).mean[:, 0], seconds


def _ours_single(task: Task, sample: Sample) -> Iterator[Tests]:
    env, rule = CATEnv(task=task), make_baseline("max-info", task)

    def test(scores: list[int]) -> tuple[int, float]:
        observation, info = env.reset(options={"responses": scores})
        while "length" not in info:
            observation, *_, info = env.step(rule.predict(observation)[0])
        return info["length"], float(observation["posterior_mean"][0])

    return _one_at_a_time(sample, test)


def _mirt_engine(task: Task, points: int) -> Any:
    from mirt.cat import CATEngine
    from mirt.models import TwoParameterLogistic

    model, (slopes, difficulties) = TwoParameterLogistic(task.bank.n_items), _logistic(task)
    model.set_parameters(discrimination=slopes, difficulty=difficulties)
    model._is_fitted = True  # it has no public way to take known parameters as final
    return partial(CATEngine, model, se_threshold=_STANDARD_ERROR, max_items=_LONGEST, n_quadpts=points)


def _mirt_batched(task: Task, sample: Sample, points: int) -> Iterator[Tests]:
    for seed, batch in enumerate(_batches(sample)):
        engine, start = _mirt_engine(task, points)(seed=seed * _BATCH), perf_counter()
        results = engine.run_batch_simulation(_traits(batch))
        seconds = perf_counter() - start
        yield [result.n_items_administered for result in results], [result.theta for result in results], seconds


def _mirt_single(task: Task, sample: Sample) -> Iterator[Tests]:
    engine = _mirt_engine(task, 61)()

    def test(scores: list[int]) -> tuple[int, float]:
        engine.reset()
        state = engine.get_current_state()
        while not state.is_complete:
            state = engine.administer_item(scores[state.next_item])
        return len(state.items_administered), float(state.theta)

    return _one_at_a_time(sample, test)


def _catsim(task: Task, sample: Sample) -> Iterator[Tests]:
    from catsim import ItemBank, irt
    from catsim.estimation import NumericalSearchEstimator
    from catsim.selection import MaxInfoSelector

    parameters = np.column_stack([*_logistic(task), np.zeros(task.bank.n_items), np.ones(task.bank.n_items)])
    bank, selector, estimator = ItemBank(parameters), MaxInfoSelector(), NumericalSearchEstimator()

    def test(scores: list[int]) -> tuple[int, float]:
        given: list[int] = []
        trait, error = 0.0, math.inf
        while error > _STANDARD_ERROR and len(given) < _LONGEST:
            state = {"item_bank": bank, "administered_items": given, "est_theta": trait}
            given.append(selector.select(**state))
            trait = estimator.estimate(**state, response_vector=[bool(scores[item]) for item in given])
            error = irt.see(trait, parameters[given])
        return len(given), trait

    return _one_at_a_time(sample, test)


def _adaptivetesting(task: Task, sample: Sample) -> Iterator[Tests]:
    from adaptivetesting.math.estimators import BayesModal, NormalPrior
    from adaptivetesting.math.item_selection import maximum_information_criterion
    from adaptivetesting.models import TestItem

    pool = [TestItem() for _ in range(task.bank.n_items)]
    for number, (item, slope, difficulty) in enumerate(zip(pool, *_logistic(task), strict=True)):
        item.id, item.a, item.b = number, slope, difficulty

    def test(scores: list[int]) -> tuple[int, float]:
        given: list[Any] = []
        left, trait, error = list(pool), 0.0, math.inf
        while error > _STANDARD_ERROR and len(given) < _LONGEST:
            given.append(maximum_information_criterion(left, trait))
            left.remove(given[-1])
            estimator = BayesModal([scores[item.id] for item in given], given, NormalPrior(0, 1))
            trait = estimator.get_estimation()
            error = estimator.get_standard_error(trait)
        return len(given), trait

    return _one_at_a_time(sample, test)


_ENGINES: list[tuple[str, str, Engine]] = [
    ("cat-gym", "batched", _ours_batched),
    ("cat-gym", "one at a time", _ours_single),
    ("mirt", "batched, its default 21 points", partial(_mirt_batched, points=21)),
    ("mirt", "batched, 61 points", partial(_mirt_batched, points=61)),
    ("mirt", "one at a time, 61 points", _mirt_single),
    ("catsim", "one at a time", _catsim),
    ("adaptivetesting", "one at a time", _adaptivetesting),
]


def absent_peers() -> list[str]:
    return [peer for peer in PEERS if importlib.util.find_spec(peer) is None]


def peer_task() -> Task:
    bank = generate_bank(300, 1, "one-factor", loading_range=(0.4, 1.4), intercept_range=(-2.5, 2.5), link="logit")
    return Task(bank, threshold=_STANDARD_ERROR**2, max_items=_LONGEST)


def peer_measures(seconds: float) -> dict[str, Callable[[], dict[str, Any]]]:
    """For each installed engine, a function that tests as many of the same people as fit in the time."""
    task = peer_task()
    return {
        f"{package} {metadata.version(package)}, {how}": partial(_measure, engine, task, seconds)
        for package, how, engine in _ENGINES
        if package not in absent_peers()
    }


def _measure(engine: Engine, task: Task, seconds: float) -> dict[str, Any]:
    sample, lengths, estimates, spent = draw_sample(task, 10 * _BATCH), [], [], 0.0
    next(engine(task, sample.head(1)))  # loads compiled code
    for more_lengths, more_estimates, more_seconds in engine(task, sample):
        lengths += list(more_lengths)
        estimates += list(more_estimates)
        if (spent := spent + more_seconds) > seconds:
            break
    errors = (np.array(estimates) - _traits(sample)[: len(estimates)]) ** 2
    measures = {"length": mean_with_interval(np.array(lengths), 0), "mse": mean_with_interval(errors, 0)}
    return {"examinees": len(lengths), "seconds_per_item": spent / sum(lengths), **measures}
