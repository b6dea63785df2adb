"""A fitted bank and the evidence on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.checks import listed, whole_number
from cat_gym.io.storage import plain, stamp
from cat_gym.scores import central_levels

MOST_RHAT, LEAST_EFFECTIVE_SIZE, MISFIT_BELOW = 1.05, 100, 0.01


def is_converged(rhat: np.ndarray, effective_size: np.ndarray) -> bool:
    return bool(np.nanmax(rhat) <= MOST_RHAT and np.nanmin(effective_size) >= LEAST_EFFECTIVE_SIZE)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Arrays by item. In `draws`, `rhat` and `effective_size` the last axis is the loadings, then the intercept."""

    bank: ItemBank  # the posterior means
    draws: np.ndarray  # (chains × samples, items, factors + 1)
    rhat: np.ndarray  # NaN where a loading is fixed at zero
    effective_size: np.ndarray
    answered: np.ndarray
    share_right: np.ndarray
    fit_gap: np.ndarray  # root mean square gap between observed and predicted shares right, by rest score
    fit_p_value: np.ndarray
    settings: dict[str, Any]

    @property
    def converged(self) -> bool:
        return is_converged(self.rhat, self.effective_size)

    def interval(self, level: float = 0.95) -> np.ndarray:
        """(2, items, factors + 1): the lower and upper ends of each parameter's central interval."""
        return np.quantile(self.draws, central_levels(level), axis=0)

    def bank_with_draws(self, count: int = 500) -> ItemBank:
        """The bank carrying `count` evenly spaced draws, or all if there are fewer, for fully Bayesian testing."""
        count = min(whole_number(count, "the number of draws", 1), len(self.draws))
        kept = self.draws[np.linspace(0, len(self.draws) - 1, count).astype(int)]
        return self.bank.replace(loading_draws=kept[..., :-1], intercept_draws=kept[..., -1])

    def summary(self) -> str:
        misfits = np.array(self.bank.item_names, object)[self.fit_p_value < MISFIT_BELOW]
        return (
            f"{self.settings['structure'].capitalize()} fit of {self.bank.n_items} items and {self.bank.n_factors} "
            f"factor(s) to {self.settings['people']:,} people.\n"
            f"{'Converged' if self.converged else 'NOT converged'}: largest R-hat {np.nanmax(self.rhat):.3f}, smallest "
            f"effective size {np.nanmin(self.effective_size):.0f} of {len(self.draws):,} draws.\n"
            f"Item fit: {len(misfits)} item(s) with p < {MISFIT_BELOW}{': ' if len(misfits) else ''}{listed(misfits)}."
        )

    def report(self) -> dict[str, Any]:
        """The settings and each item's diagnostics, as JSON values."""
        columns = {
            "item": self.bank.item_names,
            **{name: getattr(self, name) for name in ("answered", "share_right", "fit_gap", "fit_p_value", "rhat")},
            "effective_size": self.effective_size,
            "mean": self.draws.mean(axis=0),
            "sd": self.draws.std(axis=0),
        }
        items = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
        parameters = [*(f"loading_{name}" for name in self.bank.factor_names), "intercept"]
        return plain(
            {
                **stamp("calibration"),
                **self.settings,
                "converged": self.converged,
                "parameters": parameters,
                "items": items,
            }
        )
