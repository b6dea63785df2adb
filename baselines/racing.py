"""Choosing among a rule's settings on simulated examinees, so that luck does not choose."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count

import numpy as np

from cat_gym.baselines.best import BestRule, RuleSettings
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import play, slots_for
from cat_gym.evaluation.sample import MAX_CELLS, VALIDATION, Sample, draw_sample, sample_on

_HEATS, _FINAL = (0.5, 1.5, 4.5), 8  # their sizes, as multiples of `examinees`
_LEAST_GAIN = 0.002  # a share of the cost that is not worth more examinees
_PEOPLE_A_BANK = 100
_SEEDS_APART = 1_000  # from those of another tuning, and from those that choose a training run's checkpoint


class Races:
    """Challengers run in ever larger heats. The last one left must then beat the holder on people new to both."""

    def __init__(self, task: Task, examinees: int, seed: int) -> None:
        self._task, self._examinees, self._seeds = task, examinees, count(_SEEDS_APART * (seed + 1))
        self._costs = lru_cache(256)(self._play)
        self._holder: RuleSettings | None = None

    def winner(self, holder: RuleSettings, challengers: Sequence[RuleSettings]) -> RuleSettings:
        if holder != self._holder:  # it was lucky in the heats that it won
            self._holder, self._heats = holder, [(size, next(self._seeds)) for size in _HEATS]
        for run in range(1, len(_HEATS) + 1):
            gains = {each: self._gain(each, holder, self._heats[:run]) for each in challengers}
            hopeful = [each for each, (gain, error) in gains.items() if gain + 2 * error > _LEAST_GAIN]
            challengers = sorted(hopeful, key=gains.__getitem__, reverse=True)[: len(gains) // 3 + 1]
        if not challengers or gains[challengers[0]][0] <= _LEAST_GAIN / 2:
            return holder
        gain, error = self._gain(challengers[0], holder, [(_FINAL, next(self._seeds))])
        return challengers[0] if gain > error else holder

    def _gain(self, ours: RuleSettings, theirs: RuleSettings, heats: list[tuple[float, int]]) -> tuple[float, float]:
        """The share of their cost that ours saves, and its standard error."""
        new, old = (np.concatenate([self._costs(settings, *heat) for heat in heats]) for settings in (ours, theirs))
        saved = (old - new) / old.mean()
        return saved.mean(), saved.std() / np.sqrt(len(saved))

    def _play(self, settings: RuleSettings, size: float, seed: int) -> np.ndarray:
        task = self._task
        people = min(int(np.ceil(size * self._examinees)), MAX_CELLS // max(task.bank.n_items, task.max_items))
        if not isinstance(task, TaskFamily):
            return costs_of(BestRule(task, settings), draw_sample(task, people, seed, VALIDATION))
        # Each heat has validation banks of its own, whose means are what varies independently.
        banks = seed * _SEEDS_APART + np.arange(max(people, 2 * _PEOPLE_A_BANK)) // _PEOPLE_A_BANK
        sample = sample_on(task, "validation", banks, seed, VALIDATION)
        return np.array([costs_of(BestRule(own, settings), sample.of(who)).mean() for own, who in sample.by_bank(task)])


def costs_of(rule: BestRule, sample: Sample) -> np.ndarray:
    """`play`'s costs, in a fraction of its time: people share one slot for as long as they answer alike."""
    task = rule.task
    if isinstance(task, TaskFamily):
        return sample.gathered(task, lambda own, who: [costs_of(BestRule(own, rule.settings), sample.of(who))])[0]
    if task.referee.needs_uses or task.posterior != "qmc" or not sample.answers.all():
        return play(rule, task, sample).cost  # more than the answers given decides these tests
    start, costs, most = EpisodeBatch(task, 1), np.empty(len(sample)), slots_for(task, len(sample))
    start.begin(start.all_rows, sample.answers[:1])
    waiting = [(start, np.arange(len(sample)), np.zeros(len(sample), int))]  # a batch, its people, and their slots
    while waiting:
        batch, people, slots = waiting.pop()
        rows, slots = np.unique(slots, return_inverse=True)
        items = rule.predict(batch.observe(rows))[0][slots]
        paths = 256 * slots + sample.answers[people, items].view(np.uint8)
        _, leaders, branches = np.unique(paths, return_index=True, return_inverse=True)
        for first in range(0, len(leaders), most):
            led, is_here = leaders[first : first + most], (first <= branches) & (branches < first + most)
            after, who, where = batch.taken(rows[slots[led]]), people[is_here], branches[is_here] - first
            after.hidden_answers[:] = sample.answers[people[led]]
            result = after.step(after.all_rows, items[led])
            goes_on = ~(result.terminated | result.truncated)[where]
            costs[who] = after.cost(where)
            if goes_on.any():
                waiting.append((after, who[goes_on], where[goes_on]))
    return costs
