"""The dynamics of a test, for a batch of examinees at once."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from cat_gym.checks import listed, whole_number
from cat_gym.episode import state as states
from cat_gym.episode.held_out import HeldOutLosses
from cat_gym.episode.referee import Verdict
from cat_gym.episode.rewards import Transition, paper_reward
from cat_gym.episode.state import State, Trail, rows_of, set_rows
from cat_gym.episode.task import Task
from cat_gym.episode.views import HIDDEN_WITH_ANSWERS
from cat_gym.features.belief import Belief
from cat_gym.features.direct import PSI_COLUMNS
from cat_gym.items.history import history_rows
from cat_gym.numerics.rows import count_in_rows

Observation = dict[str, np.ndarray]
"""The env's dict of arrays."""

# An array for each key that every test has, and a dict of each test's other keys.
OutcomeParts = tuple[dict[str, np.ndarray], list[dict[str, Any]]]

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


def rows_in(observation: Observation) -> list[Observation]:
    """A batch of observations, one by one."""
    return [dict(zip(observation, values, strict=True)) for values in zip(*observation.values(), strict=True)]


class EpisodeBatch:
    """Slots that each hold one test. Methods take `rows`, an array of distinct slot numbers.

    `state`, `trail`, `belief` and `verdict` have a row for each slot. Without `item_features`, the observation's `psi`
    and `gain` have no rows, which saves much of a step. A task with a part that needs `gain` has them anyway.
    """

    def __init__(self, task: Task, slots: int, item_features: bool = True) -> None:
        whole_number(slots, "the number of envs", 1, MAX_SLOTS)
        if slots * observation_bytes(task) > MAX_OBSERVATION_BYTES:
            raise ValueError(
                f"{slots:,} envs on this bank need {slots * observation_bytes(task) / 2**30:.1f} GiB for each "
                f"observation; the limit is {MAX_OBSERVATION_BYTES >> 30} GiB, so use fewer envs"
            )
        self.task, self.referee, bank = task, task.referee, task.bank
        self.all_rows, alike = np.arange(slots), np.zeros(slots, int)
        item_features &= task.observation != "answers"
        self._prior, self._first = states.before_any_item(task, item_features or task.referee.needs_gain)
        self.belief: Belief = rows_of(self._prior, alike)
        self.state: State = rows_of(self._first, alike)
        if task.referee.needs_uses or task.exposure_penalty:
            self.state = self.state._replace(uses=np.zeros((slots, bank.n_items), int), tests=np.zeros(slots, int))
        self.trail = Trail(np.zeros((slots, bank.n_items), bool), np.full(slots, -1), np.zeros(slots, np.int64))
        self.verdict = Verdict(self.trail.shown.copy(), alike > 0, alike > 0, alike - 1, None)
        self.cap_relaxed = np.zeros(slots, bool)  # at any step so far
        self.hidden_answers = np.zeros((slots, bank.n_items), np.int8)
        length = 0 if task.observation == "answers" else task.max_items
        self.history = np.zeros((slots, length, task.history_width), np.float32)
        self._held_out = HeldOutLosses(bank, slots) if task.rewards_held_out else None
        self._tuples = history_rows(bank.point_models, bank.prior_cov, bank.is_two_parameter).astype(np.float32)
        self._is_quick_to_follow = not (task.own_parts or task.blueprint or task.referee.classification)
        self._is_quick_to_follow &= self.state.uses is None
        self._observers = [(part, added) for part in task.referee.parts if (added := part.spaces(task))]

    def begin(self, rows: np.ndarray, answers: np.ndarray, sampling_seeds: Any = 0, held_out: Any = None) -> None:
        """Start new tests. `answers` is coded, with 0 for an item that the person cannot be given.

        :param held_out: coded answers to other items, which only the reward may read.
        """
        self._clear(rows, answers, sampling_seeds, held_out)
        self._judge(rows)

    def _clear(self, rows: np.ndarray, answers: np.ndarray, sampling_seeds: Any, held_out: Any) -> None:
        if self._held_out is not None:
            self._held_out.begin(rows, held_out)
        self.hidden_answers[rows], self.history[rows], self.cap_relaxed[rows] = answers, 0, False
        set_rows(self.belief, rows, self._prior)
        set_rows(self.trail, rows, (False, -1, sampling_seeds))
        set_rows(self.state, rows, self._first._replace(available=answers != 0))
        if self.state.tests is not None:
            if self.task.cohort:
                spent = rows[self.state.tests[rows] == self.task.cohort.size]
                self.state.uses[spent] = self.state.tests[spent] = 0
            self.state.tests[rows] += 1

    def set_tests(self, rows: np.ndarray, items: np.ndarray, answers: np.ndarray, sampling_seeds: Any = 0) -> None:
        """Put slots where tests would be after `items`, with one update of the posterior. No mask is checked.

        :param items: (rows, any length): each test's items in order, then −1. One that has no answer was skipped.
        :param answers: as for `begin`: those of `items`, and those that later steps will get.
        """
        items, state = np.asarray(items), self.state
        tests, places = np.nonzero(items >= 0)
        chosen, counts = items[tests, places], np.bincount(tests, minlength=len(rows))
        shown = np.zeros(answers.shape, bool)
        shown[tests, chosen] = True
        lengths = np.count_nonzero(answers * shown, axis=1)
        if (
            (shown.sum(axis=1) != counts).any()
            or (places >= counts[tests]).any()
            or lengths.max() > self.task.max_items
        ):
            raise ValueError("each test takes different items, of which at most max_items have answers, and then −1")
        self.begin(rows, answers, sampling_seeds)
        state.responses[rows], state.steps[rows], self.trail.shown[rows] = answers * shown, lengths, shown
        state.available[rows] &= ~shown
        self.trail.last_item[rows[counts > 0]] = chosen[counts.cumsum()[counts > 0] - 1]
        tests, chosen = (each[answers[tests, chosen] != 0] for each in (tests, chosen))
        places = np.arange(len(tests)) - np.searchsorted(tests, tests)
        if self.history.size:
            self.history[rows[tests], places] = self._history_rows(rows[tests], chosen, answers[tests, chosen])
        self.task.model.update(self.belief, state.responses, rows[lengths > 0], self.trail.seeds)
        self._follow(rows)

    def taken(self, rows: np.ndarray) -> Self:
        """A new batch with a copy of each of these slots, which may repeat. It knows their unseen answers."""
        twin = copy.copy(self)
        twin._held_out, twin.all_rows = None, np.arange(len(rows))
        vars(twin).update({name: rows_of(vars(self)[name], rows) for name in ("state", "trail", "belief", "verdict")})
        vars(twin).update({name: vars(self)[name][rows] for name in ("hidden_answers", "history", "cap_relaxed")})
        return twin

    def take_up(self, observation: Observation) -> None:
        """Make the slots what an agent can see of these tests. They have no unseen answers yet, and no exposure cap."""
        self.state = self.state if self.task.cohort else self.state._replace(uses=None, tests=None)
        self.history[:] = observation.get("history", 0)
        observation = self.task.with_posterior(observation)
        belief = states.belief_in(observation)
        belief = belief if self.belief.psi.shape[1] else belief._replace(psi=None, gain=None)  # type: ignore[arg-type]
        seen = (belief, *states.recalled(self.task, observation))
        for fields, values in zip((self.belief, self.state, self.trail), seen, strict=True):
            set_rows(fields, self.all_rows, values)
        self._judge(self.all_rows)

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        task, state, at = self.task, self.state, self._index(rows)
        items = self.checked_items(actions, len(rows))
        allowed = self.verdict.mask[rows, items]
        if task.strict and not allowed.all():
            raise ValueError(f"item {items[~allowed][0]} is masked: it was given already, or may not be given")
        before, spent = state.variance.take(rows, axis=0), state.spent[rows]
        answers = self.hidden_answers[rows, items] * allowed
        penalty: np.ndarray | float = 0.0
        if state.uses is not None:
            penalty = task.exposure_penalty * (state.uses[rows, items] / np.maximum(state.tests[at] - 1, 1)) * allowed
            state.uses[rows, items] += allowed
        self._record(*((rows, items, answers) if allowed.all() else (rows[allowed], items[allowed], answers[allowed])))
        state.steps[at] += 1
        self._follow(rows)
        state, (terminated, truncated) = self.state, self.ended(rows)
        after, length, success = state.variance.take(rows, axis=0), state.steps[rows], self.verdict.success[rows]
        cost = None if task.reward is paper_reward else self._added_cost(at, spent, before, terminated | truncated)
        gain = None if self._held_out is None else self._held_out.fall(rows, state.responses[rows])
        transition = Transition(items, answers, before, after, task.threshold, length, success, terminated, cost, gain)
        reward = np.asarray(task.reward(transition), dtype=float)
        if reward.shape not in ((), rows.shape) or not np.isfinite(reward).all():
            raise ValueError(f"the reward must be one finite number for each of {len(rows)} tests, not {reward!r}")
        return StepResult(np.zeros(len(rows)) + reward - penalty, terminated, truncated, ~allowed)

    def ended(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each test has terminated, and whether it was truncated instead."""
        at = self._index(rows)
        return self.referee.ended(self.state.steps[at], self.verdict.success[at], self.verdict.mask.take(rows, axis=0))

    def cost(self, rows: Any) -> np.ndarray:
        """The number by which each ended test is judged."""
        return self.referee.cost(self.state.variance[rows], self.state.spent[rows], self.verdict.success[rows])

    def reasons(self, rows: np.ndarray) -> list[str]:
        """Why each of these tests has ended."""
        verdict: Any = self.verdict
        has_items = count_in_rows(verdict.mask.take(rows, axis=0)) > 0
        facts = (self.state.steps[rows], verdict.success[rows], has_items, verdict.cause[rows])
        return list(map(self.referee.reason, *(each.tolist() for each in facts)))

    def outcomes(self, rows: np.ndarray) -> list[dict[str, Any]]:
        """What the last `info` of each ended test reports."""
        columns, others = self.outcome_parts(rows)
        shared = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, values, strict=True)) | own for values, own in zip(shared, others, strict=True)]

    def outcome_parts(self, rows: np.ndarray) -> OutcomeParts:
        """`outcomes`, in the form that is quickest for many tests."""
        found = {"reason": np.array(self.reasons(rows), object), "length": self.state.steps[rows]}
        found |= {"is_success": self.verdict.success[rows], "cost": self.cost(rows).astype(float)}
        for part in self.referee.parts:
            found |= part._outcome(self.state, rows)
        if self.task.exposure_cap is not None:
            found["exposure_cap_relaxed"] = self.cap_relaxed[rows]
        return found, [{}] * len(rows)

    def outcome(self, row: int) -> dict[str, Any]:
        return self.outcomes(np.array([row]))[0]

    def observe(self, rows: np.ndarray | int) -> Observation:
        """Fresh copies, with a leading batch axis unless `rows` is one number. Never reads `hidden_answers`."""
        observation = {"action_mask": self.verdict.mask.take(rows, axis=0).view(np.int8)}
        if self.task.observation != "answers":
            observation |= {
                "gain": self.belief.gain.take(rows, axis=0),
                "history": self.history.take(rows, axis=0),
                "posterior_cov": self.belief.cov.take(rows, axis=0).astype(np.float32),
                "posterior_mean": self.belief.mean.take(rows, axis=0).astype(np.float32),
                "psi": self.belief.psi.take(rows, axis=0),
            }
        observation["responses"] = self.state.responses.take(rows, axis=0)
        return dict(sorted((observation | self._parts_keys(rows)).items())) if self._observers else observation

    def _parts_keys(self, rows: Any) -> Observation:
        is_batch = isinstance(rows, np.ndarray) and rows.ndim > 0
        state = (
            self.state if rows is self.all_rows else rows_of(self.state, rows if is_batch else slice(rows, rows + 1))
        )
        keys: Observation = {}
        for part, added in self._observers:
            values, shapes = part.observe(self.task, state), {key: space.shape for key, space in added.items()}
            if {key: np.shape(value)[1:] for key, value in values.items() if len(value) == len(state.steps)} != shapes:
                raise ValueError(f"{type(part).__name__}.observe must give {listed(shapes.items())} for each test")
            keys |= {key: np.array(value, added[key].dtype) for key, value in values.items()}
        for key in HIDDEN_WITH_ANSWERS if self.task.observation == "answers" else ():
            keys.pop(key, None)
        return keys if is_batch else {key: values[0] for key, values in keys.items()}

    def _added_cost(self, at: Any, spent: np.ndarray, variance: np.ndarray, is_over: np.ndarray) -> np.ndarray:
        """This step's part of `cost`, from what was spent before it and the variance then."""
        if self.referee.goals:
            return np.where(is_over, self.cost(at), self.state.spent[at]).astype(float) - spent
        return self.cost(at) - (self.state.steps[at] > 1) * variance.mean(axis=1)

    def _index(self, rows: np.ndarray) -> np.ndarray | slice:
        """A slice where it can stand for `rows`: indexing by arrays is much of a single env's time."""
        return slice(None) if rows is self.all_rows else rows

    def checked_items(self, actions: Any, count: int) -> np.ndarray:
        items, last = np.asarray(actions), self.task.bank.n_items - 1
        if items.dtype.kind not in "iu" or items.size != count:
            raise ValueError(f"expected {count} action(s), each a whole item number, not {actions!r}")
        items = items.reshape(count).astype(np.int64)
        outside = items.view(np.uint64) > last  # negative numbers wrap to huge ones
        if outside.any():
            raise ValueError(f"action {items[outside][0]} is outside the bank's items, 0 to {last}")
        return items

    def _record(self, rows: np.ndarray, items: np.ndarray, answers: np.ndarray) -> None:
        state, trail, at = self.state, self.trail, self._index(rows)
        state.responses[rows, items], state.available[rows, items] = answers, False
        trail.shown[rows, items], trail.last_item[at] = True, items
        if self.history.size:
            self.history[rows, state.items_given[at]] = self._history_rows(rows, items, answers)
        self._update_belief(rows)

    def _history_rows(self, rows: np.ndarray, items: np.ndarray, answers: np.ndarray) -> np.ndarray:
        by_score = self._tuples.reshape(-1, self._tuples.shape[2])  # `take` is several times as fast as two indices
        return by_score.take(np.maximum(answers, 0).astype(int) * self._tuples.shape[1] + items, axis=0)

    def _update_belief(self, rows: np.ndarray) -> None:
        self.task.model.update(self.belief, self.state.responses, rows, self.trail.seeds)

    def _follow(self, rows: np.ndarray) -> None:
        """Work out the rest of the state from the answers, the steps and the posterior."""
        if self._is_quick_to_follow and 2 * len(rows) > len(self.all_rows):
            rows = self.all_rows  # the others come out as they were, and picking rows takes longer
        task, state, at = self.task, self.state, self._index(rows)
        known = {"available": state.available[at], "steps": state.steps[at], **states.moments_of(task, self.belief, at)}
        known["bank"] = None if state.bank is None else state.bank[at]
        if rows is self.all_rows:
            self.state = states.state_from(
                task, state.responses, self.trail, uses=state.uses, tests=state.tests, **known
            )
        else:
            set_rows(state, rows, states.state_from(task, state.responses[rows], rows_of(self.trail, rows), **known))
        self._judge(rows)

    def _judge(self, rows: np.ndarray) -> None:
        at = self._index(rows)
        verdict = self.referee.judge(self.state if rows is self.all_rows else rows_of(self.state, rows))
        set_rows(self.verdict, at, verdict)
        if verdict.cap_relaxed is not None:
            self.cap_relaxed[at] |= verdict.cap_relaxed
