"""How often a rule would give each item of a cohort's pool if no quota held it back, on simulated people."""

import json
from collections.abc import Callable, Iterator
from functools import wraps

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import RATIONING, draw_sample

ROUNDS = 40
_PEOPLE, _PEOPLE_UNDER_A_BLUEPRINT = 160, 24
_KEPT = 16


def removed_variance(task: Task, observation: Observation) -> np.ndarray:
    """(people, items): what each allowed item is expected to take off the targets' summed variance."""
    variance = task.target_variances(observation["posterior_cov"])
    removed = np.einsum("pjk,pk->pj", observation["gain"].take(task.targets, axis=2), variance)
    return removed * (observation["action_mask"] > 0)


def without_quotas(task: Task) -> Task:
    alone = [each for each in task.constraints if "uses" not in each.needs]
    quick = {"posterior": "qmc", "points": None, "observation": "posterior", "strict": False, "reward": None}
    return task.without_answers().replace(cohort=None, exposure_cap=None, constraints=alone, **quick)


def demands(agent: Agent, free: Task) -> Iterator[tuple[float, np.ndarray]]:
    """For each round: the share of the rounds that is done, and of its tests that gave each item."""
    people = _PEOPLE_UNDER_A_BLUEPRINT if free.blueprint else _PEOPLE
    for number in range(ROUNDS):
        played = play(agent, free, draw_sample(free, people, number, RATIONING))
        yield number / ROUNDS, (played.responses != 0).mean(axis=0)


def kept_by_task(fit: Callable[[Task], np.ndarray]) -> Callable[[Task], np.ndarray]:
    """A fit takes seconds, and a run makes its task anew many times."""
    kept: dict[str, np.ndarray] = {}

    @wraps(fit)
    def fitted(task: Task) -> np.ndarray:
        key = json.dumps([str(task.cohort), without_quotas(task).describe(complete=True)], default=str)
        if key not in kept:
            if len(kept) >= _KEPT:
                kept.clear()
            kept[key] = fit(task)
        return kept[key]

    return fitted
