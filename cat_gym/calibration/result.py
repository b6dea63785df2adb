"""A fitted bank and the evidence on it."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.calibration.dependence import NOTABLE_EXCESS, Dependence
from cat_gym.calibration.diagnostics import LEAST_EFFECTIVE_SIZE, is_converged
from cat_gym.calibration.held_out import HeldOut
from cat_gym.calibration.sparse import Candidate
from cat_gym.checks import listed, whole_number
from cat_gym.coverage import Coverage
from cat_gym.io.storage import plain, stamp
from cat_gym.scores import central_levels

MISFIT_BELOW, NOTABLE_SIZE, LARGE_SIZE = 0.01, 0.05, 0.10
_REVERSED = 0.1  # a negative loading smaller than this is taken as none
_CLEAR_ERRORS, _TELLING_ANSWERS = 2.5, 20  # what it takes to call an item reversed
_PAIRS_NAMED = 10
_APART = 1.5  # an R-hat that more sweeps seldom mend


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` returns. Its arrays are by item.

    In `draws`, `rhat` and `effective_size` the last axis is `parameters`: the loadings, then the intercepts (NaN past
    an item's own), then any guessing chance.

    :param bank: the posterior means, or a quick fit's estimate.
    :param draws: (chains × samples, items, parameters); a quick fit has none.
    :param rhat: how far the chains disagree, with 1 for not at all; NaN where a parameter is fixed, and infinity
        where a chain never moved.
    :param effective_size: how many independent draws these are worth, in the bulk or the tails, whichever is less.
    :param answered: how many people answered each item.
    :param share_right: the mean score over the top score.
    :param fit_gap: the root mean square gap between observed and predicted shares right, in groups by the score on the
        other items.
    :param fit_p_value: the chance of so large a misfit if the model holds.
    :param settings: how the fit was made.
    :param fit_size: the gap, less what chance gives.
    :param correlation_draws: (chains × samples, factors, factors), if correlations were fitted.
    :param correlation_rhat: (factors, factors).
    :param correlation_effective_size: (factors, factors).
    :param held_out: with `folds`: the cross-validated `log_likelihood` of a person. Its `gain_over(other)` gives the
        difference from another fit's, with a standard error.
    :param search: the patterns that a sparse fit compared.
    :param loading_errors: (items, factors): the loadings' posterior sds, or a quick fit's rough standard errors.
    :param dependence: Yen's Q3, if checked: how many pairs of items were `checked` and `found` dependent, and the worst
        1,000 `pairs`, each with `first`, `second`, `q3`, `expected` and `people`.
    :param coverage: that of scores' 95% intervals, if checked, for each `factor` with enough answers: an `estimate`
        from `low` to `high`, and whether it `is_short`.
    """

    bank: ItemBank
    draws: np.ndarray
    rhat: np.ndarray
    effective_size: np.ndarray
    answered: np.ndarray
    share_right: np.ndarray
    fit_gap: np.ndarray
    fit_p_value: np.ndarray
    settings: dict[str, Any]
    fit_size: np.ndarray = field(default_factory=lambda: np.zeros(0))
    correlation_draws: np.ndarray | None = None
    correlation_rhat: np.ndarray = field(default_factory=lambda: np.zeros(0))
    correlation_effective_size: np.ndarray = field(default_factory=lambda: np.zeros(0))
    held_out: HeldOut | None = None
    search: tuple[Candidate, ...] = ()
    loading_errors: np.ndarray | None = None
    dependence: Dependence | None = None
    coverage: tuple[Coverage, ...] | None = None

    def __post_init__(self) -> None:
        if not len(self.fit_size):
            object.__setattr__(self, "fit_size", self.fit_gap)

    @property
    def is_quick(self) -> bool:
        """Whether this is a point estimate, with no draws."""
        return not len(self.draws)

    @property
    def has_item_fit(self) -> bool:
        """Whether the items' fit was checked."""
        return not np.isnan(self.fit_p_value).all()

    @property
    def parameters(self) -> list[str]:
        """The names along the last axis of `draws`."""
        top = self.bank.top_scores.max()
        intercepts = ["intercept"] if top == 1 else [f"intercept_{step + 1}" for step in range(top)]
        names = [*(f"loading_{name}" for name in self.bank.factor_names), *intercepts, "lower"]
        return names[: self.draws.shape[2]]

    @property
    def estimates(self) -> np.ndarray:
        """(items, parameters): the bank's values."""
        return np.column_stack([self.bank.loadings, self.bank.intercepts, self.bank.lower])[:, : self.draws.shape[2]]

    @property
    def converged(self) -> bool:
        """Whether the chains agree and are long enough, or a quick estimate has settled."""
        return self.settings["settled"] if self.is_quick else is_converged(*self.all_diagnostics())

    @property
    def misfits(self) -> np.ndarray:
        """The numbers of the items whose misfit is both beyond chance and large enough to matter, worst first."""
        order = np.argsort(-self.fit_size)
        return order[((self.fit_p_value < MISFIT_BELOW) & (self.fit_size >= NOTABLE_SIZE))[order]]

    def all_diagnostics(self) -> tuple[np.ndarray, np.ndarray]:
        """The R-hat and the effective size of every fitted parameter, correlations included."""
        rhat = np.append(self.rhat, np.triu(self.correlation_rhat) if self.correlation_rhat.size else [])
        sizes = np.append(self.effective_size, self.correlation_effective_size)
        return rhat[rhat > 0], sizes[rhat > 0]

    def interval(self, level: float = 0.95) -> np.ndarray:
        """(2, items, parameters): the lower and upper ends of each parameter's central interval.

        :param level: the posterior probability between them.
        """
        return np.quantile(self._some_draws(), central_levels(level), axis=0)

    def bank_with_draws(self, count: int = 500) -> ItemBank:
        """The bank with draws of its items, for fully Bayesian testing. Correlations stay at their means.

        :param count: this many evenly spaced draws, or all if there are fewer.
        """
        count = min(whole_number(count, "the number of draws", 1), len(self._some_draws()))
        kept, factors = self.draws[np.linspace(0, len(self.draws) - 1, count).astype(int)], self.bank.n_factors
        return self.bank.replace(
            loading_draws=kept[..., :factors],
            intercept_draws=kept[..., factors : factors + self.bank.top_scores.max()],
            lower_draws=kept[..., -1] if self.parameters[-1] == "lower" else None,
        )

    def _some_draws(self) -> np.ndarray:
        if self.is_quick:
            raise ValueError("a quick fit has no parameter draws: fit again without quick")
        return self.draws

    def advice(self) -> str:
        """What to do about a fit that has not converged."""
        if self.is_quick:
            return "the quick estimate was still moving when it stopped: fit without --quick, or fit fewer factors"
        rhat, sizes = self.all_diagnostics()
        longer = int(np.clip(np.ceil(3 * LEAST_EFFECTIVE_SIZE / max(sizes.min(), 1)), 2, 20))
        more = f"--thinning {longer * self.settings['thinning']} --warmup {max(2 * self.settings['warmup'], 400)}"
        if np.nanmin(self.effective_size) == sizes.min():
            item, parameter = np.unravel_index(np.nanargmin(self.effective_size), self.effective_size.shape)
            more += f". The slowest is {self.parameters[parameter]} of {self.bank.item_names[item]}"
        if not sizes.min():
            more += ". At least one chain never moved"
        elif rhat.max() > _APART and self.bank.n_factors > 1:
            more += ". They are far apart, so if that fails, fit fewer factors or fix more loadings at zero"
        return f"the chains have not converged: run them {longer} times as far, with {more}"

    def summary(self) -> str:
        """The model, its convergence, reversed items, correlations, checks of fit and held-out likelihood, as text."""
        found = [*self._reversal_lines(), *self._correlation_lines(), self._fit_line()]
        found += [*self._dependence_lines(), *self._coverage_lines(), *self._held_out_lines()]
        return "\n".join([self._model_line(), self._convergence_line(), *found])

    def _model_line(self) -> str:
        bank, graded = self.bank, int((self.bank.top_scores > 1).sum())
        kinds = [f"{graded} graded"] * bool(graded) + ["with guessing"] * (self.parameters[-1] == "lower")
        correlated = "correlated " if self.settings.get("correlated") else ""
        line = (
            f"{self.settings['structure'].capitalize()} fit of {bank.n_items} items"
            f"{' (' + ', '.join(kinds) + ')' if kinds else ''} and {bank.n_factors} "
            f"{correlated}factor(s) to {self.settings['people']:,} people."
        )
        if self.search:
            line += f" Items on each factor: {listed(np.count_nonzero(bank.loadings, axis=0), 20)}."
            if (idle := ~bank.loadings.any(axis=1)).any():
                line += f" On none: {listed(np.array(bank.item_names, object)[idle])}."
        return line

    def _convergence_line(self) -> str:
        if self.is_quick:
            state = "settled" if self.converged else "NOT settled"
            return f"Point estimate, with no draws: {state} after {self.settings['iterations']} iterations."
        rhat, sizes = self.all_diagnostics()
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: largest R-hat {rhat.max():.3f}, smallest "
            f"effective size {sizes.min():.0f} of {len(self.draws):,} draws."
        )

    def _reversal_lines(self) -> list[str]:
        """Only where each item has one main factor: its own, or the general one."""
        loadings = self.bank.loadings
        if self.settings["structure"] == "bifactor":
            loadings = loadings[:, :1]
        if np.count_nonzero(loadings, axis=1).max() > 1:
            return []
        errors = 0 if self.loading_errors is None else self.loading_errors[:, : loadings.shape[1]]
        falling, lines = (loadings < -_REVERSED).any(axis=1), []
        clear = falling & (loadings < -_CLEAR_ERRORS * errors).any(axis=1) & (self.answered >= _TELLING_ANSWERS)
        if clear.any():
            names = listed(np.array(self.bank.item_names, object)[clear], 20)
            lines.append(f"Reversed or wrongly keyed, as their scores fall when the factor rises: {names}.")
        if (unsure := falling & ~clear).any():
            answers = np.median(self.answered[unsure])
            cause = "There are too few answers" if answers < 5 * _TELLING_ANSWERS else "The errors are too large"
            lines.append(
                f"{cause} to tell the direction of {unsure.sum()} item(s) whose loadings came out negative, on about "
                f"{answers:,.0f} answers each."
            )
        return lines

    def _correlation_lines(self) -> list[str]:
        if not self.settings.get("correlated") or self.bank.n_factors == 1:
            return []
        names, matrix = self.bank.factor_names, self.bank.prior_cov
        pairs = [f"{names[a]} and {names[b]} {matrix[a, b]:+.2f}" for a, b in combinations(range(len(names)), 2)]
        return [f"Correlations: {listed(pairs, 10)}."]

    def _fit_line(self) -> str:
        if not self.has_item_fit:
            return "Item fit was not checked (--item-fit)."
        named = [f"{self.bank.item_names[item]} ({self.fit_size[item]:.2f})" for item in self.misfits]
        slight = (self.fit_p_value < MISFIT_BELOW).sum() - len(named)
        return (
            f"Item fit: {len(named)} item(s) miss their curve by {NOTABLE_SIZE} or more, with p < {MISFIT_BELOW}"
            f"{': ' if named else ''}{listed(named)}.{f' {slight} more miss it by less.' if slight else ''}"
        )

    def _dependence_lines(self) -> list[str]:
        if self.dependence is None:
            return []
        checked, found, pairs = self.dependence
        if not checked:
            return ["Dependent pairs: too few people answered any two items to tell."]
        named = [f"{pair.first} and {pair.second} ({pair.q3:+.2f})" for pair in pairs[:_PAIRS_NAMED]]
        more = f", and {found - len(named):,} more" * (found > len(named))
        return [
            f"Dependent pairs: {found:,} of {checked:,} have a Q3 that is {NOTABLE_EXCESS} or more from the model's, "
            f"beyond chance{': ' if named else ''}{', '.join(named)}{more}."
        ]

    def _coverage_lines(self) -> list[str]:
        if self.coverage is None:
            return []
        found, names = {each.factor: each for each in self.coverage}, self.bank.factor_names
        parts = [
            f"factor {name}: " * (len(names) > 1)
            + (f"{found[name]}{', SHORT' * found[name].is_short}" if name in found else "too few answers to tell")
            for name in (names if found else ())
        ]
        return [f"Coverage of scores' 95% intervals: {'; '.join(parts) or 'too few answers to tell'}."]

    def _held_out_lines(self) -> list[str]:
        if self.held_out is None:
            return []
        return [
            f"Held-out log-likelihood: {self.held_out.log_likelihood:.3f} a person, in {self.held_out.folds} folds."
        ]

    def report(self) -> dict[str, Any]:
        """The settings and each item's diagnostics, as JSON values."""
        shown = ("answered", "share_right", "fit_gap", "fit_size", "fit_p_value", "rhat", "effective_size")
        columns = {
            "item": self.bank.item_names,
            **{name: getattr(self, name) for name in shown},
            "mean": self.estimates,
            "sd": np.full(self.rhat.shape, np.nan) if self.is_quick else self.draws.std(axis=0),
        }
        correlations = {
            "mean": self.bank.prior_cov,
            "sd": None if self.correlation_draws is None else self.correlation_draws.std(axis=0),
            "rhat": self.correlation_rhat,
            "effective_size": self.correlation_effective_size,
        }
        coverage = [{**each._asdict(), "short": each.is_short} for each in self.coverage or ()]
        return plain(
            {
                **stamp("calibration"),
                **self.settings,
                "converged": self.converged,
                "parameters": self.parameters,
                "items": [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)],
                "correlations": correlations if self.settings.get("correlated") else None,
                "dependence": None if self.dependence is None else self.dependence.describe(),
                "coverage": None if self.coverage is None else coverage,
                "held_out": None if self.held_out is None else self.held_out.describe(),
                "search": [candidate._asdict() for candidate in self.search],
            }
        )
