"""A candidate item's features, with the exact effect of each answer.

The policy sees two outcomes. An item with more scores is cut where its chances divide most evenly, and each side's
features are the mean over its scores.
"""

import math

import numpy as np

from cat_gym.agents.lookahead.columns import (
    CANDIDATES,
    FINISH_CHANCE,
    FINISHES,
    IN_PLAN,
    LATE_GAIN,
    LATE_MERIT,
    MEAN_PROGRESS,
    MEAN_REMOVED,
    OTHER_FACTORS_GAIN,
    OUTCOMES,
    PER_OUTCOME,
    PLACE_IN_PLAN,
    PLAN_PRIORITY,
    PREDICTOR_DISTANCE,
    PREDICTOR_SPREAD,
    PROGRESS,
    RANKED,
    RARE_CHANCE,
    REMOVED,
    RULE_MERIT,
    RULE_SCORE,
    WORST_EXCESS,
    WORST_FALL,
)
from cat_gym.agents.lookahead.states import ranked_targets
from cat_gym.features.outcomes import FINISH_BLUR
from cat_gym.features.priority import gain_weight
from cat_gym.numerics.jit import compiled, inlined
from cat_gym.numerics.normal import ZERO
from cat_gym.posterior.cloud import PointItems, fill_predictor

LEAST_CHANCE = 1e-9
_LARGEST = 4.0


@inlined
def _bounded(value: float) -> float:
    return min(max(value, -_LARGEST), _LARGEST)


@compiled
def _add_outcome(
    row: np.ndarray, share: float, kept: np.ndarray, cov: np.ndarray, order: np.ndarray, threshold: float, unit: float
) -> None:
    """Add `share` of one score's features to its outcome's. `kept` is the share of each variance that it leaves."""
    largest = cov[order[0], order[0]]
    worst, progress, removed = -np.inf, 0.0, 0.0
    for rank, a in enumerate(order):
        excess, change = math.log(cov[a, a] / threshold), math.log(kept[a])
        worst = max(worst, excess + change)
        progress += max(excess, 0.0) - max(excess + change, 0.0)
        removed += (1 - kept[a]) * cov[a, a] / largest
        if rank < RANKED:
            row[rank] += share * _bounded(-unit * change)
    row[FINISHES] += share / (1 + math.exp(min(worst / FINISH_BLUR, 30.0)))
    row[WORST_EXCESS] += share * math.tanh(0.5 * unit * worst)
    row[PROGRESS] += share * _bounded(unit * progress)
    row[WORST_FALL] += share * _bounded(unit * (math.log(largest / threshold) - worst))
    row[REMOVED] += share * _bounded(unit * removed - 1)


@compiled
def describe_candidates(
    items: PointItems,
    is_probit: bool,
    targets: np.ndarray,
    threshold: float,
    all_points: np.ndarray,
    all_weights: np.ndarray,
    covs: np.ndarray,
    candidates: np.ndarray,
    merits: np.ndarray,
    all_kept: np.ndarray,
    explained: np.ndarray,
    all_chances: np.ndarray,
    features: np.ndarray,
) -> None:
    """Fill `features` (people, CANDIDATES, CANDIDATE_FEATURES), and make every possible score's chance positive.

    For each candidate, score and factor, `all_kept` is the share of the variance that is left, and `explained` the
    squared shift of the mean as such a share.
    """
    factors, size = all_points.shape[1:]
    predictor, is_target = np.empty(size, np.float32), np.zeros(factors, np.bool_)
    for factor in targets:
        is_target[factor] = True
    for person in range(len(candidates)):
        points, weights, cov = all_points[person], all_weights[person], covs[person]
        order = ranked_targets(cov, targets)
        top_late, top_rule, rule_scores = 1e-12, 1e-12, np.zeros(CANDIDATES)
        for slot in range(CANDIDATES):
            top_late = max(top_late, merits[person, slot, LATE_MERIT])
        # Changes of log variance are measured in steps of the size that the best item makes.
        unit = 1 / (merits[person, 0, RULE_MERIT] + 0.002)
        for slot in range(CANDIDATES):
            item = candidates[person, slot]
            if item < 0:
                break
            row, chances, top = features[person, slot], all_chances[person, slot], items.tops[item]
            centre, square = ZERO, ZERO
            fill_predictor(items.parameters[item], points, predictor)
            for i in range(size):
                centre += weights[i] * predictor[i]
                square += weights[i] * predictor[i] * predictor[i]
            for score in range(top + 1):
                chances[score] = max(chances[score], LEAST_CHANCE)
            # The two outcomes: the scores below `cut`, and the rest.
            cut, below, above = 1, chances[0], 0.0
            while cut < top and below + chances[cut] / 2 < 0.5:
                below += chances[cut]
                cut += 1
            for score in range(cut, top + 1):
                above += chances[score]
            above_is_rare = centre <= ZERO if is_probit else above < below
            for score in range(top + 1):
                chance, is_above, kept = chances[score], score >= cut, all_kept[person, slot, score]
                for a in range(factors):
                    gain = chance * explained[person, slot, score, a]
                    if is_target[a]:
                        rule_scores[slot] += gain_weight(cov[a, a], cov[order[0], order[0]]) * gain
                    else:
                        row[OTHER_FACTORS_GAIN] += 5 * gain
                start = OUTCOMES + PER_OUTCOME * (is_above == above_is_rare)
                _add_outcome(row[start:], chance / (above if is_above else below), kept, cov, order, threshold, unit)
            rare_chance = above if above_is_rare else below
            for start, chance in ((OUTCOMES, 1 - rare_chance), (OUTCOMES + PER_OUTCOME, rare_chance)):
                row[FINISH_CHANCE] += 2 * chance * row[start + FINISHES]
                row[MEAN_PROGRESS] += chance * row[start + PROGRESS]
                row[MEAN_REMOVED] += 2 * chance * row[start + REMOVED]
            priority = merits[person, slot, PLAN_PRIORITY]
            row[LATE_GAIN] = 2 * merits[person, slot, LATE_MERIT] / top_late - 1
            row[IN_PLAN], row[PLACE_IN_PLAN], row[RARE_CHANCE] = (
                priority > 0,
                2 * math.sqrt(priority),
                5 * rare_chance - 2,
            )
            row[PREDICTOR_SPREAD] = math.log(math.sqrt(max(float(square - centre * centre), 0.0)) + 0.1)
            row[PREDICTOR_DISTANCE] = _bounded(abs(centre + items.rises[item, cut - 1, 0]))
            top_rule = max(top_rule, rule_scores[slot])
        for slot in range(CANDIDATES):
            features[person, slot, RULE_SCORE] = 2 * math.log(rule_scores[slot] / top_rule + 0.02)
