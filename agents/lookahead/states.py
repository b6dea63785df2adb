"""A state's features, and its best few items."""

import math

import numpy as np

from cat_gym.agents.lookahead.columns import (
    BEST_GAIN_BY_RANK,
    BY_RULE,
    CANDIDATES,
    EXCESS_AFTER_PLAN,
    EXCESS_BY_RANK,
    ITEMS_ALLOWED,
    ITEMS_GIVEN,
    LAST_BY_RULE_SCORE,
    LAST_FALL_IN_PLAN,
    LATE_MERIT,
    LOG_PLAN_LENGTH,
    MEAN_VARIANCE,
    OTHER_FACTORS,
    PLAN_LENGTH,
    PLAN_PRIORITY,
    RANKED,
    RULE_MERIT,
    RUNNER_UP_SCORE,
    TARGET_COUNT,
    TOTAL_EXCESS,
    UNMET_TARGETS,
)
from cat_gym.agents.lookahead.plan import plan_test
from cat_gym.features.priority import gain_weight
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO

_NO_TARGET = -2.0  # the excess of a rank that the task lacks: far below the threshold
_MANY_ITEMS = 400  # more items than this make no difference to the plan


@compiled
def ranked_targets(cov: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The targets, largest variance first."""
    order = targets.copy()
    for end in range(1, len(order)):
        for place in range(end, 0, -1):
            if cov[order[place], order[place]] > cov[order[place - 1], order[place - 1]]:
                order[place], order[place - 1] = order[place - 1], order[place]
    return order


@compiled
def describe_states(
    columns: np.ndarray,
    is_probit: bool,
    targets: np.ndarray,
    threshold: float,
    masks: np.ndarray,
    gains: np.ndarray,
    covs: np.ndarray,
    means: np.ndarray,
    responses: np.ndarray,
    features: np.ndarray,
    candidates: np.ndarray,
    merits: np.ndarray,
) -> None:
    """Fill the last three arrays, which are those of `States`. The numbers here only bring each feature near 1."""
    items = masks.shape[1]
    late, priority, rule = np.empty(items, np.float32), np.empty(items, np.float32), np.empty(items, np.float32)
    for person in range(len(masks)):
        cov, gain, row = covs[person], gains[person], features[person]
        open_items = masks[person].copy()
        length, left, fall = plan_test(
            columns, is_probit, means[person], cov, gain, open_items, targets, threshold, late, priority
        )
        # The targets, and the rule's score of every item.
        order = ranked_targets(cov, targets)
        rule.fill(0)
        total_excess, unmet, allowed, given = 0.0, 0, 0, 0
        for rank, factor in enumerate(order):
            weight, best_gain = np.float32(gain_weight(cov[factor, factor], cov[order[0], order[0]])), ZERO
            for j in range(items):
                rule[j] += weight * gain[j, factor]
                best_gain = max(best_gain, gain[j, factor] * open_items[j])
            excess = math.log(cov[factor, factor] / threshold)
            total_excess += max(excess, 0.0)
            unmet += excess > 0
            row[MEAN_VARIANCE] += cov[factor, factor] / (threshold * len(targets))
            if rank < RANKED:
                row[EXCESS_BY_RANK + rank] = math.asinh(4 * excess)
                row[BEST_GAIN_BY_RANK + rank] = 3 * math.sqrt(best_gain)
        for rank in range(len(order), RANKED):
            row[EXCESS_BY_RANK + rank] = _NO_TARGET
        # The test as a whole.
        for j in range(items):
            allowed += open_items[j]
            given += responses[person, j] != 0
        row[MEAN_VARIANCE] = math.asinh(4 * (row[MEAN_VARIANCE] - 0.8))
        row[PLAN_LENGTH], row[LOG_PLAN_LENGTH] = length / 10, math.log(length + 0.2)
        row[EXCESS_AFTER_PLAN], row[LAST_FALL_IN_PLAN] = math.asinh(10 * left), 3 * math.sqrt(max(fall, 0.0))
        row[TOTAL_EXCESS], row[UNMET_TARGETS] = math.log1p(total_excess), math.log1p(unmet)
        row[ITEMS_GIVEN], row[ITEMS_ALLOWED] = math.log1p(given) - 2, math.log1p(min(allowed, _MANY_ITEMS)) - 4
        row[OTHER_FACTORS], row[TARGET_COUNT] = math.log1p(len(cov) - len(targets)), math.log(len(targets))
        # The candidates.
        for slot in range(min(CANDIDATES, allowed)):
            ranking = rule if slot < BY_RULE else late
            best, top = 0, -ONE
            for j in range(items):
                if ranking[j] > top and open_items[j]:
                    best, top = j, ranking[j]
            open_items[best], candidates[person, slot] = 0, best
            merits[person, slot, RULE_MERIT], merits[person, slot, LATE_MERIT] = rule[best], late[best]
            merits[person, slot, PLAN_PRIORITY] = priority[best]
        top_rule = merits[person, 0, RULE_MERIT] + 1e-9
        row[RUNNER_UP_SCORE] = merits[person, 1, RULE_MERIT] / top_rule
        row[LAST_BY_RULE_SCORE] = merits[person, BY_RULE - 1, RULE_MERIT] / top_rule
