"""Descriptions of a state and of its best few items that mean the same on any bank.

Targets are ranked by their variance, so no feature is tied to a factor's or an item's number.
"""

import math
from typing import NamedTuple

import numpy as np

from cat_gym.agents.lookahead.plan import plan_test
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.items.probit import success_probability
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO
from cat_gym.numerics.threads import for_spans
from cat_gym.posterior.cloud import fill_predictor

CANDIDATES = 18
_BY_RULE = 12  # the other candidates are the items worth most at the end of the plan
_RANKED = 3  # targets described one by one
STATE_FEATURES = 13 + 2 * _RANKED
_PER_ANSWER = _RANKED + 5
CANDIDATE_FEATURES = 11 + 2 * _PER_ANSWER
KEYS = ("action_mask", "gain", "posterior_cov", "posterior_mean", "responses")


class States(NamedTuple):
    features: np.ndarray  # (people, STATE_FEATURES); the first is the planned length over ten
    items: np.ndarray  # (people, CANDIDATES); −1 where too few are allowed
    merits: np.ndarray  # (people, CANDIDATES, 3): the rule's score, the late gain, the place in the plan


class Describer:
    def __init__(self, task: Task) -> None:
        self.task = task
        self._columns = np.array([*task.bank.loadings.T, task.bank.intercepts], np.float32)
        self._targets = np.array(task.targets)

    def states(self, observation: Observation) -> States:
        people = len(observation["responses"])
        states = States(
            np.zeros((people, STATE_FEATURES), np.float32),
            np.full((people, CANDIDATES), -1),
            np.zeros((people, CANDIDATES, 3), np.float32),
        )
        types = (np.int8, np.float32, np.float32, np.float32, np.int8)
        arrays = [np.ascontiguousarray(observation[key], kind) for key, kind in zip(KEYS, types, strict=True)]
        arrays += states
        fixed = (self._columns, self._targets, self.task.threshold)
        for_spans(lambda start, stop: _describe_states(*fixed, *(array[start:stop] for array in arrays)), people)
        return states

    def candidates(self, observation: Observation, states: States) -> np.ndarray:
        """(people, CANDIDATES, CANDIDATE_FEATURES), with the exact effect of either answer."""
        features = np.zeros((*states.items.shape, CANDIDATE_FEATURES), np.float32)
        cov = np.ascontiguousarray(observation["posterior_cov"], np.float32)
        for part, cloud in self.task.model.clouds(observation["responses"]):
            self._fill(
                [cloud.points, cloud.weights, cov[part], states.items[part], states.merits[part], features[part]]
            )
        return features

    def _fill(self, arrays: list[np.ndarray]) -> None:
        fixed = (self.task.model.parameters, self._targets, self.task.threshold)
        for_spans(lambda start, stop: _describe_items(*fixed, *(array[start:stop] for array in arrays)), len(arrays[0]))


@compiled
def _ranked(cov: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The targets, largest variance first."""
    order = targets.copy()
    for end in range(1, len(order)):
        for place in range(end, 0, -1):
            if cov[order[place], order[place]] > cov[order[place - 1], order[place - 1]]:
                order[place], order[place - 1] = order[place - 1], order[place]
    return order


@compiled
def _describe_states(
    columns: np.ndarray,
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
    items = masks.shape[1]
    late, priority, rule = np.empty(items, np.float32), np.empty(items, np.float32), np.empty(items, np.float32)
    for person in range(len(masks)):
        cov, gain, row = covs[person], gains[person], features[person]
        open_items = masks[person].copy()
        length, left, fall = plan_test(columns, means[person], cov, open_items, targets, threshold, late, priority)
        order = _ranked(cov, targets)
        rule.fill(0)
        total_excess, unmet, allowed, given = 0.0, 0, 0, 0
        for rank, factor in enumerate(order):
            weight, best_gain = np.float32((cov[factor, factor] / cov[order[0], order[0]]) ** 6), ZERO
            for j in range(items):
                rule[j] += weight * gain[j, factor]
                best_gain = max(best_gain, gain[j, factor] * open_items[j])
            excess = math.log(cov[factor, factor] / threshold)
            total_excess += max(excess, 0.0)
            unmet += excess > 0
            row[-1] += cov[factor, factor] / (threshold * len(targets))
            if rank < _RANKED:
                row[12 + rank], row[12 + _RANKED + rank] = math.asinh(4 * excess), 3 * math.sqrt(best_gain)
        for rank in range(len(order), _RANKED):
            row[12 + rank] = -2.0
        for j in range(items):
            allowed += open_items[j]
            given += responses[person, j] != 0
        row[-1] = math.asinh(4 * (row[-1] - 0.8))
        row[0], row[1], row[2] = length / 10, math.log(length + 0.2), math.asinh(10 * left)
        row[3], row[4], row[5] = 3 * math.sqrt(max(fall, 0.0)), math.log1p(total_excess), math.log1p(unmet)
        row[6], row[7] = math.log1p(given) - 2, math.log1p(min(allowed, 400)) - 4
        row[8], row[9] = math.log1p(len(means[person]) - len(targets)), math.log(len(targets))
        for slot in range(min(CANDIDATES, allowed)):
            ranking = rule if slot < _BY_RULE else late
            best, top = 0, -ONE
            for j in range(items):
                if ranking[j] > top and open_items[j]:
                    best, top = j, ranking[j]
            open_items[best], candidates[person, slot] = 0, best
            merits[person, slot, 0], merits[person, slot, 1] = rule[best], late[best]
            merits[person, slot, 2] = priority[best]
        top_rule = merits[person, 0, 0] + 1e-9
        row[10], row[11] = merits[person, 1, 0] / top_rule, merits[person, _BY_RULE - 1, 0] / top_rule


@compiled
def _describe_items(
    parameters: np.ndarray,
    targets: np.ndarray,
    threshold: float,
    all_points: np.ndarray,
    all_weights: np.ndarray,
    covs: np.ndarray,
    candidates: np.ndarray,
    merits: np.ndarray,
    features: np.ndarray,
) -> None:
    factors, size = all_points.shape[1:]
    rare = np.empty(size, np.float32)
    variance, kept = np.empty(factors), np.empty((2, factors))
    is_target = np.zeros(factors, np.bool_)
    for factor in targets:
        is_target[factor] = True
    for person in range(len(candidates)):
        points, weights, cov = all_points[person], all_weights[person], covs[person]
        centred = np.empty((factors, size), np.float32)
        for a in range(factors):
            level, square = ZERO, ZERO
            for i in range(size):
                level += weights[i] * points[a, i]
            for i in range(size):
                centred[a, i] = points[a, i] - level
                square += weights[i] * centred[a, i] * centred[a, i]
            variance[a] = square
        order = _ranked(cov, targets)
        top_late, rule_scores = 1e-12, np.zeros(CANDIDATES)
        for slot in range(CANDIDATES):
            top_late = max(top_late, merits[person, slot, 1])
        # Changes of log variance are measured in steps of the size that the best item makes.
        unit = 1 / (merits[person, 0, 0] + 0.002)
        for slot in range(CANDIDATES):
            if candidates[person, slot] < 0:
                break
            row = features[person, slot]
            fill_predictor(parameters[candidates[person, slot]], points, rare)
            centre, square, chance = ZERO, ZERO, ZERO
            for i in range(size):
                centre += weights[i] * rare[i]
                square += weights[i] * rare[i] * rare[i]
            sign = -ONE if centre > ZERO else ONE
            for i in range(size):
                rare[i] = weights[i] * success_probability(sign * rare[i])
                chance += rare[i]
            odds = (1.0 - max(float(chance), 1e-9), max(float(chance), 1e-9))
            for a in range(factors):
                first, second = ZERO, ZERO
                for i in range(size):
                    term = rare[i] * centred[a, i]
                    first += term
                    second += term * centred[a, i]
                kept[0, a] = max(((variance[a] - second) / odds[0] - (first / odds[0]) ** 2) / variance[a], 0.01)
                kept[1, a] = max((second / odds[1] - (first / odds[1]) ** 2) / variance[a], 0.01)
                share = first * first / (odds[0] * odds[1] * variance[a])
                if is_target[a]:
                    rule_scores[slot] += (cov[a, a] / cov[order[0], order[0]]) ** 6 * share
                else:
                    row[8] += 5 * share
            for answer in range(2):
                base = 11 + answer * _PER_ANSWER
                worst, progress, removed = -np.inf, 0.0, 0.0
                for rank, a in enumerate(order):
                    excess, change = math.log(cov[a, a] / threshold), math.log(kept[answer, a])
                    worst = max(worst, excess + change)
                    progress += max(excess, 0.0) - max(excess + change, 0.0)
                    removed += (1 - kept[answer, a]) * cov[a, a] / cov[order[0], order[0]]
                    if rank < _RANKED:
                        row[base + rank] = min(max(-unit * change, -4.0), 4.0)
                finishes = 1 / (1 + math.exp(min(worst / 0.004, 30.0)))
                row[base + _RANKED], row[base + _RANKED + 1] = finishes, math.tanh(0.5 * unit * worst)
                row[base + _RANKED + 2] = min(max(unit * progress, -4.0), 4.0)
                row[base + _RANKED + 3] = min(
                    max(unit * (math.log(cov[order[0], order[0]] / threshold) - worst), -4), 4
                )
                row[base + _RANKED + 4] = min(max(unit * removed - 1, -4.0), 4.0)
                row[10] += 2 * odds[answer] * row[base + _RANKED + 4]
                row[4] += 2 * odds[answer] * finishes
                row[9] += odds[answer] * row[base + _RANKED + 2]
            spread = math.sqrt(max(float(square - centre * centre), 0.0))
            row[1] = 2 * merits[person, slot, 1] / top_late - 1
            row[2], row[3] = merits[person, slot, 2] > 0, 2 * math.sqrt(merits[person, slot, 2])
            row[5], row[6], row[7] = 5 * chance - 2, math.log(spread + 0.1), min(abs(centre), 4.0)
        top_rule = 1e-12
        for slot in range(CANDIDATES):
            top_rule = max(top_rule, rule_scores[slot])
        for slot in range(CANDIDATES):
            features[person, slot, 0] = 2 * math.log(rule_scores[slot] / top_rule + 0.02)
