"""An agent's own tests, gone through again step by step, and played on past their stop."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.task import Task
from cat_gym.evaluation.accuracy import errors_after, errors_of
from cat_gym.evaluation.play import Played, slots_for
from cat_gym.evaluation.sample import Sample
from cat_gym.features.belief import BeliefModel
from cat_gym.posterior.lattice import default_size


class Paths(NamedTuple):
    """Some people's tests. Column t is the state after step t + 1; a test that has ended keeps its last errors."""

    people: np.ndarray
    worst: np.ndarray  # (people, steps): the variance that decides the stop; infinite where a test may not stop
    errors: np.ndarray  # (people, steps, 2): the mean posterior variance, and the mean squared error
    spent: np.ndarray  # (people, steps): the steps so far, or with costs what they cost


def paths(
    agent: Agent, task: Task, sample: Sample, played: Played, reference: np.ndarray, floor: float
) -> Iterator[Paths]:
    """The agent is asked only for the steps after `played`'s, until no target's variance is above `floor`."""
    # The threshold stays, so that the env computes the very variances on which the played tests stopped.
    alone = {"exposure_cap": None, "constraints": [each for each in task.constraints if "uses" not in each.needs]}
    quiet = task.replace(responses=None, strict=False, reward="paper", exposure_penalty=0.0, **alone)
    # Stopping on a noisy variance picks out its low values, so a coarse posterior must not judge its own error.
    is_coarse = task.posterior != "qmc" or (task.points is not None and task.points < default_size(task.bank))
    judge = BeliefModel(task.bank) if is_coarse else None
    slots = slots_for(quiet, len(sample))
    batch = EpisodeBatch(quiet, slots)
    for start in range(0, len(sample), slots):
        people = np.arange(start, min(start + slots, len(sample)))
        batch.begin(batch.all_rows[: len(people)], sample.answers[people], sample.sampling_seeds[people])
        yield Paths(people, *_walk(agent, batch, played, people, reference[people], floor, judge))


def _walk(
    agent: Agent,
    batch: EpisodeBatch,
    played: Played,
    people: np.ndarray,
    reference: np.ndarray,
    floor: float,
    judge: BeliefModel | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    task, everyone = batch.task, np.arange(len(people))
    plays_on = task.fixed_length is None
    worst, errors, spent = [], [], []
    wasted = np.zeros(len(people))
    rows, now = everyone, np.zeros((len(people), 2))
    state: Any = None
    for step in range(task.max_items):
        actions = played.items[people, step].astype(np.int64)
        fresh = rows[step >= played.steps[people[rows]]]
        if plays_on and (step == 0 or state is not None):  # an agent with a memory must see the whole test
            memory = {} if state is None else {"state": state, "episode_start": np.zeros(len(people), bool)}
            chosen, state = agent.predict(batch.observe(everyone), deterministic=True, **memory)
            actions[fresh] = np.ravel(chosen)[fresh]
        elif len(fresh):
            actions[fresh] = np.ravel(agent.predict(batch.observe(fresh), deterministic=True)[0])
        if len(moving := rows[actions[rows] >= 0]):  # a wasted step changes nothing but what is spent
            batch.step(moving, actions[moving])
        wasted[rows[actions[rows] < 0]] += task.referee.prices.wasted_step
        spent.append(np.minimum(batch.state.spent[everyone] + wasted, task.referee.most_cost))
        if judge is None:
            mean = batch.belief.mean[rows][:, list(task.targets)]
            now[rows] = errors_of(mean, batch.state.variance[rows], reference[rows])
        else:
            now[rows] = errors_after(judge, task, batch.state.responses[rows], reference[rows])
        deciding = np.full(len(people), np.inf)
        deciding[rows] = np.where(batch.verdict.minimums_met[rows], batch.state.variance[rows].max(axis=1), np.inf)
        worst.append(deciding)
        errors.append(now.copy())
        goes_on = plays_on & (deciding[rows] > floor) & batch.verdict.mask[rows].any(axis=1)
        rows = rows[goes_on | (step + 1 < played.steps[people[rows]])]
        if not len(rows):
            break
    return np.stack(worst, axis=1), np.stack(errors, axis=1), np.stack(spent, axis=1)
