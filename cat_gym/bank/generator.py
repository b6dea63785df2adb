"""Seeded synthetic banks."""

import numpy as np

from cat_gym.bank.item_bank import MAX_LOADING, ItemBank, check_size
from cat_gym.checks import one_of, real_number, whole_number

STRUCTURES = ("sparse", "bifactor", "one-factor")


def generate_bank(
    n_items: int = 150,
    n_factors: int | None = None,
    structure: str = "sparse",
    *,
    seed: int = 0,
    loading_range: tuple[float, float] = (0.3, 3.0),
    intercept_range: tuple[float, float] = (-1.5, 1.5),
) -> ItemBank:
    """Make a bank whose loadings have sizes evenly spaced over `loading_range`, shuffled for each factor.

    - `sparse`, the paper's design: every item loads on factor 0 and on at most two others, with random signs.
      The first rows are lower triangular with a unit diagonal.
    - `bifactor`: positive loadings on factor 0, which is the target, and on the factor of the item's group.
    - `one-factor`: positive loadings on a single factor.

    `n_factors` is 5 by default, or 1 for `one-factor`.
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
    return ItemBank(
        loadings + 0.0,  # turns −0.0 into 0.0
        rng.uniform(*intercept_range, n_items),
        groups=groups,
        name=f"{structure}-{n_items}x{n_factors}-seed{seed}",
        targets=(0,) if structure == "bifactor" else None,
    )
