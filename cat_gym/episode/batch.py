"""The dynamics of a test, for a batch of examinees at once."""

from typing import Any, NamedTuple

import numpy as np

from cat_gym.checks import whole_number
from cat_gym.episode.constraints.exposure import ExposureLedger
from cat_gym.episode.rewards import Transition
from cat_gym.episode.task import Task
from cat_gym.features.belief import Belief
from cat_gym.features.direct import PSI_COLUMNS
from cat_gym.items.history import history_rows

Observation = dict[str, np.ndarray]

MAX_SLOTS = 65_536
MAX_OBSERVATION_BYTES = 2 << 30


class StepResult(NamedTuple):
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    masked_action: np.ndarray


def observation_bytes(task: Task) -> int:
    items, factors = task.bank.loadings.shape
    return 4 * (items * (PSI_COLUMNS + factors + 1) + task.max_items * task.history_width)


class EpisodeBatch:
    """Slots that each hold one test. Methods take `rows`, an array of distinct slot numbers.

    Without `item_features`, the observation's `psi` and `gain` have no rows, which saves much of a step.
    """

    def __init__(self, task: Task, slots: int, item_features: bool = True) -> None:
        whole_number(slots, "the number of envs", 1, MAX_SLOTS)
        if slots * observation_bytes(task) > MAX_OBSERVATION_BYTES:
            raise ValueError(
                f"{slots:,} envs on this bank need {slots * observation_bytes(task) / 2**30:.1f} GiB for each "
                f"observation; the limit is {MAX_OBSERVATION_BYTES >> 30} GiB, so use fewer envs"
            )
        self.task = task
        self.all_rows = np.arange(slots)
        bank, items = task.bank, task.bank.n_items
        self.belief = Belief.zeros(slots, task.bank, item_features)
        self.hidden_answers = np.zeros((slots, items), np.int8)
        self.responses = np.zeros((slots, items), np.int8)
        self.available = np.zeros((slots, items), bool)
        self.mask = np.zeros((slots, items), bool)
        self.history = np.zeros((slots, task.max_items, task.history_width), np.float32)
        self.variance = np.zeros((slots, len(task.targets)))
        self.length = np.zeros(slots, np.int64)
        self.items_given = np.zeros(slots, np.int64)
        self.success = np.zeros(slots, bool)
        self.minimums_met = np.zeros(slots, bool)
        self.cap_relaxed = np.zeros(slots, bool)
        self.sampling_seeds = np.zeros(slots, np.int64)
        tracks_exposure = task.exposure_cap is not None or task.exposure_penalty > 0
        self.ledger = ExposureLedger(slots, items, task.exposure_cap) if tracks_exposure else None
        self._tuples = history_rows(bank.point_models, bank.prior_cov, bank.is_two_parameter).astype(np.float32)
        self._prior = task.model.belief(np.zeros((1, items), np.int8), item_features=item_features)
        self._prior.mean[0], self._prior.cov[0] = task.bank.prior_mean, task.bank.prior_cov
        self._prior_variance = task.target_variances(self._prior.cov)

    def begin(self, rows: np.ndarray, answers: np.ndarray, sampling_seeds: Any = 0) -> None:
        """Start new tests. `answers` is coded, with 0 for an item that the person cannot be given."""
        self.hidden_answers[rows] = answers
        self.available[rows] = answers != 0
        self.sampling_seeds[rows] = sampling_seeds
        for array in (self.responses, self.history, self.length, self.items_given, self.cap_relaxed):
            array[rows] = 0
        for array, prior in zip(self.belief, self._prior, strict=True):
            array[rows] = prior
        self.variance[rows] = self._prior_variance
        if self.ledger is not None:
            self.ledger.tests[rows] += 1
        self._settle(rows)

    def withdraw(self, rows: np.ndarray, items: np.ndarray) -> None:
        """Take items out of tests without using a step."""
        self.available[rows, items] = False
        self._settle(rows)

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        task, at = self.task, self._index(rows)
        items = self._checked(actions, len(rows))
        allowed = self.mask[rows, items]
        if task.strict and not allowed.all():
            raise ValueError(f"item {items[~allowed][0]} is masked: it was given already, or may not be given")
        before = self.variance[at].copy()
        answers = self.hidden_answers[rows, items] * allowed
        penalty: np.ndarray | float = 0.0
        if self.ledger is not None:
            penalty = task.exposure_penalty * self.ledger.rate(rows, items) * allowed
            self.ledger.uses[rows, items] += allowed
        if allowed.all():
            self._record(rows, items, answers)
        else:
            self._record(rows[allowed], items[allowed], answers[allowed])
        self.length[at] += 1
        self._settle(rows)
        terminated, truncated = self.ended(rows)
        after, length, success = self.variance[at].copy(), self.length[at].copy(), self.success[at].copy()
        transition = Transition(items, answers, before, after, task.threshold, length, success, terminated)
        reward = np.asarray(task.reward(transition), dtype=float)
        if reward.shape not in ((), rows.shape) or not np.isfinite(reward).all():
            raise ValueError(f"the reward must be one finite number for each of {len(rows)} tests, not {reward!r}")
        return StepResult(np.zeros(len(rows)) + reward - penalty, terminated, truncated, ~allowed)

    def ended(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each test has terminated, and whether it was truncated instead."""
        at = self._index(rows)
        out_of_steps = self.length[at] >= self.task.max_items
        reached = self.success[at] if self.task.fixed_length is None else out_of_steps
        terminated = reached | ~self.mask[at].any(axis=1)
        return terminated, out_of_steps & ~terminated

    def outcome(self, row: int) -> dict[str, Any]:
        """What the last `info` of an ended test reports."""
        if self.task.fixed_length is not None:
            reason = "fixed_length" if self.length[row] >= self.task.fixed_length else "no_items"
        else:
            reason = "precision" if self.success[row] else "max_items" if self.mask[row].any() else "no_items"
        outcome = {"reason": reason, "length": int(self.length[row]), "is_success": bool(self.success[row])}
        if self.task.exposure_cap is not None:
            outcome["exposure_cap_relaxed"] = bool(self.cap_relaxed[row])
        return outcome

    def observe(self, rows: np.ndarray | int) -> Observation:
        """Fresh copies, with a leading batch axis unless `rows` is one number. Never reads `hidden_answers`."""
        return {
            "action_mask": self.mask.take(rows, axis=0).view(np.int8),
            "gain": self.belief.gain.take(rows, axis=0),
            "history": self.history.take(rows, axis=0),
            "posterior_cov": self.belief.cov[rows].astype(np.float32),
            "posterior_mean": self.belief.mean[rows].astype(np.float32),
            "psi": self.belief.psi.take(rows, axis=0),
            "responses": self.responses.take(rows, axis=0),
        }

    def _index(self, rows: np.ndarray) -> np.ndarray | slice:
        """A slice where it can stand for `rows`: indexing by arrays is much of a single env's time."""
        return slice(None) if rows is self.all_rows else rows

    def _checked(self, actions: Any, count: int) -> np.ndarray:
        items = np.asarray(actions)
        if items.dtype.kind not in "iu" or items.size != count:
            raise ValueError(f"expected {count} action(s), each a whole item number, not {actions!r}")
        items = items.reshape(count).astype(np.int64)
        outside = items.view(np.uint64) >= self.task.bank.n_items  # negative numbers wrap to huge ones
        if outside.any():
            raise ValueError(f"action {items[outside][0]} is outside the bank's items, 0 to {self.mask.shape[1] - 1}")
        return items

    def _record(self, rows: np.ndarray, items: np.ndarray, answers: np.ndarray) -> None:
        at = self._index(rows)
        self.responses[rows, items] = answers
        self.available[rows, items] = False
        self.history[rows, self.items_given[at]] = self._tuples[np.maximum(answers, 0), items]
        self.items_given[at] += 1
        self.task.model.update(self.belief, self.responses, rows, self.sampling_seeds)
        self.variance[at] = self.task.target_variances(self.belief.cov[at])

    def _settle(self, rows: np.ndarray) -> None:
        """Work out the mask and the stop from the rest of the state."""
        task, at = self.task, self._index(rows)
        allowed = self.available[at]
        minimums_met = self.items_given[at] >= task.min_items
        success = minimums_met & (self.variance[at].max(axis=1) <= task.threshold)
        if task.content:
            could_stop = success & (task.fixed_length is None)
            steps_left = task.max_items - self.length[at]
            allowed, complete = task.content.restrict(allowed, self.responses[at] != 0, steps_left, could_stop)
            success &= complete
            minimums_met &= complete
        if self.ledger is not None:
            allowed, relaxed = self.ledger.restrict(rows, allowed)
            goes_on = (self.length[at] < task.max_items) & (~success | (task.fixed_length is not None))
            self.cap_relaxed[at] |= relaxed & goes_on
        self.mask[at], self.success[at], self.minimums_met[at] = allowed, success, minimums_met
