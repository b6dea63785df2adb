"""The calibrated items of a test, and the prior over the traits that they measure."""

import hashlib
import numbers
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cat_gym.checks import covariance, finite_array, listed, one_of
from cat_gym.frozen import Frozen
from cat_gym.items import parameters
from cat_gym.items.exact import draw_answers, fisher_weights, score_chances
from cat_gym.items.parameters import KINDS, LINKS, MAX_INTERCEPT, ItemModels
from cat_gym.items.probit import simulate_answers

MAX_ITEMS = 20_000
MAX_FACTORS = 20
MAX_DRAWS = 5_000
MAX_LOADING = 100.0
DEFAULT_THRESHOLD = 0.16


class ItemBank(Frozen):
    """Calibrated items. By default P(right | θ) = Φ(loadings[j] · θ + intercepts[j]), the paper's B and D.

    :param loadings: (items, factors), on the probit scale whatever the link: a logistic slope over 1.702.
    :param intercepts: (items,). An item scored 0 … m has m of them: give a list for each item, or pad with NaN.
    :param link: the curve of right-or-wrong and graded items: `"probit"` (Φ) or `"logit"` (the logistic of 1.702 x).
    :param kinds: `"binary"`, `"graded"` or `"partial-credit"`, for all items or for each. By default an item with
        several intercepts is graded.
    :param lower: each item's lower asymptote (guessing), or one for all; 0 by default.
    :param upper: each item's upper asymptote, or one for all; 1 by default.
    :param item_names: unique names; `item1`, `item2`, … by default.
    :param factor_names: unique names; `1`, `2`, … by default.
    :param prior_mean: (factors,), zero by default.
    :param prior_cov: (factors, factors), the identity by default.
    :param groups: each item's content group, for content limits.
    :param texts: each item's wording, for live tests.
    :param choices: for each item, the texts that a person chooses among. Without a key they are its scores, from 0 up.
    :param keys: for each item, what answers are marked by: the right choice's letter, number or text (`"A|C"` for
        either); the answer to type, if there are no choices; `"reverse"`, or each choice's score (`"0|2|1"`); or `""`.
    :param passage_texts: for each item, the text to read before it. One item's serves the rest of its passage.
    :param loading_draws: (draws, items, factors) from calibration. The posterior then averages over them.
    :param intercept_draws: (draws, *intercepts.shape), given together with `loading_draws`.
    :param lower_draws: (draws, items), where the lower asymptotes were drawn too.
    :param name: shown in reports.
    :param targets: the factors that a test measures unless told otherwise; all by default.
    :param threshold: the variance at which a test stops unless told otherwise.
    """

    # Banks that were pickled before these existed have none.
    choices: tuple[tuple[str, ...], ...] | None = None
    keys: tuple[str, ...] | None = None
    passage_texts: tuple[str, ...] | None = None

    def __init__(
        self,
        loadings: ArrayLike,
        intercepts: ArrayLike,
        *,
        link: str = "probit",
        kinds: str | Sequence[str] | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        item_names: Sequence[str] | None = None,
        factor_names: Sequence[str] | None = None,
        prior_mean: ArrayLike | None = None,
        prior_cov: ArrayLike | None = None,
        groups: Sequence[str] | None = None,
        texts: Sequence[str] | None = None,
        choices: Sequence[Sequence[str]] | None = None,
        keys: Sequence[str | int | None] | None = None,
        passage_texts: Sequence[str | None] | None = None,
        loading_draws: ArrayLike | None = None,
        intercept_draws: ArrayLike | None = None,
        lower_draws: ArrayLike | None = None,
        name: str = "custom",
        targets: Sequence[int | str] | None = None,
        threshold: float = DEFAULT_THRESHOLD,
    ) -> None:
        self.loadings = finite_array(loadings, "loadings", (None, None), MAX_LOADING)
        self.n_items, self.n_factors = items, factors = self.loadings.shape
        check_size(items, factors)
        self.intercepts = parameters.checked_intercepts(intercepts, "intercepts", (items,))
        self.top_scores = np.isfinite(self.intercepts.reshape(items, -1)).sum(axis=1)
        self.link = one_of(link, "link", LINKS)
        self.kinds = parameters.checked_kinds(kinds, self.top_scores, link)
        if set(self.kinds) == {"partial-credit"}:  # no item uses the link, so it must not tell two banks apart
            self.link, self.kinds = "logit", parameters.checked_kinds(kinds, self.top_scores, "logit")
        self.lower, self.upper = _asymptotes(lower, "lower", items, 0.0), _asymptotes(upper, "upper", items, 1.0)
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
        self.choices = _choices(choices, items)
        self.keys = _keys(keys, self.choices or [()] * items, self.top_scores)
        self.passage_texts = _unless_blank(passage_texts, "passage_texts", items)
        self.loading_draws: np.ndarray | None = None
        self.intercept_draws: np.ndarray | None = None
        self.lower_draws: np.ndarray | None = None
        self.n_draws = 0
        if (loading_draws is None) != (intercept_draws is None):
            raise ValueError("loading_draws and intercept_draws must be given together")
        if loading_draws is not None:
            self.loading_draws = finite_array(loading_draws, "loading_draws", (None, items, factors), MAX_LOADING)
            self.n_draws = len(self.loading_draws)
            if not 1 <= self.n_draws <= MAX_DRAWS:
                raise ValueError(f"a bank carries from 1 to {MAX_DRAWS:,} draws, not {self.n_draws:,}")
            shape = (self.n_draws, items)
            self.intercept_draws = parameters.checked_intercepts(intercept_draws, "intercept_draws", shape)
            self.lower_draws = None if lower_draws is None else finite_array(lower_draws, "lower_draws", shape)
            parameters.check_models(self.models, self.item_names)
        elif lower_draws is not None:
            raise ValueError("lower_draws needs loading_draws and intercept_draws")
        parameters.check_models(self.point_models, self.item_names)
        self.name = name
        self.targets = tuple(range(factors)) if targets is None else self.factor_indices(targets)
        self.threshold = threshold

    def __repr__(self) -> str:
        draws = f", {self.n_draws} draws" if self.n_draws else ""
        return f"ItemBank({self.name!r}, {self.n_items} items, {self.n_factors} factors{draws})"

    def replace(self, **changes: Any) -> "ItemBank":
        """A copy with some of the constructor's arguments changed.

        :param changes: arguments of `ItemBank`.
        """
        return ItemBank(**{**self.arguments(), **changes})

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments that make this bank."""
        names = [*_ARGUMENTS, *(name for name in _FOR_LIVE_TESTS if getattr(self, name))]
        return {**{name: getattr(self, name) for name in names}, **self._beyond_probit()}

    @property
    def format_version(self) -> int:
        """The oldest version of the bank format that can hold this bank."""
        return 1 if set(self.arguments()) == set(_ARGUMENTS) and self.is_probit else 2

    def _beyond_probit(self) -> dict[str, Any]:
        """The arguments that describe the item models, where they are not the defaults."""
        is_set = {
            "link": self.link != "probit",
            "kinds": "partial-credit" in self.kinds,
            "lower": self.lower.any(),
            "upper": (self.upper < 1).any(),
            "lower_draws": self.lower_draws is not None,
        }
        return {name: getattr(self, name) for name, differs in is_set.items() if differs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "link" not in state:  # pickled when every item was probit
            state = vars(ItemBank(**{name: state[name] for name in _ARGUMENTS}))
        vars(self).update(state)

    def without_draws(self) -> "ItemBank":
        """The same bank with its point estimates taken as known."""
        return self.replace(loading_draws=None, intercept_draws=None, lower_draws=None)

    @cached_property
    def is_two_parameter(self) -> bool:
        """Whether every item is right or wrong, with no guessing and no upper asymptote."""
        return set(self.kinds) == {"binary"} and set(self._beyond_probit()) <= {"link"}

    @cached_property
    def is_probit(self) -> bool:
        """Whether the items are the paper's: two-parameter, with the curve Φ."""
        return self.is_two_parameter and self.link == "probit"

    def nearest_probit(self) -> "ItemBank":
        """A two-parameter bank with Φ for its curve, which moves no chance by more than 0.01."""
        if not self.is_two_parameter:
            has_asymptotes = (self.models.lower > 0).any(axis=0) | (self.upper < 1)
            others = np.flatnonzero(has_asymptotes | (np.array(self.kinds) != "binary"))
            raise ValueError(
                "the unified skew-normal posterior needs two-parameter items, but these have guessing, an upper "
                f"asymptote or several categories: {listed(self.item_names[item] for item in others)}"
            )
        return self if self.is_probit else self.replace(link="probit")

    def as_stored(self, fingerprint: str) -> "ItemBank":
        """This bank; or its nearest probit one, if a stored file was made with that.

        :param fingerprint: the one that the file records.
        """
        converted = self.nearest_probit() if self.is_two_parameter else self
        return converted if converted.fingerprint == fingerprint else self

    def chances(self, traits: ArrayLike) -> np.ndarray:
        """(people, items, scores): the chance of each score.

        :param traits: (people, factors).
        """
        return score_chances(self.point_models, self._checked_traits(traits), 0)

    def information(self, traits: ArrayLike) -> np.ndarray:
        """(people, items, factors): each item's Fisher information about each factor.

        :param traits: (people, factors).
        """
        return fisher_weights(self.point_models, self._checked_traits(traits), 0)[:, :, None] * self.loadings**2

    def _checked_traits(self, traits: ArrayLike) -> np.ndarray:
        return finite_array(traits, "traits", (None, self.n_factors)).copy()

    def answers_from(self, traits: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Simulated answers, coded as an observation's `responses`.

        :param traits: (…, factors).
        :param noise: (…, items) standard normal numbers, which decide each answer.
        """
        if self.is_probit:
            return simulate_answers(self.loadings, self.intercepts, traits, noise)
        return draw_answers(self.point_models, np.array(traits, ndmin=2), np.atleast_2d(noise)).reshape(noise.shape)

    @cached_property
    def models(self) -> ItemModels:
        """The items as kernels read them: under each draw, or else under the one estimate."""
        if not self.n_draws:
            return self.point_models
        return self._models(*self.parameter_sets(), self.lower if self.lower_draws is None else self.lower_draws)

    @cached_property
    def point_models(self) -> ItemModels:
        """The items as kernels read them, under the point estimates."""
        return self._models(self.loadings[None], self.intercepts[None], self.lower)

    def _models(self, loadings: np.ndarray, intercepts: np.ndarray, lower: np.ndarray) -> ItemModels:
        shape, kinds = loadings.shape[:2], np.array([KINDS.index(kind) for kind in self.kinds])
        arrays = (loadings, intercepts.reshape(*shape, -1), np.broadcast_to(lower, shape), self.upper)
        loadings, intercepts, lower, upper = (np.array(array, order="C") for array in arrays)  # kernels want one type
        return ItemModels(loadings, intercepts, lower, upper, kinds, self.top_scores, self.link == "logit")

    def parameter_sets(self) -> tuple[np.ndarray, np.ndarray]:
        """Loadings (sets, items, factors) and intercepts (sets, items, …): the draws, or else the one estimate."""
        if self.loading_draws is None or self.intercept_draws is None:
            return self.loadings[None], self.intercepts[None]
        return self.loading_draws, self.intercept_draws

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the point estimates and the prior, to six decimals. Names and draws play no part."""
        digest = hashlib.sha256(f"{self.n_items}x{self.n_factors}".encode())
        parts = [self.loadings, np.nan_to_num(self.intercepts, nan=2 * MAX_INTERCEPT), self.prior_mean, self.prior_cov]
        for name, value in self._beyond_probit().items():
            if name in ("lower", "upper"):
                parts.append(value)
            if name != "lower_draws":
                digest.update(repr(value if name in ("link", "kinds") else name).encode())
        for array in parts:
            digest.update(np.rint(array * 1e6).astype("<i8").tobytes())
        return digest.hexdigest()[:16]

    def factor_indices(self, targets: Any) -> tuple[int, ...]:
        """The positions of some factors.

        :param targets: one factor or several, by 0-based number or by name.
        """
        many = [targets] if isinstance(targets, str | numbers.Number) else list(targets)
        if digits := [target for target in many if isinstance(target, str) and target.isdecimal()]:
            # `loading_1` is factor 0, so "1" could mean either of two factors.
            raise ValueError(f"target {digits[0]!r} is ambiguous as text: give the factor's 0-based number as an int")
        indices = tuple(_position(target, self.factor_names, "target", "factors") for target in many)
        if not indices or len(set(indices)) < len(indices):
            raise ValueError(f"targets must name at least one factor, and none twice, not {targets!r}")
        return indices

    def factor_label(self, factor: int) -> str:
        """A factor's 0-based number, and its name if it has one of its own.

        :param factor: its number.
        """
        name = self.factor_names[factor]
        return str(factor) if name == str(factor + 1) else f"{factor} ({name})"

    def item_index(self, item: int | str) -> int:
        """The position of an item.

        :param item: its 0-based number or its name.
        """
        return _position(item, self.item_names, "item", "items")


_ARGUMENTS = (
    *("loadings", "intercepts", "item_names", "factor_names", "prior_mean", "prior_cov", "groups", "texts"),
    *("loading_draws", "intercept_draws", "name", "targets", "threshold"),
)
_FOR_LIVE_TESTS = ("choices", "keys", "passage_texts")


def check_size(items: int, factors: int) -> None:
    if not 1 <= items <= MAX_ITEMS:
        raise ValueError(f"a bank has from 1 to {MAX_ITEMS:,} items (rows of loadings), not {items:,}")
    if not 1 <= factors <= MAX_FACTORS:
        raise ValueError(f"a bank has from 1 to {MAX_FACTORS} factors (columns of loadings), not {factors:,}")


def _asymptotes(value: Any, name: str, items: int, default: float) -> np.ndarray:
    value = default if value is None else value
    return finite_array(np.full(items, value) if np.ndim(value) == 0 else value, name, (items,))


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


def _unless_blank(values: Sequence[Any] | None, name: str, count: int) -> tuple[str, ...] | None:
    if values is None:
        return None
    labels = _labels(values, name, count)
    labels = tuple("" if _is_blank(value) else label for value, label in zip(values, labels, strict=True))
    return labels if any(labels) else None


def _keys(values: Any, choices: Sequence[Sequence[str]], top_scores: np.ndarray) -> tuple[str, ...] | None:
    """R writes NA for a blank, which it is wherever it cannot be the answer."""
    keys = list(_unless_blank(values, "keys", len(choices)) or ())
    for item, key in enumerate(keys):
        if key == "NA" and (top_scores[item] > 1 or (choices[item] and key not in choices[item])):
            keys[item] = ""
    return tuple(keys) if any(keys) else None


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float) and np.isnan(value))


def _choices(rows: Any, count: int) -> tuple[tuple[str, ...], ...] | None:
    if rows is None:
        return None
    if len(rows) != count or not all(_is_blank(row) or isinstance(row, list | tuple | np.ndarray) for row in rows):
        raise ValueError(f"choices must be {count} lists of texts, one for each item")
    choices = tuple(() if _is_blank(row) else tuple(map(str, row)) for row in rows)
    return choices if any(choices) else None


def _unique(values: Sequence[str], name: str, count: int) -> tuple[str, ...]:
    labels = _labels(values, name, count)
    if repeated := [label for label, times in Counter(labels).items() if times > 1]:
        raise ValueError(f"{name} must be unique, but these are repeated: {listed(repeated)}")
    return labels
