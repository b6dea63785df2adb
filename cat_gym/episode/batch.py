"""The dynamics of a test, for a batch of examinees at once."""

import copy
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from cat_gym.checks import whole_number
from cat_gym.episode.constraints.exposure import ExposureLedger
from cat_gym.episode.held_out import HeldOutLosses
from cat_gym.episode.rewards import Transition, paper_reward
from cat_gym.episode.stops import State
from cat_gym.episode.task import Task
from cat_gym.features.belief import Belief
from cat_gym.features.direct import PSI_COLUMNS
from cat_gym.items.history import history_rows

Observation = dict[str, np.ndarray]
"""The env's dict of arrays."""

MAX_SLOTS = 65_536
MAX_OBSERVATION_BYTES = 2 << 30
_SLOT_ARRAYS = (
    *("hidden_answers", "responses", "available", "mask", "history", "variance", "length", "items_given", "success"),
    *("minimums_met", "cap_relaxed", "sampling_seeds", "cause", "open_passage", "entered", "pass_chance", "_spent"),
)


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

    Without `item_features`, the observation's `psi` and `gain` have no rows, which saves much of a step. A task
    whose stop needs `gain` has them anyway.
    """

    def __init__(self, task: Task, slots: int, item_features: bool = True) -> None:
        whole_number(slots, "the number of envs", 1, MAX_SLOTS)
        if slots * observation_bytes(task) > MAX_OBSERVATION_BYTES:
            raise ValueError(
                f"{slots:,} envs on this bank need {slots * observation_bytes(task) / 2**30:.1f} GiB for each "
                f"observation; the limit is {MAX_OBSERVATION_BYTES >> 30} GiB, so use fewer envs"
            )
        self.task, self.referee = task, task.referee
        item_features = item_features or task.referee.needs_gain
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
        self.cause = np.full(slots, -1)
        self.open_passage = np.full(slots, -1)
        self.entered = np.zeros((slots, len(task.passages)), bool)
        self.pass_chance = np.zeros(slots)
        self._spent = np.zeros(slots)
        self._has_extras = task.referee.needs_spent or task.referee.classification is not None
        tracks_exposure = task.exposure_cap is not None or task.exposure_penalty > 0
        self.ledger = ExposureLedger(slots, items, task.exposure_cap) if tracks_exposure else None
        self._held_out = HeldOutLosses(bank, slots) if task.rewards_held_out else None
        self._tuples = history_rows(bank.point_models, bank.prior_cov, bank.is_two_parameter).astype(np.float32)
        self._prior = task.model.belief(np.zeros((1, items), np.int8), item_features=item_features)
        self._prior.mean[0], self._prior.cov[0] = task.bank.prior_mean, task.bank.prior_cov
        self._prior_variance = task.target_variances(self._prior.cov)
        self._prior_chance = task.pass_chance(self.responses[:1]) if self.referee.classification else 0.0

    @property
    def spent(self) -> np.ndarray:
        """What each test's steps have cost so far."""
        return self._spent if self.referee.needs_spent else self.length

    def begin(self, rows: np.ndarray, answers: np.ndarray, sampling_seeds: Any = 0, held_out: Any = None) -> None:
        """Start new tests. `answers` is coded, with 0 for an item that the person cannot be given.

        :param held_out: coded answers to other items, which only the reward may read.
        """
        if self._held_out is not None:
            self._held_out.begin(rows, held_out)
        self.hidden_answers[rows] = answers
        self.available[rows] = answers != 0
        self.sampling_seeds[rows] = sampling_seeds
        for array in (self.responses, self.history, self.length, self.items_given, self.cap_relaxed):
            array[rows] = 0
        for array, prior in zip(self.belief, self._prior, strict=True):
            array[rows] = prior
        self.variance[rows] = self._prior_variance
        if self._has_extras:
            self._spent[rows], self.open_passage[rows], self.entered[rows] = 0, -1, False
            self.pass_chance[rows] = self._prior_chance
        if self.ledger is not None:
            self.ledger.tests[rows] += 1
        self._settle(rows)

    def set_tests(self, rows: np.ndarray, items: np.ndarray, answers: np.ndarray, sampling_seeds: Any = 0) -> None:
        """Put slots where tests would be after `items`, with one update of the posterior. No mask is checked.

        :param items: (rows, any length): each test's items in order, then −1.
        :param answers: as for `begin`: those of `items`, and those that later steps will get.
        """
        items = np.asarray(items)
        tests, places = np.nonzero(items >= 0)
        chosen, counts = items[tests, places], np.bincount(tests, minlength=len(rows))
        given = np.zeros((len(rows), self.task.bank.n_items), bool)
        given[tests, chosen] = True
        is_sound = (given.sum(axis=1) == counts).all() and (places < counts[tests]).all()
        if not is_sound or counts.max(initial=0) > self.task.max_items or not answers[given].all():
            raise ValueError("each test takes at most max_items different items that have answers, and then −1")
        self.begin(rows, answers, sampling_seeds)
        self.responses[rows], self.available[rows] = answers * given, (answers != 0) & ~given
        self.history[rows[tests], places] = self._tuples[np.maximum(answers[tests, chosen], 0), chosen]
        self.length[rows] = self.items_given[rows] = counts
        self._spent[rows], self.entered[rows] = self.referee.prices.of_tests(given), self.task.passages.entered(given)
        self.open_passage[rows[counts > 0]] = self.task.passages.of_item[chosen[counts.cumsum()[counts > 0] - 1]]
        if self.ledger is not None:
            self.ledger.uses[rows] += given
        self._update(rows[counts > 0])
        self._settle(rows)

    def taken(self, rows: np.ndarray) -> Self:
        """A new batch with a copy of each of these slots, which may repeat. It knows their unseen answers."""
        twin = copy.copy(self)
        twin._held_out = None
        twin.all_rows, twin.belief = np.arange(len(rows)), Belief(*(array[rows] for array in self.belief))
        vars(twin).update({name: getattr(self, name)[rows] for name in _SLOT_ARRAYS})
        if self.ledger is not None:
            twin.ledger = copy.copy(self.ledger)
            twin.ledger.tests, twin.ledger.uses = self.ledger.tests[rows], self.ledger.uses[rows]
        return twin

    def take_up(self, observation: Observation) -> None:
        """Make the slots what an agent can see of these tests. They have no unseen answers yet, and no exposure cap."""
        state, self.ledger = self.task.state_of(observation), None
        self.responses[:], self.history[:] = observation["responses"], observation["history"]
        for array, key in zip(self.belief, ("posterior_mean", "posterior_cov", "psi", "gain"), strict=True):
            array[:] = observation[key]
        self.variance[:], self.available[:] = state.variance, state.available
        self.length[:] = self.items_given[:] = state.items_given
        self._spent[:], self.entered[:] = state.spent, self.task.passages.entered(state.given)
        if self.task.passages:
            self.open_passage[:] = state.open_passage
        if self.referee.classification:
            self.pass_chance[:] = state.pass_chance
        self._settle(self.all_rows)

    def withdraw(self, rows: np.ndarray, items: np.ndarray) -> None:
        """Take items out of tests without using a step. Their passages were shown, so those are entered."""
        if self.task.passages:
            self._spent[rows] += self.task.passages.entry_costs(items, self.open_passage[rows])
            self._enter(rows, items)
        self.available[rows, items] = False
        self._settle(rows)

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        task, at = self.task, self._index(rows)
        items = self.checked_items(actions, len(rows))
        allowed = self.mask[rows, items]
        if task.strict and not allowed.all():
            raise ValueError(f"item {items[~allowed][0]} is masked: it was given already, or may not be given")
        before = self.variance[at].copy()
        answers = self.hidden_answers[rows, items] * allowed
        penalty: np.ndarray | float = 0.0
        if self.ledger is not None:
            penalty = task.exposure_penalty * self.ledger.rate(rows, items) * allowed
            self.ledger.uses[rows, items] += allowed
        paid = self._pay(rows, items, allowed) if self.referee.needs_spent else 1.0
        if allowed.all():
            self._record(rows, items, answers)
        else:
            self._record(rows[allowed], items[allowed], answers[allowed])
        self.length[at] += 1
        self._settle(rows)
        terminated, truncated = self.ended(rows)
        after, length, success = self.variance[at].copy(), self.length[at].copy(), self.success[at].copy()
        cost = None if task.reward is paper_reward else self._added_cost(at, paid, before, terminated | truncated)
        gain = None if self._held_out is None else self._held_out.fall(rows, self.responses[rows])
        transition = Transition(items, answers, before, after, task.threshold, length, success, terminated, cost, gain)
        reward = np.asarray(task.reward(transition), dtype=float)
        if reward.shape not in ((), rows.shape) or not np.isfinite(reward).all():
            raise ValueError(f"the reward must be one finite number for each of {len(rows)} tests, not {reward!r}")
        return StepResult(np.zeros(len(rows)) + reward - penalty, terminated, truncated, ~allowed)

    def ended(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each test has terminated, and whether it was truncated instead."""
        at = self._index(rows)
        return self.referee.ended(self.length[at], self.success[at], self.mask[at])

    def cost(self, rows: Any) -> np.ndarray:
        """The number by which each ended test is judged."""
        return self.referee.cost(self.variance[rows], self.spent[rows], self.success[rows])

    def outcome(self, row: int) -> dict[str, Any]:
        """What the last `info` of an ended test reports."""
        length, success = int(self.length[row]), bool(self.success[row])
        reason = self.referee.reason(length, success, bool(self.mask[row].any()), self.cause[row])
        outcome = {"reason": reason, "length": length, "is_success": success, "cost": float(self.cost(row))}
        if self.referee.needs_spent:
            outcome["spent"] = float(self._spent[row])
        if self.referee.classification is not None:
            outcome |= {"pass_chance": float(self.pass_chance[row]), "passed": bool(self.pass_chance[row] >= 0.5)}
        if self.task.exposure_cap is not None:
            outcome["exposure_cap_relaxed"] = bool(self.cap_relaxed[row])
        return outcome

    def observe(self, rows: np.ndarray | int) -> Observation:
        """Fresh copies, with a leading batch axis unless `rows` is one number. Never reads `hidden_answers`."""
        observation = {
            "action_mask": self.mask.take(rows, axis=0).view(np.int8),
            "gain": self.belief.gain.take(rows, axis=0),
            "history": self.history.take(rows, axis=0),
            "posterior_cov": self.belief.cov[rows].astype(np.float32),
            "posterior_mean": self.belief.mean[rows].astype(np.float32),
            "psi": self.belief.psi.take(rows, axis=0),
            "responses": self.responses.take(rows, axis=0),
        }
        return dict(sorted((observation | self._extras(rows)).items())) if self._has_extras else observation

    def state(self, rows: np.ndarray) -> State:
        """What the referee is asked about. Its arrays may be the batch's own."""
        at, referee = self._index(rows), self.referee
        given = self.responses[at] != 0 if referee.needs_given else None
        gain = self.belief.gain[at].take(self.task.targets, axis=2) if referee.needs_gain else None
        always = (self.variance[at], self.available[at], self.items_given[at], self.length[at], given)
        if not self._has_extras:
            return State(*always, always[3], None, gain)
        return State(*always, self.spent[at], self.open_passage[at], gain, self.pass_chance[at], self.entered[at])

    def _extras(self, rows: np.ndarray | int) -> Observation:
        referee, each, extras = self.referee, np.atleast_1d(rows), {}
        if referee.needs_spent:
            prices = np.broadcast_to(referee.prices.of_all(self.open_passage[each]), (len(each), self.mask.shape[1]))
            for key, amounts in (("cost_share", prices), ("spent_share", self._spent[each, None])):
                extras[key] = np.minimum(amounts / referee.most_cost, 1).astype(np.float32)
        if referee.passages:
            extras["open_passage"] = referee.passages.in_open(self.open_passage[each]).view(np.int8)
        if referee.classification:
            extras["pass_chance"] = self.pass_chance[each, None].astype(np.float32)
        return extras if np.ndim(rows) else {key: values[0] for key, values in extras.items()}

    def _pay(self, rows: np.ndarray, items: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        prices, before = self.referee.prices, self._spent[rows]
        wasted = np.minimum(prices.wasted_step, self.referee.most_cost - before)
        paid = np.where(allowed, prices.of(items, self.open_passage[rows]), wasted)
        self._spent[rows] = before + paid
        if prices.passages:
            self._enter(rows[allowed], items[allowed])
        return paid

    def _enter(self, rows: np.ndarray, items: np.ndarray) -> None:
        self.open_passage[rows] = passages = self.task.passages.of_item[items]
        self.entered[rows[passages >= 0], passages[passages >= 0]] = True

    def _added_cost(self, at: Any, paid: Any, variance_before: np.ndarray, is_over: np.ndarray) -> np.ndarray:
        """This step's part of `cost`."""
        cost = self.cost(at)
        if self.referee.goals:
            return paid + is_over * (cost - self.spent[at])
        return cost - (self.length[at] > 1) * variance_before.mean(axis=1)

    def _index(self, rows: np.ndarray) -> np.ndarray | slice:
        """A slice where it can stand for `rows`: indexing by arrays is much of a single env's time."""
        return slice(None) if rows is self.all_rows else rows

    def checked_items(self, actions: Any, count: int) -> np.ndarray:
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
        self._update(rows)

    def _update(self, rows: np.ndarray) -> None:
        task, at = self.task, self._index(rows)
        task.model.update(self.belief, self.responses, rows, self.sampling_seeds)
        self.variance[at] = task.target_variances(self.belief.cov[at])
        if self.referee.classification is not None:
            self.pass_chance[at] = task.pass_chance(self.responses[at], self.sampling_seeds[at])

    def _settle(self, rows: np.ndarray) -> None:
        """Work out the mask and the stop from the rest of the state."""
        at, cap = self._index(rows), None if self.ledger is None else partial(self.ledger.restrict, rows)
        verdict = self.referee.judge(self.state(rows), cap)
        self.mask[at], self.success[at], self.minimums_met[at], cause, relaxed = verdict
        if cause is not None:
            self.cause[at] = cause
        if relaxed is not None:
            self.cap_relaxed[at] |= relaxed
