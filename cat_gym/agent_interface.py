"""What every agent shares: SB3's `predict`, built on a score for each item."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from cat_gym.checks import listed, whole_number
from cat_gym.episode.batch import Observation
from cat_gym.episode.families.family import VARYING, TaskFamily
from cat_gym.episode.task import Task
from cat_gym.numerics.rows import best_in_rows

OBSERVATION_KEYS = (
    *("action_mask", "gain", "history", "posterior_cov", "posterior_mean", "psi", "responses"),
    *("cost_share", "open_passage", "pass_chance", "spent_share", "steps_left", "people_left", "uses_left"),
)
_RULES = (
    "threshold",
    "stop",
    "fixed_length",
    "min_items",
    "costs",
    "passages",
    "content_limits",
    "blueprint",
    "cohort",
)
OTHER_SHAPE_ADVICE = (
    "Give it an env with the wrappers and the max_items of its training. Tests cannot be longer than that; for shorter "
    "ones, such as the standard protocol's, add a time limit: gym.make('CATEnv-v0', max_items=60, max_episode_steps=50)"
)


class Agent(Protocol):
    """Anything with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """The items to give next, and any state to pass to the next call.

        :param observation: one observation, or a batch.
        """


def as_batch(observation: Mapping[str, Any], action_masks: Any = None) -> tuple[Observation, bool]:
    """The observation with a batch axis and with `action_masks` folded into its mask, and whether it had the axis."""
    if not isinstance(observation, Mapping) or "action_mask" not in observation:
        raise ValueError("predict needs cat-gym's dict observation; reset() returns (observation, info)")
    batched = np.ndim(observation["action_mask"]) == 2
    batch = {key: np.asarray(value) if batched else np.asarray(value)[None] for key, value in observation.items()}
    mask = batch["action_mask"] > 0
    if action_masks is not None:
        if np.size(action_masks) not in (mask.size, mask.shape[1]):
            raise ValueError(f"action_masks must have shape {mask.shape}, not {np.shape(action_masks)}")
        mask = mask & (np.reshape(action_masks, (-1, mask.shape[1])) > 0)
    return {**batch, "action_mask": mask.view(np.int8)}, batched


def stacked(rows: list[Any]) -> Any:
    """Observations or actions of any space, as one batch."""
    if isinstance(rows[0], dict):
        return {key: stacked([row[key] for row in rows]) for key in rows[0]}
    if isinstance(rows[0], tuple):
        return tuple(stacked(list(part)) for part in zip(*rows, strict=True))
    return np.array(rows)


def row_of(batch: Any, row: int | slice) -> Any:
    if isinstance(batch, dict):
        return {key: row_of(part, row) for key, part in batch.items()}
    return tuple(row_of(part, row) for part in batch) if isinstance(batch, tuple) else batch[row]


def require_keys(observation: Any, keys: Iterable[str], reader: str) -> None:
    """Of an observation or its space, from which a wrapper may have taken keys."""
    present = observation.keys() if isinstance(observation, Mapping) else ()
    if missing := [repr(key) for key in keys if key not in present]:
        raise ValueError(
            f"{reader} needs the observation's {listed(missing)}; do not take that away with a wrapper such as "
            "FilterObservation"
        )


def with_history_rows(observation: Any, rows: int) -> Any:
    """The observation with empty rows added to its history, or taken from it. Answers are never cut off."""
    history = observation.get("history")
    if history is None or history.shape[-2] == rows or history[..., rows:, :].any():
        return observation
    resized = np.zeros((*history.shape[:-2], rows, history.shape[-1]), history.dtype)
    resized[..., : history.shape[-2], :] = history[..., :rows, :]
    return {**observation, "history": resized}


@contextmanager
def fitted_to(space: Any, observation: Any) -> Iterator[Any]:
    """A batch with the history rows of a network's `space`. If the network fails on another shape, say what to do."""
    wanted = {key: part.shape for key, part in space.items()} if isinstance(space, spaces.Dict) else None
    if isinstance(observation, Mapping) and "history" in observation and len((wanted or {}).get("history") or ()) == 2:
        observation = with_history_rows(observation, space["history"].shape[0])
    try:
        yield observation
    except (ValueError, RuntimeError, AssertionError, KeyError, AttributeError, TypeError, IndexError) as error:
        is_dict = isinstance(observation, Mapping)
        given = {key: np.shape(part)[1:] for key, part in observation.items()} if is_dict else np.shape(observation)[1:]
        if not isinstance(space, spaces.Space) or given == (wanted or space.shape):
            raise
        raise ValueError(
            f"the agent was trained on observations of shape {wanted or space.shape}, not {given}. {OTHER_SHAPE_ADVICE}"
        ) from error


def mask_argument(agent: Agent, mask: np.ndarray | None) -> dict[str, np.ndarray]:
    """`action_masks=`, for an agent that takes it: MaskablePPO's own policies do not read the observation's mask."""
    if mask is None or "action_masks" not in inspect.signature(agent.predict).parameters:
        return {}
    return {"action_masks": mask > 0}


def best_allowed(scores: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The highest-scoring allowed item of each row; item 0 where none is allowed."""
    return best_in_rows(np.asarray(scores), mask > 0)


def spread_over_bank(items: np.ndarray, scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`others` (people, items), with the scores of each row's listed items put in. An item of −1 is none."""
    people, places = np.nonzero(items >= 0)
    others[people, items[people, places]] = scores[people, places]
    return others


class ScoringAgent(ABC):
    """An agent that gives the allowed item with the highest score. Subclasses define `scores`.

    Set `sees_wrappers` to True in an agent that was trained through an env's wrappers, and `compare` and `LiveTest`
    run it through them. Otherwise it gets the plain observation, unless it has an `observation_space` or a `policy`.
    """

    sees_wrappers: bool | None = None
    reads_item_features = True  # False lets an evaluation skip computing `psi` and `gain`
    made_for: Task | None = None  # if it is set, an observation that shows another bank is refused
    _ignores_batch = False  # whether a person's items are sure not to depend on who else is in the batch
    reads_rules = False  # whether it has the stop and the prices from `made_for`, beside the bank and the targets

    @abstractmethod
    def scores(self, observation: Observation) -> np.ndarray:
        """(people, items): a score for each item. Higher is better.

        :param observation: the env's dict observation, with a batch axis.
        """

    def predict(
        self,
        observation: Mapping[str, Any],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """The best allowed item, or one for each person of a batch; and the agent's state.

        :param observation: one observation, or a batch.
        :param state: what the last call returned. Only a recurrent agent uses it.
        :param episode_start: for a recurrent agent: whether each person's test has just begun.
        :param deterministic: taken for Stable-Baselines3's sake, and without effect.
        :param action_masks: true where an item may be given. It narrows the observation's own mask.
        """
        batch, batched = as_batch(observation, action_masks)
        _check_bank(self, batch)
        try:
            scores = np.asarray(self.scores(batch))
        except KeyError as error:
            require_keys(batch, [key for key in OBSERVATION_KEYS if key in error.args], type(self).__name__)
            raise
        if scores.shape != batch["action_mask"].shape:
            raise ValueError(
                f"expected scores of shape {batch['action_mask'].shape}, (people, items), not {scores.shape}"
            )
        actions = best_allowed(scores, batch["action_mask"])
        return actions if batched else actions[0], state


def _check_bank(agent: ScoringAgent, observation: Observation) -> None:
    if "loadings" not in observation or (task := agent.made_for) is None or isinstance(task, TaskFamily):
        return
    shown, own = observation["loadings"], task.bank.loadings
    if shown.shape[1:] != own.shape or np.abs(shown - own).max() > 1e-4:
        raise ValueError(
            f"{type(agent).__name__} was made for one bank, but the observation shows another. For a family, make it "
            "from the env or the family, and not from env.unwrapped.task"
        )


def stale_settings(agent: Any, task: Task) -> list[str]:
    """Those that an agent took from the task that it was made for, and that are not this one's."""
    agent = agent.agent if isinstance(agent, Randomesque) else agent
    if not isinstance(own := getattr(agent, "made_for", None), Task) or own is task:
        return []
    then, now = own.describe(), task.describe()
    names = ("bank_fingerprint", "targets", *(_RULES if getattr(agent, "reads_rules", False) else ()))
    read_anew = VARYING if isinstance(own, TaskFamily) else ()
    differing = [name for name in names if name not in read_anew and then.get(name) != now.get(name)]
    return [name.removesuffix("_fingerprint") for name in differing]


class Randomesque(ScoringAgent):
    """Exposure control for any agent: choose uniformly among its `top` best allowed items.

    :param agent: anything with `predict`.
    :param top: how many of its best items to choose among.
    :param seed: for that choice.
    """

    def __init__(self, agent: Agent, top: int, seed: int | None = None) -> None:
        self.agent, self.top = agent, whole_number(top, "randomesque", 1)
        self._rng = np.random.default_rng(seed)

    @property
    def is_recurrent(self) -> bool:
        """Whether the agent inside keeps a state between items."""
        return getattr(self.agent, "is_recurrent", False)

    def scores(self, observation: Observation) -> np.ndarray:
        return self._draw(observation, observation["action_mask"], {})[0]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        if action_masks is None or _has_mask(observation, np.shape(action_masks)[-1]):
            observation, batched = as_batch(observation, action_masks)
            mask = observation["action_mask"]
        else:
            mask, batched = np.atleast_2d(action_masks).astype(np.int8), np.ndim(action_masks) == 2
        memory = {} if state is None else {"state": state, "episode_start": episode_start}
        scores, state = self._draw(observation, mask, memory)
        actions = best_allowed(scores, mask)
        return actions if batched else actions[0], state

    def _draw(self, observation: Any, mask: np.ndarray, memory: dict[str, Any]) -> tuple[np.ndarray, Any]:
        """Random scores, with the agent's best items above all others; and the agent's next state."""
        agent, remaining, people = self.agent, mask.copy(), np.arange(len(mask))
        is_plain = _has_mask(observation, mask.shape[1])
        ranking, state = None, None
        if isinstance(agent, ScoringAgent) and is_plain and not self.is_recurrent:
            _check_bank(agent, observation)
            ranking = np.asarray(agent.scores(observation))
        for _ in range(min(self.top, remaining.shape[1])):
            if ranking is None:
                masks = mask_argument(agent, remaining)
                hides = is_plain and not self.is_recurrent  # a memory must hold what was really shown
                shown = {**observation, "action_mask": remaining.copy()} if hides else observation
                best, state = agent.predict(shown, deterministic=True, **memory, **masks)
            else:
                best = best_allowed(ranking, remaining)
            remaining[people, best] = 0
        return (mask > remaining) + self._rng.random(remaining.shape), state


def _has_mask(observation: Any, actions: int) -> bool:
    return isinstance(observation, Mapping) and np.shape(observation.get("action_mask", ()))[-1:] == (actions,)
