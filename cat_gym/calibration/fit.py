"""From answers to a calibration."""

import os
import time
from typing import Any

import numpy as np
from tqdm import tqdm

from cat_gym.bank import ItemBank
from cat_gym.bank.matching import as_responses
from cat_gym.calibration.alignment import align
from cat_gym.calibration.chains import Chains
from cat_gym.calibration.diagnostics import convergence, item_fit
from cat_gym.calibration.result import Calibration, is_converged
from cat_gym.calibration.structure import Structure, make_structure
from cat_gym.checks import listed, real_number, whole_number
from cat_gym.io.answer_files import Responses
from cat_gym.io.tables import notice
from cat_gym.items.coding import coded_answers

MAX_ANSWERS = 50_000_000
MAX_STORED_VALUES = 100_000_000
LEAST_PEOPLE = 25
_INTERCEPT_SD = 2.0
_SAMPLES, _MOST_THINNING = 750, 4


def calibrate(
    responses: Any,
    factors: int | None = None,
    *,
    groups: Any = None,
    pattern: Any = None,
    chains: int = 4,
    warmup: int = 400,
    samples: int | None = None,
    loading_sd: float = 1.5,
    encoding: str | None = None,
    seed: int = 0,
    progress_bar: bool = False,
) -> Calibration:
    """Fit probit items to uncorrelated standard normal factors. Missing answers are left out of the likelihood.

    :param responses: a file, `Responses`, a data frame, or a (people, items) matrix of 1, 0 and NaN.
    :param factors: how many; by default one, or as many as `groups` or `pattern` has.
    :param groups: for a bifactor model, each item's group: a table with `item` and `group`, a dict, or a list.
    :param pattern: 1 where a loading is free and 0 where it is zero: a table with `item`, or a matrix.
    :param warmup: sweeps that each chain discards.
    :param samples: sweeps that each chain keeps. By default 750, and if they have not converged the chains run
        on, to at most four times as far, keeping 750 evenly spaced sweeps.
    :param loading_sd: the standard deviation of the loadings' normal prior. The intercepts' is 2.
    :param encoding: the code page of the files, where they are not Unicode and it is detected wrongly.
    """
    started = time.perf_counter()
    answers, names = _checked_answers(responses, encoding)
    structure = make_structure(names, factors, groups, pattern, encoding)
    count = structure.free.shape[1]
    whole_number(warmup, "warmup", 0)
    may_extend, samples = samples is None, _SAMPLES if samples is None else samples
    stored = whole_number(chains, "chains", 1, 64) * whole_number(samples, "samples", 8) * len(names) * (count + 1)
    if stored > MAX_STORED_VALUES:
        raise ValueError(f"that would keep {stored:,} values; the limit is {MAX_STORED_VALUES:,}, so lower samples")
    precision = np.array([*[real_number(loading_sd, "loading_sd", high=10) ** -2] * count, _INTERCEPT_SD**-2])
    *streams, for_fit = np.random.default_rng(whole_number(seed, "seed", 0)).spawn(chains + 1)

    with tqdm(desc="calibrating", total=0, unit="sweep", disable=not progress_bar) as bar:
        runner = Chains(answers, structure, precision, streams, bar)
        kept, thinning = runner.run(warmup, samples, 1), 1
        draws, rhat, effective_size = _judged(kept, structure)
        while may_extend and thinning < _MOST_THINNING and not is_converged(rhat, effective_size):
            thinning *= 2
            kept = np.concatenate([kept[:, 1::2], runner.run(0, samples // 2, thinning)], axis=1)
            draws, rhat, effective_size = _judged(kept, structure)
    mean, answered = draws.mean(axis=0), np.count_nonzero(answers, axis=0)
    labels: dict[str, Any] = {"item_names": names, "factor_names": structure.factor_names, "groups": structure.groups}
    bank = ItemBank(mean[:, :-1], mean[:, -1], name="calibrated", **labels)
    fit = item_fit(answers, draws[..., :-1], draws[..., -1], for_fit)
    settings = {
        "structure": structure.kind,
        "people": len(answers),
        "chains": chains,
        "warmup": warmup,
        "samples": samples,
    }
    settings |= {"thinning": thinning, "loading_sd": loading_sd, "seed": seed, "seconds": time.perf_counter() - started}
    result = Calibration(
        bank, draws, rhat, effective_size, answered, (answers > 0).sum(axis=0) / answered, *fit, settings
    )
    if not result.converged:
        notice("the chains have not converged: raise samples and warmup, or fit fewer factors")
    return result


def _judged(kept: np.ndarray, structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chains' draws pooled and aligned, with each parameter's R-hat and effective size."""
    chains, samples, items, columns = kept.shape
    draws = kept.reshape(-1, items, columns).copy()
    draws[..., :-1] = align(draws[..., :-1], structure)
    rhat, effective_size = np.full((2, items, columns), np.nan)
    for item, free in enumerate(np.column_stack([structure.free, np.ones(items, bool)])):
        rhat[item, free], effective_size[item, free] = convergence(draws[:, item, free].reshape(chains, samples, -1))
    return draws, rhat, effective_size


def _checked_answers(responses: Any, encoding: str | None) -> tuple[np.ndarray, list[str]]:
    names = None
    if isinstance(responses, str | os.PathLike | Responses) or hasattr(responses, "columns"):
        table = as_responses(responses, encoding=encoding)
        responses, names = table.values, list(table.item_names)
        if graded := [names[item] for item in np.flatnonzero((table.values > 1).any(axis=0))]:
            raise ValueError(
                f"calibration fits items scored right or wrong, but these have more than two categories: "
                f"{listed(graded)}. Score chosen options with --key, name codes for no answer with --missing, or "
                "leave the items out with --ignore"
            )
    answers = coded_answers(responses, 1)
    if answers.size > MAX_ANSWERS:
        raise ValueError(
            f"calibration takes at most {MAX_ANSWERS:,} people × items, not {answers.size:,}: use a sample"
        )
    items = np.array(names or [f"item{number + 1}" for number in range(answers.shape[1])], object)
    answers = answers[answers.any(axis=1)]
    if len(answers) < LEAST_PEOPLE:
        raise ValueError(f"calibration needs at least {LEAST_PEOPLE} people with answers, not {len(answers)}")
    passed, failed = (answers > 0).any(axis=0), (answers < 0).any(axis=0)
    if (unanswered := ~passed & ~failed).any():
        raise ValueError(f"nobody answered these items, so leave them out (--ignore): {listed(items[unanswered])}")
    for constant, verb in ((~failed, "passes"), (~passed, "fails")):
        if constant.any():
            notice(f"everyone {verb} these items, so the prior sets their parameters: {listed(items[constant], 20)}")
    return answers, items.tolist()
