"""Give a sample of examinees their tests."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cat_gym.choice import Agent
from cat_gym.episode.batch import EpisodeBatch, observation_bytes
from cat_gym.episode.task import Task
from cat_gym.evaluation.sample import Sample

_SLOTS = 512
_BATCH_BYTES = 32 << 20
# An exposure cap is kept within each slot, up to one test, so a slot must see many tests.
_TESTS_PER_CAPPED_SLOT = 200

Progress = Callable[[int], object]


@dataclass(frozen=True)
class Played:
    """One agent's tests, one row an examinee."""

    length: np.ndarray  # the protocol's count: an unfinished test counts as max_items
    steps: np.ndarray  # the steps really taken
    success: np.ndarray
    reason: list[str]
    reward: np.ndarray  # the sum over the test
    items: np.ndarray  # (people, max_items) in order; −1 for a wasted step and after the end
    responses: np.ndarray  # (people, items) signed
    cap_relaxed: np.ndarray  # whether the exposure cap had to give way
    variance: np.ndarray  # (people, targets) at the stop
    seconds: float  # spent choosing items and updating posteriors


def play(agent: Agent, task: Task, sample: Sample, progress: Progress | None = None) -> Played:
    """Run `agent.predict` on batches of observations. `progress` is told how many more tests have ended."""
    people = len(sample)
    slots = min(people, _SLOTS, max(1, _BATCH_BYTES // observation_bytes(task)))
    if task.exposure_cap is not None:
        slots = min(slots, max(1, people // _TESTS_PER_CAPPED_SLOT))
    batch = EpisodeBatch(task, slots)
    steps, success, reason = np.zeros(people, int), np.zeros(people, bool), [""] * people
    items = np.full((people, task.max_items), -1, np.int32)
    responses, reward = np.zeros_like(sample.answers), np.zeros(people)
    variance, cap_relaxed = np.zeros((people, len(task.targets))), np.zeros(people, bool)
    seated, rows = batch.all_rows.copy(), batch.all_rows
    batch.begin(rows, sample.answers[:slots], sample.sampling_seeds[:slots])
    state, started = None, time.perf_counter()
    while len(rows):
        # Once an agent shows a recurrent state, every slot stays in the batch so that the rows stay aligned.
        if state is None:
            actions, state = agent.predict(batch.observe(rows), deterministic=True)
        else:
            observation, fresh = batch.observe(batch.all_rows), batch.length == 0
            actions, state = agent.predict(observation, state=state, episode_start=fresh, deterministic=True)
            actions = np.asarray(actions)[rows]
        result = batch.step(rows, actions)
        items[seated[rows], batch.length[rows] - 1] = np.where(result.masked_action, -1, np.ravel(actions))
        reward[seated[rows]] += result.reward
        ended = rows[result.terminated | result.truncated]
        who = seated[ended]
        steps[who], success[who], responses[who] = batch.length[ended], batch.success[ended], batch.responses[ended]
        cap_relaxed[who], variance[who] = batch.cap_relaxed[ended], batch.variance[ended]
        for row in ended:
            reason[seated[row]] = batch.outcome(row)["reason"]
        seated[ended] += slots
        refilled = ended[seated[ended] < people]
        if len(refilled):
            batch.begin(refilled, sample.answers[seated[refilled]], sample.sampling_seeds[seated[refilled]])
        rows = np.flatnonzero(seated < people)
        if progress is not None and len(ended):
            progress(len(ended))
    length = steps if task.fixed_length is not None else np.where(success, steps, task.max_items)
    seconds = time.perf_counter() - started
    return Played(length, steps, success, reason, reward, items, responses, cap_relaxed, variance, seconds)
