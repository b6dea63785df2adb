"""The one form of a test's state. The envs store it, and the referee and every part are asked about it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cat_gym.features.belief import Belief
from cat_gym.numerics.rows import count_in_rows

if TYPE_CHECKING:
    from cat_gym.episode.task import Task


class State(NamedTuple):
    """All that decides the mask, the end and the cost of n tests. A field that the task does not need may be None.

    :param variance: (n, targets) the posterior variances.
    :param available: (n, items) bool: not given yet, and the person can be given it. A constraint finds here what the
        constraints before it have left.
    :param items_given: (n,) how many.
    :param steps: (n,) the items given and the wasted steps.
    :param given: (n, items) bool.
    :param spent: (n,) the cost so far: the steps, or with costs and passages what they came to.
    :param open_passage: (n,) the number of the last item's passage, or −1; with passages.
    :param gain: (n, items, targets) the expected share of each variance removed; if a part `needs` it.
    :param pass_chance: (n,) the posterior chance of passing; with `Classification`.
    :param entered: (n, passages) bool; by default the passages of the items given.
    :param mean: (n, factors) the posterior mean, of every factor.
    :param cov: (n, factors, factors) the posterior covariance.
    :param responses: (n, items) as in the observation: 0 not given, −1 wrong (a score of 0), else the score.
    :param uses: (n, items) how many of an env's tests gave each item, this one included; if a part `needs` it.
    :param tests: (n,) how many tests the env, or its cohort, has begun; with `uses`.
    :param bank: (n,) which of the batch's banks each test is on, where it holds several.
    :param shown: (n, items) bool: given, or skipped in a live test; with a blueprint.
    """

    variance: np.ndarray
    available: np.ndarray
    items_given: np.ndarray
    steps: np.ndarray
    given: Any = None
    spent: Any = None
    open_passage: Any = None
    gain: Any = None
    pass_chance: Any = None
    entered: Any = None
    mean: Any = None
    cov: Any = None
    responses: Any = None
    uses: Any = None
    tests: Any = None
    bank: Any = None
    shown: Any = None


class Trail(NamedTuple):
    """What else has happened in n tests. Parts keep what they need of it in the `State`."""

    shown: np.ndarray  # (n, items) bool: given, or skipped in a live test
    last_item: np.ndarray  # (n,) the last that was shown, or −1
    seeds: Any = None  # (n,) for the "sun" posterior


def moments_of(task: "Task", belief: Belief, rows: Any = slice(None)) -> dict[str, Any]:
    """The fields of a `State` that come from the posterior."""
    mean, cov = None if belief.mean is None else belief.mean[rows], belief.cov[rows]
    gain = belief.gain[rows].take(task.targets, axis=2) if task.referee.needs_gain else None
    return {"variance": task.target_variances(cov), "mean": mean, "cov": cov, "gain": gain}


def state_from(task: "Task", responses: np.ndarray, trail: Trail | None = None, **known: Any) -> State:
    """The one place where a `State` is put together: from the answers and `moments_of`, and then by the parts."""
    given = responses != 0
    count = count_in_rows(given)
    known = {"available": ~given, "steps": count} | known
    state = State(items_given=count, given=given, spent=known["steps"], responses=responses, **known)
    for part in task.referee.parts:
        state = part._keep(task, state, trail or Trail(given, np.full(len(given), -1)))
    return state


def before_any_item(task: "Task", item_features: bool) -> tuple[Belief, State]:
    nothing = np.zeros((1, task.bank.n_items), np.int8)
    prior = task.model.belief(nothing, item_features=item_features)
    prior.mean[0], prior.cov[0] = task.bank.prior_mean, task.bank.prior_cov
    return prior, state_from(task, nothing, **moments_of(task, prior))


def belief_in(observation: Mapping[str, Any]) -> Belief:
    return Belief._make(observation.get(key) for key in ("posterior_mean", "posterior_cov", "psi", "gain"))


def recalled(task: "Task", observation: Mapping[str, np.ndarray]) -> tuple[State, Trail]:
    """As far as a batch of observations tells."""
    observation = task.with_posterior(observation)
    referee, responses, mask = task.referee, observation["responses"], observation["action_mask"] > 0
    known = {name: field for part in referee.parts for name, field in part._recall(observation).items()}
    trail = Trail(responses != 0, known.pop("last_item", np.full(len(mask), -1)))
    state = state_from(task, responses, trail, **moments_of(task, belief_in(observation)), **known)
    if task.constraints or (referee.budget and referee.needs_gain):
        # What the rules mask now they may allow later, and what only the budget masks counts for `SmallGain`.
        mask = mask | (state.available & ~referee.judge(state).mask)
    return state._replace(available=mask), trail


def rows_of(fields: Any, rows: Any) -> Any:
    """Some tests of a `State`, or of any other named tuple of arrays with a row for each."""
    return fields._make([None if field is None else field[rows] for field in fields])


def set_rows(fields: Any, rows: Any, values: Any) -> None:
    for field, value in zip(fields, values, strict=True):
        if field is not None and value is not None:
            field[rows] = value
