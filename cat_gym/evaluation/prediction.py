"""How well short tests predict the answers that were held out, and rank the people who gave them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import kendalltau

from cat_gym.agent_interface import Agent
from cat_gym.episode.held_out import log_losses, predicted
from cat_gym.episode.task import Task
from cat_gym.evaluation.accuracy import curve_model, long_tests, responses_after
from cat_gym.evaluation.play import Played
from cat_gym.evaluation.sample import Sample
from cat_gym.evaluation.statistics import resampling_weights, with_resampled_interval

MEASURES = ("accuracy", "auc", "log_loss", "rank_agreement")
_LENGTHS = (5, 10, 20)
_RESAMPLES = 500
_GROUPS = 1_000  # more people than this are resampled in so many groups


def held_out_lengths(task: Task) -> list[int]:
    return sorted({min(length, task.max_items) for length in _LENGTHS})


def rank_agreement(estimates: np.ndarray, reference: np.ndarray) -> float:
    """Of the pairs of people whom `reference` tells apart, the share in the same order; a tie counts half."""
    ours, theirs = (
        (len(side) ** 2 - (np.unique(side, return_counts=True)[1] ** 2).sum()) / 2 for side in (estimates, reference)
    )
    if not ours or not theirs:
        return 0.5 if theirs else np.nan
    return 0.5 + kendalltau(estimates, reference, method="asymptotic").statistic * np.sqrt(ours / theirs) / 2


def areas_under_curve(chances: np.ndarray, is_right: np.ndarray, owners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of weights on people: the chance that a right answer was given more chance than a wrong one."""
    levels, level = np.unique(chances, return_inverse=True)
    sides = [(level[side], owners[side]) for side in (is_right, ~is_right)]
    areas = np.full(len(weights), np.nan)
    for row, weight in enumerate(weights):
        right, wrong = (np.bincount(places, weight[people], len(levels)) for places, people in sides)
        if pairs := right.sum() * wrong.sum():
            areas[row] = right @ (wrong.cumsum() - wrong / 2) / pairs
    return areas


def _measures(task: Task, held: np.ndarray, responses: np.ndarray, reference: np.ndarray, resamples: int) -> np.ndarray:
    """(1 + resamples of the people, MEASURES). The resamples are the same for every agent."""
    groups = np.arange(len(held)) % _GROUPS
    model, weights = curve_model(task), resampling_weights(groups.max() + 1, resamples)
    (owners, items), chances = np.nonzero(held), predicted(model, responses, held)
    scores, is_binary = np.maximum(held[owners, items], 0), task.bank.top_scores[items] == 1
    count, hits, losses = (
        weights @ np.bincount(groups[owners], values, weights.shape[1])
        for values in (np.ones(len(owners)), chances.argmax(axis=1) == scores, log_losses(chances, held))
    )
    areas = areas_under_curve(chances[is_binary, 1], scores[is_binary] == 1, groups[owners[is_binary]], weights)
    means = np.concatenate([cloud.mean[:, list(task.targets)] for _, cloud in model.clouds(responses)])
    ranks = [
        np.mean([rank_agreement(*pair) for pair in zip(means[people].T, reference[people].T, strict=True)])
        for people in (np.repeat(np.arange(len(held)), weight[groups].astype(int)) for weight in weights)
    ]
    count = np.where(count > 0, count, np.nan)
    return np.column_stack([hits / count, areas, losses / count, ranks])


def by_length(agent: Agent, task: Task, sample: Sample, played: Played, reference: np.ndarray) -> np.ndarray:
    """(lengths, 1 + resamples, MEASURES), from tests that stop for no goal."""
    assert sample.held_out is not None
    items = long_tests(agent, task, sample) if task.referee.goals else played.items
    known = (responses_after(items, sample.answers, length) for length in held_out_lengths(task))
    return np.array([_measures(task, sample.held_out, responses, reference, _RESAMPLES) for responses in known])


def about(task: Task, sample: Sample, reference: np.ndarray) -> dict[str, Any]:
    """What was held out, and the measures with no item at all and with every item that could be offered."""
    assert sample.held_out is not None
    ends = {"no_items": np.zeros_like(sample.answers), "all_offered": sample.answers}
    found = {name: _measures(task, sample.held_out, known, reference, 0)[0] for name, known in ends.items()}
    return {
        "share": task.population.held_out,
        "answers": np.count_nonzero(sample.held_out),
        "lengths": held_out_lengths(task),
        **{name: dict(zip(MEASURES, values, strict=True)) for name, values in found.items()},
    }


def summaries(resampled: Mapping[str, np.ndarray]) -> dict[str, list[dict[str, Any]]]:
    """For each agent and length: each measure with its interval, and with its paired difference from the first's."""

    def named(values: np.ndarray) -> dict[str, Any]:
        return dict(zip(MEASURES, map(with_resampled_interval, values.T), strict=True))

    first = next(iter(resampled.values()))
    return {
        name: [
            named(ours) | {"minus_first": None if values is first else named(ours - theirs)}
            for ours, theirs in zip(values, first, strict=True)
        ]
        for name, values in resampled.items()
    }
