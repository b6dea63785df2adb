"""Copies of a test under way that know nothing of the examinee but the answers given."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cat_gym.agent_interface import as_batch
from cat_gym.envs.single import CATEnv
from cat_gym.episode.batch import Observation
from cat_gym.episode.env_batch import EnvBatch
from cat_gym.episode.families.family import TaskFamily, one_bank
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.features.outcomes import next_moments
from cat_gym.items.coding import code_of
from cat_gym.wrapping import plain_task

_blanks: WeakKeyDictionary[Task, CATEnv] = WeakKeyDictionary()


class Outcomes(NamedTuple):
    """What `outcomes` returns: what the env would do after each score of each item.

    Each array starts with the axes (items, scores), after one for people if the observation had that.
    A score that an item does not have has chance 0, and the other entries of its top score.

    :param chances: the posterior chance of the score.
    :param observations: the next observation.
    :param rewards: the step's reward.
    :param terminated: whether the test would terminate.
    :param truncated: whether it would be truncated.
    """

    chances: np.ndarray
    observations: Observation
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


def _blank_env(task: Task) -> CATEnv:
    """An env of the task that holds nobody's answers. Making one is slow, so it is kept."""
    if task not in _blanks:
        _blanks[task] = CATEnv(task=task.without_answers())
    return _blanks[task]


def _tests_of(env: EnvOrTask, observation: Mapping[str, Any] | None, verb: str) -> tuple[CATEnv, EnvBatch, bool]:
    """A blank env, the tests in a batch like its own, and whether they came with a batch axis."""
    if isinstance(task := plain_task(env, verb), TaskFamily):
        is_live = observation is None and isinstance(single := getattr(env, "unwrapped", None), CATEnv)
        task = single.task if is_live else one_bank(task, verb)  # type: ignore[union-attr]
    if task.rewards_held_out:
        raise ValueError(
            f"{verb} reads no unseen answer, so it cannot give a reward on held-out ones: pass it "
            "task.without_answers() and the observation"
        )
    blank = _blank_env(task)
    if observation is not None:
        observations, batched = as_batch(observation)
        shapes = {key: space.shape for key, space in blank.task.observation_space().items()}
        if {key: values.shape[1:] for key, values in observations.items()} != shapes:
            raise ValueError(f"{verb} needs the task's whole observation, of shapes {shapes}")
        tests = blank._batch.taken(np.zeros(len(observations["responses"]), int))
        tests.take_up(observations)
    elif isinstance(single := getattr(env, "unwrapped", None), CATEnv):
        if not single._is_under_way():
            raise gym.error.ResetNeeded("no test is under way: call reset() first")
        tests, batched = single._batch.taken(single._batch.all_rows), False
        tests.task, tests.referee = blank.task, blank.task.referee
        tests.history = tests.history[:, : blank.task.max_items]
    else:
        raise ValueError(f"{verb} needs an observation, unless it is given a single env")
    if np.logical_or(*tests.ended(tests.all_rows)).any():
        raise ValueError(f"{verb} needs a test that is not over")
    return blank, tests, batched


def redrawn(env: EnvOrTask, observation: Mapping[str, Any] | None = None, *, seed: Any = None) -> CATEnv:
    """A cheap copy of a test under way, whose examinee is drawn anew from the posterior. Step it to plan.

    :param env: a single env. With `observation`, any env or a `Task`.
    :param observation: of one test, to go on from in place of the env's own. What it masks stays masked.
    :param seed: a number or a NumPy generator, for the new examinee.
    """
    blank, tests, batched = _tests_of(env, observation, "redrawn")
    if batched:
        raise ValueError("redrawn takes the observation of one test, without a batch axis")
    rng = np.random.default_rng(seed)
    tests.trail.seeds[:] = rng.integers(2**53)
    cloud = blank.task.model.posterior.cloud(tests.state.responses, tests.trail.seeds)
    below = cloud.weights[0].cumsum(dtype=float)
    traits = cloud.points[0, :, below.searchsorted(rng.random() * below[-1])].astype(float)
    drawn = blank.task.population.answers_of(traits[None], rng)
    tests.hidden_answers = np.where(tests.state.available, drawn, tests.state.responses)
    twin = copy.copy(blank)
    twin._go_on_from(tests, traits, rng)
    return twin


def outcomes(env: EnvOrTask, items: ArrayLike, observation: Mapping[str, Any] | None = None) -> Outcomes:
    """The chance of each answer to each of `items`, and what the env would return after it. The env is not changed.

    :param env: a single env. With `observation`, any env or a `Task`.
    :param items: allowed items; for a batch of observations, a row of them for each.
    :param observation: of one test or a batch, to go on from in place of the env's own.
    """
    blank, tests, batched = _tests_of(env, observation, "outcomes")
    task, people = blank.task, len(tests.all_rows)
    if np.ndim(items) != 1 + batched or (batched and np.shape(items)[0] != people) or not np.size(items):
        wanted = f"a row of items for each of {people} tests" if batched else "a list of items"
        raise ValueError(f"outcomes needs {wanted}, not an array of shape {np.shape(items)}")
    chosen = tests.checked_items(items, np.size(items)).reshape(people, -1)
    if not (allowed := np.take_along_axis(tests.verdict.mask, chosen, axis=1)).all():
        raise ValueError(f"item {chosen[~allowed][0]} is masked, so it has no outcomes")
    variance = tests.belief.cov.diagonal(axis1=1, axis2=2)
    chances = next_moments(task.model, tests.state.responses, variance, chosen).chances.astype(float)
    person, place, score = (axis.ravel() for axis in np.indices(chances.shape))
    branches, given = tests.taken(person), chosen[person, place]
    branches.hidden_answers[branches.all_rows, given] = code_of(np.minimum(score, task.bank.top_scores[given]))
    result = branches.step(branches.all_rows, given)
    shape = chances.shape if batched else chances.shape[1:]
    after = {key: part.reshape(*shape, *part.shape[1:]) for key, part in branches.observe(branches.all_rows).items()}
    chances /= chances.sum(axis=2, keepdims=True)
    return Outcomes(chances.reshape(shape), after, *(part.reshape(shape) for part in result[:3]))
