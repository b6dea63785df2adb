"""Fit five correlated scales of graded items, and find how many items each agent needs for people held out.

`python personality.py` runs on a small stand-in, simulated from the built-in bank. With the real ratings, scored 1 to
6, and their key (scale, item, sign), `python personality.py spi.csv spi-keys.csv 3000` makes that bank again.
"""

import sys

import numpy as np
import pandas as pd

import cat_gym
from cat_gym.agents import load_agent
from cat_gym.baselines import make_baseline

SHIPPED = cat_gym.load_bank("spi-big5")
RULES = ["target-variance", "min-variance", "a-optimal", "mi", "max-info", "random"]


def fit_scales(scores, key, **fitting):
    """One factor a scale. Reversed items need no recoding: they get negative loadings."""
    fit = cat_gym.calibrate(scores, groups=key["scale"].to_dict(), correlated=True, **fitting)
    print(fit.summary())
    # Answers cannot tell a trait from its opposite, so the key says which end is high.
    signs = np.sign(key["sign"][list(fit.bank.item_names)].to_numpy() @ fit.bank.loadings)
    return fit.bank.replace(loadings=fit.bank.loadings * signs, prior_cov=fit.bank.prior_cov * np.outer(signs, signs))


def items_needed(bank, scores, rules):
    task = cat_gym.Task(bank, threshold=SHIPPED.threshold, max_items=bank.n_items, responses=scores.to_numpy())
    agents = {name: make_baseline(name, task, seed=0) for name in rules}
    agents["pretrained"] = load_agent("pretrained", task)
    return cat_gym.compare(agents, task, examinees=len(scores), curve_examinees=0)


def stand_in(people):
    rng = np.random.default_rng(0)
    traits = rng.multivariate_normal(SHIPPED.prior_mean, SHIPPED.prior_cov, people)
    scores = (SHIPPED.chances(traits).cumsum(axis=2) < rng.random((people, SHIPPED.n_items, 1))).sum(axis=2)
    key = pd.DataFrame({"scale": SHIPPED.groups, "sign": np.sign(SHIPPED.loadings.sum(axis=1))}, SHIPPED.item_names)
    return pd.DataFrame(scores, columns=SHIPPED.item_names), key


if __name__ == "__main__":
    if len(sys.argv) == 4:
        key = pd.read_csv(sys.argv[2], index_col="item").query("scale in @SHIPPED.factor_names")
        scores, known, rules, fitting = pd.read_csv(sys.argv[1])[key.index] - 1, int(sys.argv[3]), RULES, {}
    elif len(sys.argv) == 1:
        (scores, key), known, rules, fitting = stand_in(606), 600, ["target-variance", "random"], {"quick": True}
    else:
        sys.exit(__doc__)
    bank = fit_scales(scores[:known], key, **fitting)
    print(f"Largest difference from the built-in loadings: {np.abs(bank.loadings - SHIPPED.loadings).max():.3f}")
    print(items_needed(bank, scores[known:], rules).table())
