"""The calibrated items of a test, and the prior over the traits that they measure."""

import hashlib
import numbers
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cat_gym.checks import covariance, finite_array, listed

MAX_ITEMS = 20_000
MAX_FACTORS = 20
MAX_DRAWS = 5_000
MAX_LOADING = 100.0
MAX_INTERCEPT = 1_000.0
DEFAULT_THRESHOLD = 0.16


class ItemBank:
    """Probit items: P(right | θ) = Φ(loadings[j] · θ + intercepts[j]), the paper's B and D.

    :param loadings: (items, factors).
    :param intercepts: (items,).
    :param item_names: unique names; `item1`, `item2`, … by default.
    :param factor_names: unique names; `1`, `2`, … by default.
    :param prior_mean: (factors,), zero by default.
    :param prior_cov: (factors, factors), the identity by default.
    :param groups: each item's content group, for content limits.
    :param texts: each item's wording, for live tests.
    :param loading_draws: (draws, items, factors) from calibration. The posterior then averages over them.
    :param intercept_draws: (draws, items), given together with `loading_draws`.
    :param name: shown in reports.
    :param targets: the factors that a test measures unless told otherwise; all by default.
    :param threshold: the variance at which a test stops unless told otherwise.
    """

    def __init__(
        self,
        loadings: ArrayLike,
        intercepts: ArrayLike,
        *,
        item_names: Sequence[str] | None = None,
        factor_names: Sequence[str] | None = None,
        prior_mean: ArrayLike | None = None,
        prior_cov: ArrayLike | None = None,
        groups: Sequence[str] | None = None,
        texts: Sequence[str] | None = None,
        loading_draws: ArrayLike | None = None,
        intercept_draws: ArrayLike | None = None,
        name: str = "custom",
        targets: Sequence[int | str] | None = None,
        threshold: float = DEFAULT_THRESHOLD,
    ) -> None:
        self.loadings = finite_array(loadings, "loadings", (None, None), MAX_LOADING)
        self.n_items, self.n_factors = items, factors = self.loadings.shape
        check_size(items, factors)
        self.intercepts = finite_array(intercepts, "intercepts", (items,), MAX_INTERCEPT)
        if item_names is None:
            item_names = [f"item{number + 1}" for number in range(items)]
        if factor_names is None:
            factor_names = [str(number + 1) for number in range(factors)]
        self.item_names = _unique(item_names, "item_names", items)
        self.factor_names = _unique(factor_names, "factor_names", factors)
        mean = np.zeros(factors) if prior_mean is None else prior_mean
        self.prior_mean = finite_array(mean, "prior_mean", (factors,), MAX_INTERCEPT)
        self.prior_cov = covariance(np.eye(factors) if prior_cov is None else prior_cov, "prior_cov", factors)
        self.groups = None if groups is None else _labels(groups, "groups", items)
        self.texts = None if texts is None else _labels(texts, "texts", items)
        self.loading_draws: np.ndarray | None = None
        self.intercept_draws: np.ndarray | None = None
        self.n_draws = 0
        if (loading_draws is None) != (intercept_draws is None):
            raise ValueError("loading_draws and intercept_draws must be given together")
        if loading_draws is not None:
            self.loading_draws = finite_array(loading_draws, "loading_draws", (None, items, factors), MAX_LOADING)
            self.n_draws = len(self.loading_draws)
            if not 1 <= self.n_draws <= MAX_DRAWS:
                raise ValueError(f"a bank carries from 1 to {MAX_DRAWS:,} draws, not {self.n_draws:,}")
            shape = (self.n_draws, items)
            self.intercept_draws = finite_array(intercept_draws, "intercept_draws", shape, MAX_INTERCEPT)
        self.name = name
        self.targets = tuple(range(factors)) if targets is None else self.factor_indices(targets)
        self.threshold = threshold

    def __repr__(self) -> str:
        draws = f", {self.n_draws} draws" if self.n_draws else ""
        return f"ItemBank({self.name!r}, {self.n_items} items, {self.n_factors} factors{draws})"

    def replace(self, **changes: Any) -> "ItemBank":
        """A copy with some of the constructor's arguments changed."""
        return ItemBank(**{**self.arguments(), **changes})

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments that make this bank."""
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def without_draws(self) -> "ItemBank":
        """The same bank with its point estimates taken as known."""
        return self.replace(loading_draws=None, intercept_draws=None)

    def parameter_sets(self) -> tuple[np.ndarray, np.ndarray]:
        """Loadings (sets, items, factors) and intercepts (sets, items): the draws, or else the one estimate."""
        if self.loading_draws is None or self.intercept_draws is None:
            return self.loadings[None], self.intercepts[None]
        return self.loading_draws, self.intercept_draws

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the point estimates and the prior, to six decimals. Names and draws play no part."""
        digest = hashlib.sha256(f"{self.n_items}x{self.n_factors}".encode())
        for array in (self.loadings, self.intercepts, self.prior_mean, self.prior_cov):
            digest.update(np.rint(array * 1e6).astype("<i8").tobytes())
        return digest.hexdigest()[:16]

    def factor_indices(self, targets: Any) -> tuple[int, ...]:
        """Positions of target factors given by 0-based number or by name."""
        many = [targets] if isinstance(targets, str | numbers.Number) else list(targets)
        if digits := [target for target in many if isinstance(target, str) and target.isdecimal()]:
            # `loading_1` is factor 0, so "1" could mean either of two factors.
            raise ValueError(f"target {digits[0]!r} is ambiguous as text: give the factor's 0-based number as an int")
        indices = tuple(_position(target, self.factor_names, "target", "factors") for target in many)
        if not indices or len(set(indices)) < len(indices):
            raise ValueError(f"targets must name at least one factor, and none twice, not {targets!r}")
        return indices

    def factor_label(self, factor: int) -> str:
        """A factor's 0-based number, and its name if it has one of its own."""
        name = self.factor_names[factor]
        return str(factor) if name == str(factor + 1) else f"{factor} ({name})"

    def item_index(self, item: int | str) -> int:
        """Position of an item given by 0-based number or by name."""
        return _position(item, self.item_names, "item", "items")


_ARGUMENTS = (
    *("loadings", "intercepts", "item_names", "factor_names", "prior_mean", "prior_cov", "groups", "texts"),
    *("loading_draws", "intercept_draws", "name", "targets", "threshold"),
)


def check_size(items: int, factors: int) -> None:
    if not 1 <= items <= MAX_ITEMS:
        raise ValueError(f"a bank has from 1 to {MAX_ITEMS:,} items (rows of loadings), not {items:,}")
    if not 1 <= factors <= MAX_FACTORS:
        raise ValueError(f"a bank has from 1 to {MAX_FACTORS} factors (columns of loadings), not {factors:,}")


def _position(key: Any, names: tuple[str, ...], what: str, plural: str) -> int:
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, numbers.Integral) and not isinstance(key, bool) and 0 <= int(key) < len(names):
        return int(key)
    raise ValueError(f"unknown {what} {key!r}: the bank's {plural} are 0 to {len(names) - 1}, named {listed(names)}")


def _labels(values: Sequence[str], name: str, count: int) -> tuple[str, ...]:
    if isinstance(values, str) or len(values) != count:
        raise ValueError(f"{name} must be a list of {count} texts")
    return tuple(str(value) for value in values)


def _unique(values: Sequence[str], name: str, count: int) -> tuple[str, ...]:
    labels = _labels(values, name, count)
    if repeated := [label for label, times in Counter(labels).items() if times > 1]:
        raise ValueError(f"{name} must be unique, but these are repeated: {listed(repeated)}")
    return labels
