"""Seeded synthetic banks."""

from typing import Any

import numpy as np

from cat_gym.bank.item_bank import MAX_LOADING, ItemBank, check_size
from cat_gym.checks import one_of, real_number, whole_number
from cat_gym.items.parameters import KINDS, MAX_SCORE

STRUCTURES = ("sparse", "bifactor", "one-factor")
DEFAULT_CATEGORIES = 5
MAX_GUESSING = 0.6  # keeps the highest asymptote, half as much again, clear of 1


def generate_bank(
    n_items: int = 150,
    n_factors: int | None = None,
    structure: str = "sparse",
    *,
    seed: int = 0,
    loading_range: tuple[float, float] = (0.3, 3.0),
    intercept_range: tuple[float, float] = (-1.5, 1.5),
    link: str = "probit",
    kind: str = "binary",
    categories: int | None = None,
    guessing: float | None = None,
) -> ItemBank:
    """Make a bank whose loadings have sizes evenly spaced over `loading_range`, shuffled for each factor.

    :param n_items: how many items.
    :param n_factors: 5 by default, or 1 for `one-factor`.
    :param structure: `"sparse"`, the paper's design: every item loads on factor 0 and on at most two others, with
        random signs, and the first rows are lower triangular with a unit diagonal. `"bifactor"`: positive loadings on
        factor 0, which is the target, and on the factor of the item's group. `"one-factor"`: positive loadings.
    :param seed: the same seed gives the same loadings, whatever the link and kind.
    :param loading_range: the smallest and largest size of a loading.
    :param intercept_range: where intercepts are drawn, uniformly. An item with several has their mean there.
    :param link: `"probit"` or `"logit"`. Partial-credit items are always logistic.
    :param kind: `"binary"`, `"graded"`, `"partial-credit"`, or `"mixed"` for a third of each.
    :param categories: how many scores a graded or partial-credit item has; 5 by default.
    :param guessing: the mean lower asymptote of the right-or-wrong items, which spread from half of it to 1.5 times it.
    """
    one_of(structure, "structure", STRUCTURES)
    if n_factors is None:
        n_factors = 1 if structure == "one-factor" else 5
    check_size(whole_number(n_items, "n_items", 1), whole_number(n_factors, "n_factors", 1))
    if structure == "one-factor" and n_factors != 1:
        raise ValueError(f"a one-factor bank has n_factors=1, not {n_factors}")
    if structure == "bifactor" and n_factors < 2:
        raise ValueError("a bifactor bank needs n_factors of at least 2: the general factor and one group")
    if n_items < n_factors:
        raise ValueError(f"{n_items} items cannot measure {n_factors} factors: n_items must be at least n_factors")
    low, high = (real_number(size, "loading_range", allow_zero=True, high=MAX_LOADING) for size in loading_range)
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    loadings = np.column_stack([rng.permutation(np.linspace(low, high, n_items)) for _ in range(n_factors)])
    groups = None
    if structure == "sparse":
        loadings *= rng.choice([-1.0, 1.0], loadings.shape)
        ranks = rng.random((n_items, n_factors - 1)).argsort(axis=1)
        loadings[:, 1:] *= ranks < rng.integers(1, 3, (n_items, 1))
        for row in range(n_factors):
            loadings[row, row:] = 0.0
            loadings[row, 1 + np.flatnonzero(loadings[row, 1:])[1:]] = 0.0
            loadings[row, row] = 1.0
    elif structure == "bifactor":
        group_of = np.arange(n_items) * (n_factors - 1) // n_items
        loadings[:, 1:] *= group_of[:, None] == np.arange(n_factors - 1)
        groups = [f"group{group + 1}" for group in group_of]
    models = _item_models(rng, loadings, rng.uniform(*intercept_range, n_items), kind, categories, guessing)
    features = [link] * (link != "probit") + [kind] * (kind != "binary") + ["guessing"] * bool(guessing)
    return ItemBank(
        loadings + 0.0,  # turns −0.0 into 0.0
        **models,
        link=link,
        groups=groups,
        name="-".join([f"{structure}-{n_items}x{n_factors}", *map(str, features), f"seed{seed}"]),
        targets=(0,) if structure == "bifactor" else None,
    )


def _item_models(
    rng: np.random.Generator,
    loadings: np.ndarray,
    centres: np.ndarray,
    kind: str,
    categories: int | None,
    guessing: float | None,
) -> dict[str, Any]:
    """`ItemBank`'s kinds, intercepts and lower asymptotes."""
    one_of(kind, "kind", (*KINDS, "mixed"))
    if kind == "binary" and categories not in (None, 2):
        raise ValueError("categories needs a kind that has them: graded, partial-credit or mixed")
    if guessing and kind not in ("binary", "mixed"):
        raise ValueError(f"only right-or-wrong items have guessing, so it needs kind binary or mixed, not {kind}")
    top = whole_number(DEFAULT_CATEGORIES if categories is None else categories, "categories", 2, MAX_SCORE + 1) - 1
    mean_lower = real_number(0 if guessing is None else guessing, "guessing", allow_zero=True, high=MAX_GUESSING)
    kinds = rng.permutation(np.resize(KINDS, len(centres))) if kind == "mixed" else np.full(len(centres), kind)
    binary = kinds == "binary"

    # The steps span about two standard deviations of the item's latent response, so that every score is used.
    spread = np.sqrt(1 + (loadings**2).sum(axis=1, keepdims=True))
    steps = np.cumsum(rng.uniform(0.6, 1.4, (len(centres), top)), axis=1) * spread * 2.4 / top
    intercepts = centres[:, None] - (steps - steps.mean(axis=1, keepdims=True))
    intercepts[binary] = np.nan
    intercepts[binary, 0] = centres[binary]
    lower = np.zeros(len(centres))
    lower[binary] = mean_lower * (0.5 + (rng.permutation(binary.sum()) + 0.5) / max(binary.sum(), 1))
    return {"kinds": kinds.tolist(), "intercepts": intercepts, "lower": lower}
