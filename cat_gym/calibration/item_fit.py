"""Whether each item follows its curve: a predictive check against people's scores on the other items."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cat_gym.calibration.answers import Answers
from cat_gym.calibration.marginal import TraitSampler
from cat_gym.calibration.model import Model
from cat_gym.numerics.jit import compiled

_REPLICATES, _TRAIT_DRAWS, _BURN_IN = 200, 10, 4
_MOST_ANSWERS, _ANSWERS_AN_ITEM = 1_500_000, 500  # a larger table is sampled, down to the greater of these
_GROUPS, _SPARE_NOISE = 6, 4_000_000


class ItemFit(NamedTuple):
    gap: np.ndarray  # root mean square gap between observed and predicted mean scores, as a share of the top score
    size: np.ndarray  # the same, less what chance gives
    p_value: np.ndarray


@compiled
def _simulate(
    answers: Answers,
    items: np.ndarray,
    traits: np.ndarray,
    normals: np.ndarray,
    uniforms: np.ndarray,
    scores: np.ndarray,
) -> None:
    factors, latent = len(traits), np.empty(answers.n_people, np.float32)
    for item in range(items.shape[1]):
        first, last = answers.starts[item], answers.starts[item + 1]
        people, own = answers.people[first:last], scores[first:last]
        normal, uniform, guess = normals[first:last], uniforms[first:last], np.float32(items[-1, item])
        for i in range(len(own)):
            latent[i], own[i] = normal[i], 0
        for a in range(factors):
            loading, row = np.float32(items[a, item]), traits[a]
            for i in range(len(own) if loading else 0):
                latent[i] += loading * row[people[i]]
        for step in range(answers.tops[item]):
            bar = np.float32(-items[factors + step, item])
            for i in range(len(own)):
                own[i] += (latent[i] > bar) | (uniform[i] < guess)


@compiled
def _rest_scores(
    answers: Answers, scores: np.ndarray, means: np.ndarray, weights: np.ndarray, turned: np.ndarray, rests: np.ndarray
) -> None:
    """For each answer, the person's other answers less their means, weighted by `turned[j] · weights[other]`."""
    sums = np.zeros((weights.shape[1], answers.n_people), np.float32)
    for summing in (True, False):
        for item in range(len(weights)):
            first, last, mean = answers.starts[item], answers.starts[item + 1], means[item]
            people, own, rest = answers.people[first:last], scores[first:last], rests[first:last]
            for i in range(len(own) if summing else 0):
                rest[i] = 0
            for a in range(len(sums)):
                weight, along, row = weights[item, a], turned[item, a], sums[a]
                for i in range(len(own) if summing and weight else 0):
                    row[people[i]] += weight * (np.float32(own[i]) - mean)
                for i in range(len(own) if not summing and along else 0):
                    rest[i] += along * (row[people[i]] - weight * (np.float32(own[i]) - mean))


@compiled
def _count_above(starts: np.ndarray, scores: np.ndarray, rests: np.ndarray, cuts: np.ndarray, out: np.ndarray) -> None:
    """Into `out` (2, items, cuts): the total score, and the number of people, above each cut of the rest score."""
    for item in range(len(cuts)):
        own, rest = scores[starts[item] : starts[item + 1]], rests[starts[item] : starts[item + 1]]
        for place in range(cuts.shape[1]):
            total, count, cut = 0, 0, cuts[item, place]
            for i in range(len(own)):
                total += own[i] * (rest[i] > cut)
                count += rest[i] > cut
            out[0, item, place], out[1, item, place] = total, count


class _Groups:
    """Six groups of people for each item, by a rest score that counts most the items most like it."""

    def __init__(self, answers: Answers, loadings: np.ndarray, correlation: np.ndarray) -> None:
        standardised = loadings / np.sqrt(1 + np.square(loadings).sum(axis=1, keepdims=True))
        # An item that loads on nothing is held against the first factor.
        directions = np.where(loadings.any(axis=1, keepdims=True), standardised, np.eye(loadings.shape[1])[0])
        parts = (answers.mean_scores(), standardised / answers.tops[:, None], directions @ correlation)
        self._answers, self._rests = answers, np.empty(len(answers.scores), np.float32)
        self._means, self._weights, self._turned = (np.ascontiguousarray(part, np.float32) for part in parts)
        _rest_scores(answers, answers.scores, self._means, self._weights, self._turned, self._rests)
        self._cuts = np.tile(np.array([-np.inf, *[np.inf] * _GROUPS], np.float32), (len(loadings), 1))
        for cuts, rest in zip(self._cuts, np.split(self._rests, answers.starts[1:-1]), strict=True):
            if len(rest):  # the nudge keeps rounding from splitting people who tie
                cuts[1:-1] = np.sort(rest)[len(rest) * np.arange(1, _GROUPS) // _GROUPS] + 1e-4

    def shares(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(items, groups): the mean score as a share of the top one, and the number of people."""
        above = np.empty((2, *self._cuts.shape))
        _rest_scores(self._answers, scores, self._means, self._weights, self._turned, self._rests)
        _count_above(self._answers.starts, scores, self._rests, self._cuts, above)
        totals, counts = -np.diff(above)
        return (totals / self._answers.tops[:, None] + 0.5) / (counts + 1), counts


def sampled_for_checks(model: Model, rng: np.random.Generator) -> Model:
    share = max(_MOST_ANSWERS, _ANSWERS_AN_ITEM * len(model.free)) / len(model.answers.scores)
    if share >= 1:
        return model
    return replace(model, answers=model.answers.of_people(rng.random(model.answers.n_people) < share))


def check_items(model: Model, items: np.ndarray, correlation: np.ndarray, rng: np.random.Generator) -> ItemFit:
    """Replicates keep each person's posterior, so neither skewed traits nor who was asked what counts as misfit."""
    answers, natural, sampler = model.answers, model.natural(items), TraitSampler(model, items, correlation)
    groups = _Groups(answers, natural[: model.factors].T, correlation)
    seen, counts = groups.shares(answers.scores)
    traits = sampler.draw(rng, _BURN_IN)
    # Drawing noise would take most of the time, so each replicate reads a long pool of it from a random place.
    scores, spare = np.empty_like(answers.scores), min(_SPARE_NOISE, 20 * len(answers.scores))
    normal = rng.standard_normal(len(scores) + spare, np.float32)
    uniform = rng.random(len(normal), np.float32)
    replicas = np.empty((_REPLICATES, *seen.shape))
    for number in range(_REPLICATES):
        if number % (_REPLICATES // _TRAIT_DRAWS) == 0:
            traits = sampler.draw(rng)
        offset = rng.integers(spare)
        _simulate(answers, natural, traits, normal[offset:], uniform[offset:], scores)
        replicas[number] = groups.shares(scores)[0]
    expected, spread = replicas.mean(axis=0), replicas.var(axis=0) + 1e-6
    real, simulated = (((values - expected) ** 2 / spread).sum(axis=-1) for values in (seen, replicas))
    weights = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    squared_gap, by_chance = (weights * (seen - expected) ** 2).sum(axis=1), (weights * spread).sum(axis=1)
    p_value = ((simulated >= real).sum(axis=0) + 1) / (_REPLICATES + 1)
    return ItemFit(np.sqrt(squared_gap), np.sqrt(np.maximum(squared_gap - by_chance, 0)), p_value)
