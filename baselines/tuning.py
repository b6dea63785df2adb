"""Tuning `best-rule` to a task, by a search along one setting at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from cat_gym.baselines.best import BestRule, RuleSettings
from cat_gym.checks import whole_number
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import VALIDATION, draw_sample
from cat_gym.planning import exact_cost, is_solvable
from cat_gym.wrapping import plain_task

Cost = Callable[[RuleSettings], float]
Choices = dict[str, tuple[float, ...]]
_CHOICES: Choices = {
    "finish": (0, 0.25, 0.5, 1, 2, 4, 8),
    "removed": (0, 0.15, 0.5, 1.5, 5),
    "curve": (-3.5, -2, -1, -0.25, 0, 0.5, 1, 2),
    "focus": (0, 1, 2, 4, 6, 10),
    "overshoot": (0, 0.25, 0.6, 1),
    "others": (-0.15, 0, 0.1, 0.3, 0.7),
    "price_power": (0.4, 0.7, 1, 1.3),
    "follow_on": (0, 0.4, 0.7, 0.85, 1),
    "stay": (0.8, 1, 1.2, 1.6, 2.5, 5),
    "progress": (0, 1),
}
_RANDOM_STARTS = 8
_SEED = 1_000  # validation examinees, but not those that choose a training run's checkpoint


def _choices(task: Task) -> Choices:
    referee = task.referee
    applies = {
        "finish": referee.precision or referee.classification,
        "overshoot": referee.precision or referee.classification,
        "focus": len(task.targets) > 1,
        "others": len(task.targets) < task.bank.n_factors,
        "price_power": referee.needs_spent,
        "follow_on": task.passages,
        "stay": task.passages,
    }
    return {name: values for name, values in _CHOICES.items() if applies.get(name, True)}


def _cost_function(task: Task, examinees: int) -> Cost:
    if is_solvable(task):
        return lambda settings: exact_cost(BestRule(task, settings), task)
    sample = draw_sample(task, examinees, _SEED, VALIDATION)
    return lambda settings: float(play(BestRule(task, settings), task, sample).cost.mean())


def tune_rule(env: EnvOrTask, examinees: int = 2_000, *, start: RuleSettings | None = None) -> BestRule:
    """`best-rule` with the settings that give the least mean `cost`. They are in its `settings`.

    :param env: an env or a `Task`. Real answers play no part.
    :param examinees: how many simulated validation examinees take each trial, of which there are about 20 to 40.
        A bank that `solve` takes needs none: its costs are exact, so every value of each setting is tried,
        from eight random starts too.
    :param start: where the search begins; by default at `best-rule`'s own settings.
    """
    task = plain_task(env, "tune_rule")
    task = task.without_answers()
    cost_of = cache(_cost_function(task, whole_number(examinees, "examinees", 1)))
    choices, start = _choices(task), BestRule(task, start).settings
    if not is_solvable(task):
        return BestRule(task, _descend(cost_of, start, choices, reach=1, rounds=2))
    rng = np.random.default_rng(0)
    draws = ({name: float(rng.choice(values)) for name, values in choices.items()} for _ in range(_RANDOM_STARTS))
    starts = [start, *(replace(start, **drawn) for drawn in draws)]
    return BestRule(task, min((_descend(cost_of, each, choices, reach=10, rounds=10) for each in starts), key=cost_of))


def _descend(cost_of: Cost, best: RuleSettings, choices: Choices, reach: int, rounds: int) -> RuleSettings:
    """Move each setting in turn while that helps, trying `reach` values on either side."""
    for _ in range(rounds):
        before = best
        for name, values in choices.items():
            tried = None
            while tried != best:
                tried, place = best, int(np.abs(np.array(values) - getattr(best, name)).argmin())
                near = values[max(place - reach, 0) : place + reach + 1]
                best = min([best, *(replace(best, **{name: value}) for value in near)], key=cost_of)
        if best == before:
            break
    return best
