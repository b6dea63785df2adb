"""What every agent shares: SB3's `predict`, built on a score for each item."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from cat_gym.checks import whole_number
from cat_gym.episode.batch import Observation


class Agent(Protocol):
    """Anything with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]: ...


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


def mask_argument(agent: Agent, mask: np.ndarray) -> dict[str, np.ndarray]:
    """`action_masks=`, for an agent that takes it: MaskablePPO's own policies do not read the observation's mask."""
    return {"action_masks": mask > 0} if "action_masks" in inspect.signature(agent.predict).parameters else {}


def best_allowed(scores: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The highest-scoring allowed item of each row; item 0 where none is allowed."""
    lowest = np.finfo(np.float64).min
    return np.where(mask > 0, np.fmax(scores.astype(np.float64), lowest), -np.inf).argmax(axis=1)


class ScoringAgent(ABC):
    """An agent that gives the allowed item with the highest score. Subclasses define `scores`."""

    @abstractmethod
    def scores(self, observation: Observation) -> np.ndarray:
        """(people, items), from an observation with a batch axis. Higher is better."""

    def predict(
        self,
        observation: Mapping[str, Any],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        batch, batched = as_batch(observation, action_masks)
        scores = np.asarray(self.scores(batch))
        if scores.shape != batch["action_mask"].shape:
            raise ValueError(
                f"expected scores of shape {batch['action_mask'].shape}, (people, items), not {scores.shape}"
            )
        actions = best_allowed(scores, batch["action_mask"])
        return actions if batched else actions[0], state


class Randomesque(ScoringAgent):
    """Exposure control for any agent: choose uniformly among its `top` best allowed items."""

    def __init__(self, agent: Agent, top: int, seed: int | None = None) -> None:
        self.agent, self.top = agent, whole_number(top, "randomesque", 1)
        self._rng = np.random.default_rng(seed)

    def scores(self, observation: Observation) -> np.ndarray:
        remaining = observation["action_mask"].copy()
        people = np.arange(len(remaining))
        ranking = np.asarray(self.agent.scores(observation)) if isinstance(self.agent, ScoringAgent) else None
        for _ in range(min(self.top, remaining.shape[1])):
            if ranking is None:
                best = self.agent.predict(
                    {**observation, "action_mask": remaining.copy()},
                    deterministic=True,
                    **mask_argument(self.agent, remaining),
                )[0]
            else:
                best = best_allowed(ranking, remaining)
            remaining[people, best] = 0
        return (observation["action_mask"] > remaining) + self._rng.random(remaining.shape)
