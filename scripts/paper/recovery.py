"""Whether calibration finds known parameters, and whether its intervals cover them."""

from typing import Any

import numpy as np

from cat_gym import ItemBank, calibrate
from cat_gym.report.page import Section
from cat_gym.report.tabulation import TextTable
from cat_gym.scripts.paper.experiment import Findings, Study

_PEOPLE, _ITEMS, _MISSING = 1_000, 24, 0.15
_CHAINS: dict[str, Any] = {"chains": 2, "warmup": 200, "samples": 500}
DESIGNS = ("graded", "guessing", "correlated")


def true_bank(design: str, rng: np.random.Generator) -> ItemBank:
    slopes, intercepts = rng.uniform(0.6, 1.6, (_ITEMS, 1)), rng.uniform(-1.2, 1.2, _ITEMS)
    if design == "graded":  # from two to five categories
        steps = [level + 0.8 * (item % 4 / 2 - np.arange(item % 4 + 1)) for item, level in enumerate(intercepts)]
        return ItemBank(slopes, steps)
    if design == "guessing":
        return ItemBank(slopes, intercepts, lower=rng.beta(5, 17, _ITEMS))
    pattern = np.arange(_ITEMS)[:, None] % 3 == np.arange(3)
    return ItemBank(slopes * pattern, intercepts, prior_cov=[[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]])


def errors_and_coverage(design: str, seed: int) -> dict[str, np.ndarray]:
    """For each kind of parameter, (2, count): each one's error, and whether its 95% interval covers it."""
    rng = np.random.default_rng([seed, DESIGNS.index(design)])
    bank = true_bank(design, rng)
    traits = rng.multivariate_normal(bank.prior_mean, bank.prior_cov, _PEOPLE)
    scores = np.maximum(bank.answers_from(traits, rng.normal(size=(_PEOPLE, _ITEMS))), 0)
    scores = np.where(rng.random(scores.shape) < _MISSING, np.nan, scores)
    options: dict[str, Any] = {"guessing": design == "guessing", "correlated": design == "correlated", **_CHAINS}
    fit = calibrate(scores, pattern=bank.loadings != 0, seed=seed, **options)
    drawn = fit.bank_with_draws(len(fit.draws))
    pairs = {
        "loadings": (bank.loadings, drawn.loading_draws),
        "intercepts": (bank.intercepts, drawn.intercept_draws),
        "guessing": (bank.lower, drawn.lower_draws),
        "correlations": (np.tril(bank.prior_cov, -1), fit.correlation_draws),
    }
    found = {}
    for kind, (truth, draws) in pairs.items():
        if draws is not None:
            fitted = np.abs(truth) > 0
            (low, high), values = np.quantile(draws[:, fitted], [0.025, 0.975], axis=0), truth[fitted]
            found[kind] = np.array([draws[:, fitted].mean(axis=0) - values, (low <= values) & (values <= high)])
    return found


def recovery(study: Study) -> Findings:
    results: dict[str, Any] = {}
    rows = []
    for design, runs in study.repeated(errors_and_coverage, DESIGNS).items():
        for kind in runs[0]:
            errors, covered = np.hstack([run[kind] for run in runs])
            bias, rmse, coverage = errors.mean(), np.sqrt(np.mean(errors**2)), covered.mean()
            figures = {"count": len(errors), "bias": bias, "rmse": rmse, "coverage": coverage}
            results.setdefault(design, {})[kind] = figures
            rows.append([f"{design}: {kind}", str(len(errors)), f"{bias:+.3f}", f"{rmse:.3f}", f"{coverage:.1%}"])
    text = (
        f"Not in the paper. {len(study.seeds())} simulated bank(s) of each kind, with {_ITEMS} items, {_PEOPLE:,} "
        f"people and {_MISSING:.0%} of the answers missing."
    )
    table = TextTable(["parameters", "count", "bias", "RMS error", "coverage of 95% intervals"], rows)
    return Findings(results, [Section("Recovery by calibration", text, [table])])
