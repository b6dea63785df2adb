"""Small banks of every kind of item."""

import numpy as np

from cat_gym import ItemBank

KINDS = (
    "logistic",
    "guessing",
    "four-parameter",
    "probit-guessing",
    "graded",
    "probit-graded",
    "partial-credit",
    "mixed",
)


def bank_of(kind, factors=1, items=24, slope=2.0, seed=0, **more):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.3, 1, (items, factors)) * rng.choice([slope, slope, -slope], (items, factors))
    loadings[:, 1:] *= rng.random((items, factors - 1)) < 0.6
    size = np.linalg.norm(loadings, axis=1, keepdims=True)
    steps = size * (
        rng.normal(0, 0.7, (items, 1)) + np.array([0.9, 0.3, -0.3, -0.9]) + rng.uniform(-0.25, 0.25, (items, 4))
    )
    lower, third = rng.uniform(0.1, 0.3, items), np.arange(items) % 3
    arguments = {
        "logistic": {},
        "guessing": {"lower": lower},
        "four-parameter": {"lower": lower, "upper": 1 - lower / 3},
        "probit-guessing": {"lower": lower, "link": "probit"},
        "graded": {"intercepts": steps},
        "probit-graded": {"intercepts": steps, "link": "probit"},
        "partial-credit": {"intercepts": rng.permuted(steps, axis=1), "kinds": "partial-credit"},
        "mixed": {
            "intercepts": [row[: (1, 4, 2)[place]].tolist() for row, place in zip(steps, third, strict=True)],
            "kinds": [("binary", "graded", "partial-credit")[place] for place in third],
            "lower": lower * (third == 0),
        },
    }[kind]
    return ItemBank(loadings, **{"intercepts": steps[:, 1], "link": "logit", **arguments, **more})


def some_answers(bank, rng, count, contradictory=False):
    """Items and scores: of a person from the prior, or else at random."""
    items = rng.permutation(bank.n_items)[:count]
    if contradictory:
        return items, rng.integers(bank.top_scores[items] + 1)
    coded = bank.answers_from(rng.standard_normal(bank.n_factors), rng.standard_normal(bank.n_items))
    return items, np.maximum(coded[items], 0)
