"""How good the estimates are: at the stop, and by test length. Reported ones use a finer posterior than the env's."""

from typing import Any, NamedTuple

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.stops import Precision
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import Played, play
from cat_gym.evaluation.sample import Sample
from cat_gym.features.belief import BeliefModel
from cat_gym.posterior.lattice import default_size
from cat_gym.scores import accurate_model, central_levels

QUARTILES = np.array([0.25, 0.5, 0.75])
LONGEST_CURVE = 100
_NEVER = 1e-30


class Estimates(NamedTuple):
    """For the target factors."""

    mean: np.ndarray  # (people, targets)
    variance: np.ndarray  # (people, targets)
    quantiles: np.ndarray  # (people, targets, levels)


def _estimate(model: BeliefModel, task: Task, responses: np.ndarray, levels: np.ndarray) -> Estimates:
    targets = list(task.targets)
    parts = [
        (cloud.mean[:, targets], task.target_variances(cloud.cov), cloud.quantiles(levels)[:, targets])
        for _, cloud in model.clouds(responses)
    ]
    return Estimates(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def errors_of(mean: np.ndarray, variance: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(people, 2): the posterior variance and the squared error, each averaged over the targets."""
    return np.column_stack([variance.mean(axis=1), ((mean - reference) ** 2).mean(axis=1)])


def errors_after(model: BeliefModel, task: Task, responses: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`errors_of` the posteriors that `responses` give."""
    parts = [
        errors_of(cloud.mean[:, list(task.targets)], task.target_variances(cloud.cov), reference[part])
        for part, cloud in model.clouds(responses)
    ]
    return np.concatenate(parts)


def _accurate(task: Task, sample: Sample, responses: np.ndarray, levels: np.ndarray) -> Estimates:
    def work(own: Task, people: np.ndarray) -> Estimates:
        return _estimate(accurate_model(own.bank), own, responses[people], levels)

    return Estimates(*sample.gathered(task, work))


def at_stop(task: Task, sample: Sample, responses: np.ndarray) -> Estimates:
    """With the ends of the central 95% interval as the quantiles."""
    return _accurate(task, sample, responses, central_levels(0.95))


def as_played(played: Played) -> Estimates:
    """The env's own estimates, which cost nothing more. They have no quantiles."""
    return Estimates(played.mean, played.variance, np.zeros((*played.mean.shape, 0)))


def whole_bank(task: Task, sample: Sample) -> Estimates:
    """The paper's oracle: the posterior after every answer, with its quartiles."""
    return _accurate(task, sample, sample.all_answers(), QUARTILES)


def curve_lengths(task: Task) -> list[int]:
    longest = min(task.max_items, task.bank.n_items, LONGEST_CURVE)
    return sorted({length for length in (1, 3, 7, *range(5, longest, 5)) if length < longest} | {longest})


def why_no_curves(task: Task) -> str | None:
    if isinstance(task, TaskFamily):
        return "each bank shows agents its own threshold, past which they have no aim"
    if task.referee.goals and (task.blueprint or task.cohort):
        return (
            f"tests that go on past their goal would {'use up the pool' if task.cohort else 'meet another blueprint'}"
        )
    return "a budget ends tests at different lengths" if task.referee.budget else None


def long_tests(agent: Agent, task: Task, sample: Sample) -> np.ndarray:
    """The items of tests that stop for no goal. The agent's observation keeps its keys."""
    referee = task.referee
    never: dict[str, Any] = {} if task.blueprint and not referee.goals else {"threshold": _NEVER}
    if any(type(goal) is not Precision for goal in referee.goals):
        never = {"min_items": min(task.max_items, task.bank.n_items)}
    return play(agent, task.replace(**never, posterior="qmc", points=None, responses=None), sample).items


def responses_after(items: np.ndarray, answers: np.ndarray, length: int) -> np.ndarray:
    """What is known after the first `length` steps of each test."""
    people, places = np.nonzero(items[:, :length] >= 0)
    responses = np.zeros_like(answers)
    responses[people, items[people, places]] = answers[people, items[people, places]]
    return responses


def curve_model(task: Task) -> BeliefModel:
    return BeliefModel(task.bank, points=None if task.bank.n_draws > 1 else 4 * default_size(task.bank))


def by_length(agent: Agent, task: Task, sample: Sample) -> list[Estimates]:
    """Estimates, with quartiles, at each of `curve_lengths`."""
    items, model = long_tests(agent, task, sample), curve_model(task)
    return [
        _estimate(model, task, responses_after(items, sample.answers, length), QUARTILES)
        for length in curve_lengths(task)
    ]
