"""An agent's expected cost without sampling: every branch of its tests is played once, in the env's own episode."""

import math

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.evaluation.sample import evaluated_tasks
from cat_gym.items.coding import code_of
from cat_gym.planning.population import Points, examinee_points, obstacle
from cat_gym.wrapping import adapted, plain_task

MOST_BRANCHES = 1 << 19
_CHUNK = 512
_TRIES = 32  # a random agent repeats its first choice this often only by a fluke


def exact_cost(agent: Agent, env: EnvOrTask) -> float:
    """The mean `cost` of a deterministic agent's tests. Its regret is this minus `solve(env).expected_cost`.

    :param agent: anything with `predict`. One that chooses at random, or has a recurrent state, is refused.
    :param env: an env or a `Task` whose longest test has at most 524,288 patterns of answers. Of a family,
        this is the mean over the banks that a comparison uses.
    """
    task = plain_task(env, "exact_cost")
    if isinstance(task, TaskFamily):
        return float(np.mean([exact_cost(agent, each) for each in evaluated_tasks(task)]))
    if cause := obstacle(task):
        raise ValueError(f"there is no exact cost on {task.bank.name}: {cause}")
    if math.prod(np.sort(task.bank.top_scores + 1)[-task.max_items :].tolist()) > MOST_BRANCHES:
        raise ValueError(
            f"tests of {min(task.max_items, task.bank.n_items)} items on {task.bank.name} have over {MOST_BRANCHES:,} "
            "patterns of answers, too many for an exact cost; use compare"
        )
    agent = adapted(agent, task)
    batch = EpisodeBatch(task, 1, item_features=getattr(agent, "reads_item_features", True))
    batch.begin(batch.all_rows, np.ones((1, task.bank.n_items), np.int8))
    _choices(agent, batch.taken(np.zeros(_TRIES, int)))
    points = examinee_points(task)
    return _cost_from(agent, task, points, batch, points.weights[None])


def _choices(agent: Agent, batch: EpisodeBatch) -> np.ndarray:
    (first, state), (second, _) = (agent.predict(batch.observe(batch.all_rows), deterministic=True) for _ in range(2))
    if state is not None or not np.array_equal(first, second):
        kind = "chooses at random" if state is None else "has a recurrent state"
        raise ValueError(f"an exact cost needs a deterministic agent without memory, but this one {kind}")
    return batch.checked_items(first, len(batch.all_rows))


def _cost_from(agent: Agent, task: Task, points: Points, batch: EpisodeBatch, weights: np.ndarray) -> float:
    """The part of the expected cost from tests that pass through `batch`. `weights` (slots, points) is their chance."""
    items = _choices(agent, batch)
    is_allowed = batch.verdict.mask[batch.all_rows, items]  # a wasted step has no answer, and so one branch
    last_score = np.where(is_allowed, task.bank.top_scores[items], 0)
    parents, scores = np.nonzero(np.arange(points.chances.shape[1]) <= last_score[:, None])
    total = 0.0
    for start in range(0, len(parents), _CHUNK):
        rows, answers = parents[start : start + _CHUNK], scores[start : start + _CHUNK]
        branches = batch.taken(rows)
        branches.hidden_answers[branches.all_rows, items[rows]] = code_of(answers)
        result = branches.step(branches.all_rows, items[rows])
        reached = weights[rows] * np.where(is_allowed[rows, None], points.chances[items[rows], answers], 1)
        is_over = result.terminated | result.truncated
        total += float(reached[is_over].sum(axis=1) @ branches.cost(np.flatnonzero(is_over)))
        if not is_over.all():
            total += _cost_from(agent, task, points, branches.taken(np.flatnonzero(~is_over)), reached[~is_over])
    return total
