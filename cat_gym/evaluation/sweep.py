"""One agent's mean length and error, on the same examinees, as its stop is made looser and tighter.

Where a task is judged by what its tests spend, that takes the place of their length.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.stops import BUILT_IN_STOPS, SmallGain
from cat_gym.episode.task import Task
from cat_gym.evaluation.accuracy import errors_after
from cat_gym.evaluation.paths import Paths, paths
from cat_gym.evaluation.play import Played, play
from cat_gym.evaluation.sample import Sample
from cat_gym.features.belief import BeliefModel

MEASURES = ("length", "variance", "mse")
_GROUPS = 1_000  # people are summed in this many groups, so that memory and resampling do not grow with the sample
_STEP = 2 ** (1 / 24)  # between thresholds, where they cost nothing
_MOST_STEPS = 96
_RUNG = 1.25  # between thresholds that are each a run of their own
_MOST_RUNGS = 8


class ErrorTarget(NamedTuple):
    """An error that a sweep must pass, if the agent can."""

    measure: str
    error: float


@dataclass(frozen=True)
class Sweep:
    stops: np.ndarray  # thresholds, amounts of gain or fixed lengths, from the loosest to the tightest
    own: int  # the place of the task's own stop
    totals: np.ndarray  # (groups, stops, MEASURES): sums over each group of people
    sizes: np.ndarray  # (groups,)
    exhausted: bool  # whether no tighter stop could lengthen a test
    method: str = "along"  # see `sweep_method`

    def means(self, measure: str) -> np.ndarray:
        return self.totals[..., MEASURES.index(measure)].sum(axis=0) / self.sizes.sum()


def why_no_sweep(task: Task) -> str | None:
    referee = task.referee
    if len(referee.goals) > 1:
        return "with several goals there is no one stop to move"
    if referee.goals and type(referee.goals[0]) not in BUILT_IN_STOPS:
        return "a goal of your own has no number that we can move"
    if isinstance(task, TaskFamily) and referee.goals and referee.precision is None:
        return "on a family of banks only a precision can be moved"
    if task.fixed_length is not None and (task.blueprint or task.cohort):
        return "the length is part of the task, and the cost compares their errors already"
    if task.fixed_length is not None and isinstance(task, TaskFamily):
        return "every agent has the same length, so the cost compares their errors already"
    if referee.classification is not None:
        return "a classification is judged by its decisions, not by the error of its estimates"
    if referee.budget is not None and not referee.goals:
        return "every agent has the same budget, so the cost compares their errors already"
    return None


def sweep_method(task: Task, agents: Iterable[Agent]) -> str:
    """Under a limit on exposure, content minimums or a constraint, the threshold may change which items are allowed.

    A test through wrappers cannot be taken up halfway, since they may have a state of their own.
    """
    if task.fixed_length is not None:
        return "shortened"
    is_wrapped = any(hasattr(type(agent), "play_tests") for agent in agents)
    is_simple = task.referee.precision is not None and not task.referee.needs_uses and not task.constraints
    is_simple &= not isinstance(task, TaskFamily)  # whose banks each have their own threshold
    return "along" if is_simple and not task.content.has_minimums and not is_wrapped else "rerun"


def sweep(
    agent: Agent,
    task: Task,
    sample: Sample,
    played: Played,
    reference: np.ndarray,
    method: str,
    reach: float,
    goal: ErrorTarget | None,
) -> Sweep:
    """Thresholds go down to `reach` times the task's, and further where `goal` needs it."""
    if method == "rerun":
        return _rerun(agent, task, sample, played, reference, reach if goal is None else 1 / _RUNG, goal)
    found = _along(agent, task, sample, played, reference, reach)
    if goal is not None and not found.exhausted and found.means(goal.measure)[found.own :].min() > goal.error:
        return _along(agent, task, sample, played, reference, 0.0)
    return found


def _loosest(task: Task) -> float:
    """At the prior's variance there is nothing to test."""
    return float(np.diag(task.bank.prior_cov)[list(task.targets)].max())


def _thresholds(task: Task, reach: float) -> tuple[np.ndarray, int]:
    """A `reach` of 0 ends with a threshold that no test meets."""
    span = np.log(_loosest(task) / task.threshold)
    looser = np.exp(np.arange(0, span, max(np.log(_STEP), span / _MOST_STEPS)))[::-1]
    tighter = _STEP ** -np.arange(1.0, _MOST_STEPS + 1)
    tighter = tighter[tighter * _STEP > reach] if reach else np.append(tighter, 0)
    return task.threshold * np.concatenate([looser, tighter]), len(looser) - 1


def _along(agent: Agent, task: Task, sample: Sample, played: Played, reference: np.ndarray, reach: float) -> Sweep:
    is_fixed = task.fixed_length is not None
    stops, own = (np.arange(1, task.max_items + 1), task.max_items - 1) if is_fixed else _thresholds(task, reach)
    groups = sample.episodes() % _GROUPS
    totals, exhausted = np.zeros((groups.max() + 1, len(stops), len(MEASURES))), True
    for part in paths(agent, task, sample, played, reference, stops[-1]):
        rows = np.arange(len(part.people))[:, None]
        if is_fixed:
            last = _shortened(part, stops, played.steps[part.people])
            lengths = last + 1
        else:
            best = np.minimum.accumulate(part.worst, axis=1)
            last = np.stack([(best > threshold).sum(axis=1) for threshold in stops], axis=1)
            finished = last < best.shape[1]
            last = np.minimum(last, best.shape[1] - 1)
            lengths = np.where(finished, part.spent[rows, last], task.referee.most_cost)
            exhausted &= not finished[:, -1].any()
        np.add.at(totals, groups[part.people], np.dstack([lengths, part.errors[rows, last]]))
    return Sweep(stops, own, totals, np.bincount(groups), exhausted, "shortened" if is_fixed else "along")


def _shortened(part: Paths, lengths: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The last step of each test when it is cut to each length. None ends before it has met its minimums."""
    may_stop = np.isfinite(part.worst)
    earliest = np.where(may_stop.any(axis=1), may_stop.argmax(axis=1), steps - 1)
    return np.clip(lengths - 1, earliest[:, None], steps[:, None] - 1)


def _ladder(task: Task) -> tuple[float, float, float]:
    """The number in the task's goal, the least that is too loose to test, and the ratio between two runs."""
    (goal,) = task.referee.goals
    if isinstance(task, TaskFamily):  # the number is a factor on every bank's threshold
        return 1.0, _RUNG**_MOST_RUNGS, _RUNG
    if not isinstance(goal, SmallGain):
        return task.threshold, _loosest(task), _RUNG
    # An item's gain goes as the square of the variance.
    return goal.amount, float(np.diag(task.bank.prior_cov)[list(task.targets)].mean()), _RUNG**2


def _stopping_at(task: Task, number: float) -> Task:
    if isinstance(task, TaskFamily):
        return task._with_thresholds_times(number)
    if task.referee.precision is not None:
        return task.replace(threshold=number, responses=None)
    stops = [SmallGain(number) if isinstance(stop, SmallGain) else stop for stop in task.stops]
    return task.replace(stop=stops, responses=None)


def _rerun(
    agent: Agent,
    task: Task,
    sample: Sample,
    played: Played,
    reference: np.ndarray,
    reach: float,
    goal: ErrorTarget | None,
) -> Sweep:
    groups = sample.episodes() % _GROUPS

    def totals_of(tests: Played) -> np.ndarray:
        def errors(own: Task, people: np.ndarray) -> list[np.ndarray]:
            return [errors_after(BeliefModel(own.bank), own, tests.responses[people], reference[people])]

        values = np.column_stack([tests.cost, *sample.gathered(task, errors)])
        return np.stack([np.bincount(groups, column) for column in values.T], axis=1)

    def falls_short(totals: np.ndarray, way: int) -> bool:
        if goal is None:
            return False
        error = totals[:, MEASURES.index(goal.measure)].sum() / len(sample)
        return bool(way * (goal.error / error - 1) > -0.02)  # a little past the goal, for the interval's sake

    own, loosest, rung = _ladder(task)
    rungs, exhausted = {own: totals_of(played)}, not played.success.any()
    for way in (1, -1):
        for count in range(1, _MOST_RUNGS + 1):
            stop = own * rung ** (way * count)
            if stop >= loosest or (way < 0 and exhausted):
                break
            tests = play(agent, _stopping_at(task, stop), sample)
            rungs[stop] = totals_of(tests)
            exhausted |= way < 0 and not tests.success.any()
            if _RUNG ** -(count + 1) < reach and not falls_short(rungs[stop], way):
                break
    stops = sorted(rungs, reverse=True)
    totals = np.stack([rungs[stop] for stop in stops], axis=1)
    return Sweep(np.array(stops), stops.index(own), totals, np.bincount(groups), exhausted, "rerun")
