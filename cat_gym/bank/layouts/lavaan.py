"""lavaan's standardised solution for binary and ordinal indicators."""

from collections import Counter
from typing import Any

import numpy as np

from cat_gym.bank.item_bank import check_size
from cat_gym.io.tables import Table
from cat_gym.items.parameters import MAX_SCORE


def _parameters(table: Table) -> dict[str, dict[tuple[str, str], float]]:
    """Each operator's estimates, by left and right side."""
    left, operator, right = (table.find(name) for name in ("lhs", "op", "rhs"))
    estimate = table.find("est.std", "est_std", "std.all")
    if left is None or operator is None or right is None or estimate is None:
        raise ValueError(f"{table.source} needs lavaan's lhs, op, rhs and est.std: save standardizedSolution(fit)")
    if (group := table.find("group")) is not None and len(set(table.columns[group].cells()) - {"0"}) > 1:
        raise ValueError(f"{table.source} holds several groups; keep the rows of one")
    operators = table.columns[operator].cells()
    sides = zip(table.columns[left].cells(), table.columns[right].cells(), strict=True)
    parameters: dict[str, dict[tuple[str, str], float]] = {name: {} for name in ("=~", "~~", "|", "~1")}
    for row, (name, pair, value) in enumerate(zip(operators, sides, table.numbers(estimate, True), strict=True)):
        if name in ("~*~", ":=", "==", "<", ">"):  # scales, definitions and constraints change nothing here
            continue
        if name not in parameters:
            raise table.fault(row, operator, "is not part of a plain factor model (=~, ~~, | and ~1)")
        if np.isnan(value):
            raise table.fault(row, estimate, "is not a number")
        if pair in parameters[name]:
            raise table.fault(row, right, "repeats an earlier row")
        parameters[name][pair] = value
    return parameters


def read_lavaan(table: Table) -> dict[str, Any]:
    """`ItemBank` arguments: with s = √(1 − λ′Φλ), the loadings are λ / s and the intercepts are −τ / s."""
    parameters = _parameters(table)
    factors = {name: place for place, name in enumerate(dict.fromkeys(factor for factor, _ in parameters["=~"]))}
    items = {name: place for place, name in enumerate(dict.fromkeys(item for _, item in parameters["=~"]))}
    check_size(len(items), len(factors))
    thresholds = parameters["|"]
    table.refuse_items([name for name in items if name in factors], "higher-order models are not supported")
    tops = Counter(item for item, _ in thresholds)
    gaps = [item for item, top in tops.items() if any((item, f"t{step + 1}") not in thresholds for step in range(top))]
    table.refuse_items(gaps, "these items' thresholds are not t1, t2, … without a gap")
    table.refuse_items(
        [item for item, top in tops.items() if top > MAX_SCORE], f"these have over {MAX_SCORE} thresholds"
    )
    no_threshold = [name for name in items if (name, "t1") not in thresholds]
    table.refuse_items(no_threshold, "these items have no threshold row; fit them with ordered=TRUE")
    table.refuse_items([item for item, _ in thresholds if item not in items], "these items load on no factor")
    linked = [f"{a} ~~ {b}" for (a, b), value in parameters["~~"].items() if a != b and value and {a, b} - set(factors)]
    table.refuse_items(linked, "items must be independent given the factors, but these residuals covary")

    standardised, cov = np.zeros((len(items), len(factors))), np.eye(len(factors))
    for (factor, item), value in parameters["=~"].items():
        standardised[items[item], factors[factor]] = value
    for (a, b), value in parameters["~~"].items():
        if a in factors and b in factors:
            cov[factors[a], factors[b]] = cov[factors[b], factors[a]] = value
    residual = 1 - ((standardised @ cov) * standardised).sum(axis=1)
    heywood = [name for name, place in items.items() if residual[place] <= 0]
    table.refuse_items(heywood, "the factors explain all the variance of these items, or more")
    cuts = [[thresholds.get((name, f"t{step + 1}"), np.nan) for step in range(max(tops.values()))] for name in items]
    levels = np.array([[parameters["~1"].get((name, ""), 0.0)] for name in items]) - cuts
    return {
        "loadings": standardised / np.sqrt(residual)[:, None],
        "intercepts": levels / np.sqrt(residual)[:, None],
        "item_names": list(items),
        "factor_names": list(factors),
        "prior_mean": [parameters["~1"].get((name, ""), 0.0) for name in factors],
        "prior_cov": cov,
    }
