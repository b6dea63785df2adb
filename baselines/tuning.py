"""Tuning `best-rule` to a task, by a search along one setting at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from cat_gym.baselines.best import BestRule, RuleSettings
from cat_gym.baselines.racing import Races
from cat_gym.checks import whole_number
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.planning import exact_cost, is_solvable
from cat_gym.wrapping import plain_task

Winner = Callable[[RuleSettings, Sequence[RuleSettings]], RuleSettings]  # of a holder and its challengers
Choices = dict[str, Sequence[Any]]
_CHOICES: Choices = {
    "finish": (0, 0.25, 0.5, 1, 2, 4, 8, 16),
    "removed": (0, 0.15, 0.5, 1.5, 5),
    "curve": (-5, -3.5, -2, -1, -0.25, 0, 0.5, 1, 2, 3.5, 6, 10),
    "focus": (0, 1, 2, 4, 6, 10, 16, 30, 50),
    "overshoot": (0, 0.25, 0.6, 1),
    "others": (-0.4, -0.15, 0, 0.1, 0.3, 0.7, 1.5),
    "price_power": (0, 0.4, 0.7, 1, 1.3, 2),
    "follow_on": (0, 0.4, 0.7, 0.85, 1),
    "stay": (0.5, 0.8, 1, 1.2, 1.6, 2.5, 5),
    "progress": (0, 0.4, 1, 2.5),
}
_OPENERS = 32


def tune_rule(env: EnvOrTask, examinees: int = 2_000, *, start: RuleSettings | None = None, seed: int = 0) -> BestRule:
    """`best-rule` with the settings that give the least mean `cost`. They are in its `settings`.

    :param env: an env or a `Task`. Real answers play no part. A family gets one tuning, on validation banks.
    :param examinees: the scale of the trials, on simulated validation examinees. Every change is tried on half as
        many, and is kept only if it wins at last on eight times as many. A bank that `solve` takes needs none: its
        costs are exact, so every value of each setting is tried, from a random start for each opener too.
    :param start: where the search begins; by default at `best-rule`'s own settings.
    :param seed: for the examinees and the random starts.
    """
    task = plain_task(env, "tune_rule").without_answers()
    examinees, seed = whole_number(examinees, "examinees", 1), whole_number(seed, "seed", 0)
    rule = BestRule(task, start)
    is_family = isinstance(task, TaskFamily)
    choices = ({} if is_family else {"opener": [None, *_openers(rule)]}) | _choices(task)
    if is_solvable(task) and not is_family:
        return BestRule(task, _least_exact_cost(task, rule.settings, choices, np.random.default_rng(seed)))
    return BestRule(task, _descend(Races(task, examinees, seed).winner, rule.settings, choices, reach=2, rounds=2))


def _openers(rule: BestRule) -> list[int]:
    """The allowed first items that the rule likes best."""
    batch = EpisodeBatch(rule.task, 1)
    batch.begin(batch.all_rows, np.ones_like(batch.hidden_answers))
    ranked = np.argsort(-rule.scores(batch.observe(batch.all_rows))[0])
    return ranked[batch.verdict.mask[0, ranked]][:_OPENERS].tolist()


def _choices(task: Task) -> Choices:
    referee = task.referee
    applies = {
        "finish": referee.goals,
        "overshoot": referee.precision or referee.classification,
        "focus": len(task.targets) > 1,
        "others": len(task.targets) < task.bank.n_factors,
        "price_power": referee.needs_spent,
        "follow_on": task.passages,
        "stay": task.passages,
    }
    return {name: values for name, values in _CHOICES.items() if applies.get(name, True)}


def _least_exact_cost(task: Task, start: RuleSettings, choices: Choices, rng: np.random.Generator) -> RuleSettings:
    cost_of = cache(lambda settings: exact_cost(BestRule(task, settings), task))

    def winner(holder: RuleSettings, challengers: Sequence[RuleSettings]) -> RuleSettings:
        return min([holder, *challengers], key=cost_of)

    weights = {name: values for name, values in choices.items() if name != "opener"}
    ends = [start]
    for opener in choices["opener"]:
        drawn: dict[str, Any] = {name: float(rng.choice(values)) for name, values in weights.items()}
        ends.append(_descend(winner, replace(start, opener=opener, **drawn), weights, reach=12, rounds=10))
    finer = {name: _quartered(values) for name, values in weights.items()}
    return _descend(winner, min(ends, key=cost_of), choices | finer, reach=50, rounds=10)


def _quartered(values: Sequence[float]) -> list[float]:
    """With three more values between each two."""
    return np.interp(np.arange(4 * len(values) - 3) / 4, np.arange(len(values)), values).round(4).tolist()


def _descend(winner: Winner, best: RuleSettings, choices: Choices, reach: int, rounds: int) -> RuleSettings:
    """Move each setting in turn, trying every opener, and `reach` values on either side of any other setting."""
    for _ in range(rounds):
        before = best
        for name, values in choices.items():
            now = getattr(best, name)
            if name != "opener":
                place = int(np.abs(np.array(values) - now).argmin())
                values = values[max(place - reach, 0) : place + reach + 1]
            best = winner(best, [replace(best, **{name: value}) for value in values if value != now])
        if best == before:
            break
    return best
