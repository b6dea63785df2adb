"""Whether a test's intervals hold real people's traits, as far as their other answers can tell."""

from typing import Any

import numpy as np

from cat_gym.coverage import LEAST_PEOPLE, NOMINAL, measure_coverage
from cat_gym.episode.task import Task
from cat_gym.evaluation.accuracy import curve_model
from cat_gym.evaluation.sample import Sample
from cat_gym.evaluation.statistics import mean_with_interval

_MOST_PEOPLE = 3_000
_SHORT_BELOW = 0.94  # the measure flatters a wrong model, so a small shortfall counts


def real_coverage(task: Task, sample: Sample, responses: np.ndarray, ends: np.ndarray) -> list[dict[str, Any]]:
    """For each target, the mean chance that the posterior from all of a person's answers gives to their interval.

    That is 95% if the model holds, however the items were chosen. It counts people who have at least as many answers
    again as their test took, and is empty if those are too few.

    :param ends: (people, targets, 2): of the intervals at the stop.
    """
    answers, targets = sample.all_answers(), list(task.targets)
    people = np.flatnonzero(np.count_nonzero(answers, axis=1) >= 2 * np.count_nonzero(responses, axis=1))[:_MOST_PEOPLE]
    if len(people) < LEAST_PEOPLE:
        return []
    chances = np.empty((len(people), len(targets)))
    for part, cloud in curve_model(task).clouds(answers[people]):
        points, (low, high) = cloud.points[:, targets], ends[people[part]].transpose(2, 0, 1)[..., None]
        chances[part] = (((low <= points) & (points <= high)) * cloud.weights[:, None]).sum(axis=2)
    found = [mean_with_interval(own, 0, 1) for own in chances.T]
    return [
        {"factor": task.bank.factor_label(target), "people": len(people), **each}
        | {"is_short": each["high"] < NOMINAL and each["mean"] < _SHORT_BELOW}
        for target, each in zip(targets, found, strict=True)
    ]


def of_all_answers(task: Task, sample: Sample) -> list[dict[str, Any]]:
    """The same of the intervals that all of a person's answers give, by the measure that `calibrate` uses."""
    label = dict(zip(task.bank.factor_names, map(task.bank.factor_label, range(task.bank.n_factors)), strict=True))
    return [
        {"factor": label[each.factor], "people": each.people, "mean": each.estimate, "low": each.low, "high": each.high}
        | {"is_short": each.is_short}
        for each in measure_coverage(task.bank, sample.all_answers(), task.targets)
    ]
