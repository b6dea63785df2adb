"""From answers to a calibration."""

import time
from typing import Any

import numpy as np
from tqdm import tqdm

from cat_gym.bank import ItemBank
from cat_gym.calibration.answers import Answers, checked_answers
from cat_gym.calibration.dependence import check_pairs
from cat_gym.calibration.design import name_unlinked_forms, name_unseen_correlations
from cat_gym.calibration.draws import ChainPlan, Draws, sample, single_draw
from cat_gym.calibration.held_out import cross_validate
from cat_gym.calibration.item_fit import ItemFit, check_items, sampled_for_checks
from cat_gym.calibration.marginal import loading_errors
from cat_gym.calibration.model import Model
from cat_gym.calibration.point import point_estimate
from cat_gym.calibration.result import Calibration
from cat_gym.calibration.sparse import Candidate, find_pattern
from cat_gym.calibration.structure import Structure, make_structure
from cat_gym.checks import finite_array, listed, real_number, whole_number
from cat_gym.coverage import Coverage, measure_coverage, people_to_check
from cat_gym.io.tables import notice

MAX_STORED_VALUES = 100_000_000
MAX_FOLDS = 20
_GUESSING_PRIOR = (5.0, 17.0)
_STEEP = 4.0  # the trait would explain 94% of the item's latent variance
_ANSWERS_A_PARAMETER = 20  # with fewer, the items are fitted to these answers' noise, which flatters coverage
_CHAINS, _WARMUP, _SAMPLES = 4, 400, 750


def calibrate(
    responses: Any,
    factors: int | None = None,
    *,
    groups: Any = None,
    pattern: Any = None,
    correlated: bool = False,
    sparse: bool = False,
    guessing: bool = False,
    guessing_prior: tuple[float, float] | None = None,
    same_categories: bool = False,
    quick: bool = False,
    item_fit: bool | None = None,
    folds: int = 0,
    chains: int = _CHAINS,
    warmup: int = _WARMUP,
    samples: int | None = None,
    thinning: int = 1,
    loading_sd: float = 1.5,
    encoding: str | None = None,
    seed: int = 0,
    progress_bar: bool = False,
) -> Calibration:
    """Fit probit items to standard normal factors. An item with several categories is graded.

    :param responses: a file, `Responses`, a data frame, a (people, items) matrix of scores from 0 and NaN, or a SciPy
        sparse matrix whose stored entries, zeros included, are the answers. Missing answers are left out.
    :param factors: how many; by default one, or as many as `groups` or `pattern` has. With `sparse`, the most.
    :param groups: each item's group: a table with `item` and `group`, a dict, or a list. The model is bifactor, or
        with `correlated` has just one factor for each group. A table's `sign` column, with -1 for a reversed item,
        sets which way the factors run.
    :param pattern: 1 where a loading is free and 0 where it is zero: a table with `item`, or a matrix. -1
        marks a free loading of a reversed item, and so sets which way the factor runs.
    :param correlated: fit the factors' correlations, with `groups`, `pattern` or `sparse`.
    :param sparse: find the number of factors and the zero loadings, and then fit that pattern.
    :param guessing: give each right-or-wrong item a lower asymptote.
    :param guessing_prior: the α and β of its beta prior; (5, 17) by default.
    :param same_categories: give every item the highest top score of any, even if nobody got it on that item.
    :param quick: give only the point estimate that would start the chains, with no draws.
    :param item_fit: check each item against its curve. By default yes, unless `quick`. False also leaves out
        the checks of dependent pairs and of coverage, which any fit otherwise has.
    :param folds: also find the likelihood of held-out people's answers, by cross-validation with this many folds.
    :param chains: how many independent chains.
    :param warmup: sweeps that each chain discards.
    :param samples: draws that each chain keeps. By default 750, and if they have not converged the chains run
        on, to at most four times as far, keeping 750 evenly spaced sweeps.
    :param thinning: sweeps for each draw that is kept.
    :param loading_sd: the standard deviation of the loadings' normal prior. The intercepts' is the top score plus 1.
    :param encoding: the code page of the files, where they are not Unicode and it is detected wrongly.
    :param seed: the same seed gives the same fit, whatever the number of threads.
    :param progress_bar: show progress, if standard error is a terminal.
    """
    started = time.perf_counter()
    answers, names = checked_answers(responses, encoding, same_categories)
    structure = make_structure(names, factors, groups, pattern, encoding, correlated, sparse)
    prior = _guessing_prior(guessing, guessing_prior, answers)
    model = Model(answers, structure.free, real_number(loading_sd, "loading_sd", high=10), correlated, prior)
    plan = _checked_plan(model, quick, chains, warmup, samples, thinning)
    if whole_number(folds, "folds", 0, MAX_FOLDS) == 1:
        raise ValueError("cross-validation needs at least 2 folds; 0 leaves it out")
    streams = np.random.default_rng(whole_number(seed, "seed", 0)).spawn(5)
    for_start, for_chains, for_fit, for_folds, for_checks = streams
    name_unlinked_forms(answers, names)

    search: list[Candidate] = []
    start = None
    with tqdm(desc="calibrating", total=0, unit="sweep", disable=not progress_bar or None) as bar:
        if sparse:
            model, start, search = find_pattern(model, for_start, bar)
        estimate = point_estimate(model, for_start, start)
        state = estimate.state
        draws = single_draw(model, state) if plan is None else sample(model, state, plan, for_chains, bar)
        if structure.signs is not None:
            draws = draws.agreeing_with(structure.signs)
        bar.set_postfix_str("checking the fit")
        fit = ItemFit(*np.full((3, len(names)), np.nan))
        bank, dependence, coverage = _bank(model, draws, names, structure), None, None
        if item_fit is None or item_fit:
            checked = sampled_for_checks(model, for_fit)
            means = model.unbounded(draws.items.mean(axis=0)), draws.correlations.mean(axis=0)
            if item_fit or not quick:
                fit = check_items(checked, *means, for_fit)
            dependence = check_pairs(checked, *means, names, for_checks)
            coverage = None if _steep(bank).any() else _coverage(model, bank, for_checks)
        held_out = cross_validate(model, folds, for_folds) if folds else None

    settings: dict[str, Any] = {"structure": structure.kind, "people": answers.n_people, "quick": quick}
    if plan is None:
        settings |= {"iterations": estimate.iterations, "settled": estimate.settled}
    else:
        settings |= {"chains": plan.chains, "warmup": plan.warmup, "samples": plan.samples, "thinning": draws.thinning}
    settings |= {"correlated": model.correlated, "guessing_prior": prior, "loading_sd": loading_sd, "seed": seed}
    values = _by_item(model, draws.items)
    result = Calibration(
        bank,
        values[:0] if quick else values,
        _by_item(model, draws.rhat),
        _by_item(model, draws.effective_size),
        answers.answered,
        answers.mean_scores() / answers.tops,
        fit.gap,
        fit.p_value,
        {**settings, "seconds": time.perf_counter() - started},
        fit_size=fit.size,
        correlation_draws=draws.correlations if model.correlated and not quick else None,
        correlation_rhat=draws.correlation_rhat,
        correlation_effective_size=draws.correlation_effective_size,
        held_out=held_out,
        search=tuple(search),
        loading_errors=loading_errors(model, state) if quick else values[..., : model.factors].std(axis=0),
        dependence=dependence,
        coverage=coverage,
    )
    if not result.converged:
        notice(result.advice())
    if model.correlated:
        name_unseen_correlations(answers, model.free, result.bank.factor_names)
    _name_steep_items(result.bank)
    _warn_of_short_coverage(result)
    return result


def _coverage(model: Model, bank: ItemBank, rng: np.random.Generator) -> tuple[Coverage, ...]:
    answers = model.answers
    if len(answers.scores) < _ANSWERS_A_PARAMETER * model.active.sum():
        return ()
    return tuple(measure_coverage(bank, answers.coded(people_to_check(answers.n_people, bank.n_items, rng)), seed=rng))


def _warn_of_short_coverage(fit: Calibration) -> None:
    if short := [f"{each.estimate:.0%} on factor {each.factor}" for each in fit.coverage or () if each.is_short]:
        pairs = "leave out one item of each dependent pair, " if fit.dependence and fit.dependence.found else ""
        notice(
            f"scores from this bank look more precise than they are: their 95% intervals cover about {listed(short)}. "
            f"To mend it, {pairs}fit more factors or leave out items that misfit"
        )


def _steep(bank: ItemBank) -> np.ndarray:
    """Such items have taken the factor for their own, and so agree with it. The measure of coverage cannot see that."""
    return np.einsum("ja,ab,jb->j", bank.loadings, bank.prior_cov, bank.loadings) > _STEEP**2


def _name_steep_items(bank: ItemBank) -> None:
    if (steep := _steep(bank)).any():
        notice(
            f"these items have slopes above {_STEEP:g}, as when one repeats or gives away another. Scores that use "
            "such a pair look more precise than they are, and coverage cannot be estimated: "
            f"{listed(np.array(bank.item_names, object)[steep], 20)}"
        )


def _guessing_prior(guessing: bool, prior: Any, answers: Answers) -> tuple[float, float] | None:
    if not guessing:
        if prior is not None:
            raise ValueError("guessing_prior needs guessing (--guessing)")
        return None
    if (answers.tops > 1).all():
        raise ValueError("guessing is for items scored right or wrong, and these all have several categories")
    right, wrong = finite_array(_GUESSING_PRIOR if prior is None else prior, "guessing_prior", (2,), 1e6).tolist()
    if min(right, wrong) < 0.5:
        raise ValueError(f"guessing_prior is a beta prior's α and β, each at least 0.5, not {right:g} and {wrong:g}")
    return right, wrong


def _checked_plan(
    model: Model, quick: bool, chains: int, warmup: int, samples: int | None, thinning: int
) -> ChainPlan | None:
    if quick:
        if (chains, warmup, samples, thinning) != (_CHAINS, _WARMUP, None, 1):
            raise ValueError("a quick fit runs no chains, so it takes no chains, warmup, samples or thinning")
        return None
    plan = ChainPlan(
        whole_number(chains, "chains", 1, 64),
        whole_number(warmup, "warmup", 0),
        whole_number(_SAMPLES if samples is None else samples, "samples", 8),
        whole_number(thinning, "thinning", 1),
        may_extend=samples is None,
    )
    if (stored := plan.chains * plan.samples * _by_item(model, model.flat_items()).size) > MAX_STORED_VALUES:
        raise ValueError(f"that would keep {stored:,} values; the limit is {MAX_STORED_VALUES:,}, so lower samples")
    return plan


def _by_item(model: Model, values: np.ndarray) -> np.ndarray:
    """(…, items, parameters), with NaN past an item's own intercepts, and a guessing column only if it is fitted."""
    exists = np.ones_like(model.active)
    exists[model.factors : -1] = model.active[model.factors : -1]
    return np.where(exists, values, np.nan)[..., : None if model.guessing else -1, :].mT


def _bank(model: Model, draws: Draws, names: list[str], structure: Structure) -> ItemBank:
    mean, factors = _by_item(model, draws.items.mean(axis=0)), model.factors
    return ItemBank(
        mean[:, :factors],
        mean[:, factors : factors + model.answers.tops.max()],
        lower=mean[:, -1] if model.guessing else None,
        prior_cov=draws.correlations.mean(axis=0) if model.correlated else None,
        item_names=names,
        factor_names=structure.factor_names,
        groups=structure.groups,
        name="calibrated",
    )
