"""Give a sample of examinees their tests."""

import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.batch import EpisodeBatch, observation_bytes
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.rewards import cost_reward
from cat_gym.episode.task import Task
from cat_gym.evaluation.sample import Sample

_SLOTS = 512
# More are quicker, but would give other tests if the agent draws random numbers, or slots count their items' uses.
_SLOTS_IF_ALIKE = 1024
_BATCH_BYTES = 32 << 20
# An exposure cap is kept within each slot, up to one test, so a slot must see many tests.
_TESTS_PER_CAPPED_SLOT = 200

OnTestsEnded = Callable[[int], object]


@dataclass(frozen=True)
class Played:
    """One agent's tests, one row an examinee."""

    length: np.ndarray  # the protocol's count: an unfinished test counts as max_items
    steps: np.ndarray  # the steps really taken
    success: np.ndarray
    reason: list[str]
    reward: np.ndarray  # the sum over the test
    items: np.ndarray  # (people, max_items) in order; −1 for a wasted step and after the end
    responses: np.ndarray  # (people, items) coded
    cap_relaxed: np.ndarray  # whether the exposure cap had to give way
    variance: np.ndarray  # (people, targets) at the stop
    seconds: float  # spent choosing items and updating posteriors
    cost: np.ndarray  # as in the last `info`
    spent: np.ndarray  # what the steps really cost
    pass_chance: np.ndarray  # at the stop; 0 without a `Classification`
    mean: np.ndarray  # (people, targets): the env's own estimate at the stop
    complete: np.ndarray  # whether it met its least length, and every constraint's `complete`
    overruled_share: float = 0.0  # of the choices, in which the policy's own favourite was masked
    reward_is_changed: bool = False  # whether wrappers gave other rewards than the task's


class Record:
    """What becomes a `Played`, filled in as tests end."""

    def __init__(self, task: Task, sample: Sample) -> None:
        people, self._task, self.length = len(sample), task, np.zeros(len(sample), int)
        self.steps, self.success, self.reason = np.zeros(people, int), np.zeros(people, bool), [""] * people
        self.items = np.full((people, task.max_items), -1, np.int32)
        self.responses, self.reward = np.zeros_like(sample.answers), np.zeros(people)
        self.variance, self.cap_relaxed = np.zeros((people, len(task.targets))), np.zeros(people, bool)
        self.cost, self.spent, self.pass_chance = np.zeros((3, people))
        self.mean, self.complete = np.zeros_like(self.variance), np.zeros(people, bool)

    def start_clock(self) -> None:
        self._started = time.perf_counter()

    def close(self, batch: EpisodeBatch, rows: np.ndarray, who: np.ndarray, by_wrapper: bool = False) -> None:
        """Keep the ends of the tests in `rows`, which those people took. A wrapper's end costs what was spent."""
        self.steps[who], self.success[who] = batch.state.steps[rows], batch.verdict.success[rows]
        self.responses[who], self.variance[who] = batch.state.responses[rows], batch.state.variance[rows]
        self.cap_relaxed[who] = batch.cap_relaxed[rows]
        counts = self.success[who] | by_wrapper
        self.length[who] = batch.referee.lengths(self.steps[who], counts)
        self.cost[who], self.spent[who] = (
            batch.referee.cost(self.variance[who], batch.state.spent[rows], counts),
            batch.state.spent[rows],
        )
        self.pass_chance[who] = 0 if batch.state.pass_chance is None else batch.state.pass_chance[rows]
        self.complete[who] = batch.verdict.minimums_met[rows]
        self.mean[who] = batch.belief.mean[rows].take(self._task.targets, axis=1)
        for person, reason in zip(who.tolist(), batch.reasons(rows), strict=True):
            self.reason[person] = "wrapper" if by_wrapper else reason

    def played(self) -> Played:
        seconds = time.perf_counter() - self._started
        tests = (self.success, self.reason, self.reward, self.items, self.responses, self.cap_relaxed, self.variance)
        return Played(
            self.length, self.steps, *tests, seconds, self.cost, self.spent, self.pass_chance, self.mean, self.complete
        )


def slots_for(task: Task, people: int, counts_tests: bool = False, most: int = _SLOTS) -> int:
    """How many people to test at once."""
    slots = min(people, most, max(1, _BATCH_BYTES // observation_bytes(task)))
    if task.cohort:
        return min(slots, -(-people // task.cohort.size))
    return min(slots, max(1, people // _TESTS_PER_CAPPED_SLOT)) if counts_tests or task.referee.needs_uses else slots


def following(people: Any, slots: int, task: Task) -> Any:
    """Who takes each person's slot next. A slot tests a whole cohort in turn."""
    size = task.people_an_episode
    return people + 1 + (slots - 1) * size * ((people + 1) % size == 0)


def play(agent: Agent, task: Task, sample: Sample, progress: OnTestsEnded | None = None) -> Played:
    """Run `agent.predict` on batches of observations. `progress` is told how many more tests have ended."""
    if isinstance(task, TaskFamily):
        return _bank_by_bank(agent, task, sample, progress)
    if hasattr(type(agent), "play_tests"):  # `adapted` gave it wrappers, which need an env of their own for each test
        return agent.play_tests(task, sample, progress)  # type: ignore[attr-defined]
    is_alike = getattr(agent, "_ignores_batch", False) and not (task.referee.needs_uses or task.exposure_penalty)
    people, slots = len(sample), slots_for(task, len(sample), most=_SLOTS_IF_ALIKE if is_alike else _SLOTS)
    batch = EpisodeBatch(task, slots, item_features=getattr(agent, "reads_item_features", True))
    record = Record(task, sample)
    seated, rows, state = batch.all_rows * task.people_an_episode, batch.all_rows, None
    batch.begin(rows, *sample.tests_of(seated))
    record.start_clock()
    while len(rows):
        # Once an agent shows a recurrent state, every slot stays in the batch so that the rows stay aligned.
        if state is None:
            actions, state = agent.predict(batch.observe(rows), deterministic=True)
        else:
            observation, fresh = batch.observe(batch.all_rows), batch.state.steps == 0
            fresh &= seated % task.people_an_episode == 0
            actions, state = agent.predict(observation, state=state, episode_start=fresh, deterministic=True)
            actions = np.asarray(actions)[rows]
        result = batch.step(rows, actions)
        record.items[seated[rows], batch.state.steps[rows] - 1] = np.where(result.masked_action, -1, np.ravel(actions))
        record.reward[seated[rows]] += result.reward
        ended = rows[result.terminated | result.truncated]
        while len(ended):
            record.close(batch, ended, seated[ended])
            if progress is not None:
                progress(len(ended))
            seated[ended] = following(seated[ended], slots, task)
            if len(ended := ended[seated[ended] < people]):
                batch.begin(ended, *sample.tests_of(seated[ended]))
            if not task.cohort:
                break
            ended = ended[~batch.verdict.mask[ended].any(axis=1)]  # no item may be left for someone
            record.reward[seated[ended]] -= batch.cost(ended) * (task.reward is cost_reward)
        if seated.max() >= people:  # until then `rows` is `all_rows`, for which the batch is quicker
            rows = np.flatnonzero(seated < people)
    return record.played()


def _bank_by_bank(agent: Agent, family: TaskFamily, sample: Sample, progress: OnTestsEnded | None) -> Played:
    parts: list[Played] = []
    names = [field.name for field in fields(Played) if field.type in (np.ndarray, list[str])]

    def work(task: Task, people: np.ndarray) -> list[np.ndarray]:
        parts.append(play(agent, task, sample.of(people), progress))
        return [getattr(parts[-1], name) for name in names]

    joined: dict[str, Any] = dict(zip(names, sample.gathered(family, work), strict=True))
    joined |= {"reason": joined["reason"].tolist(), "seconds": sum(part.seconds for part in parts)}
    return Played(**joined, reward_is_changed=any(part.reward_is_changed for part in parts))
