"""The one way in which a Stable-Baselines3 policy is masked, whether it comes as an object, a zip or a run."""

import copy
import functools
import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy

from cat_gym.agent_interface import ScoringAgent, best_allowed, fitted_to
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import EnvOrTask
from cat_gym.wrapping.layers import Layers, Statistics, is_seen_by_agent, layers_of


def never_traced(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        if torch.jit.is_tracing():
            raise ValueError(
                "predict and scores work on NumPy arrays, so a trace of them would always give the same item; trace "
                "the policy itself, or use export_onnx"
            )
        return method(*arguments, **keywords)

    return guarded


class PolicyAgent(ScoringAgent):
    """Any SB3 policy as a greedy agent that honours masks: on dict or flat observations, recurrent or not.

    The mask is `predict`'s `action_masks`, the observation's `action_mask`, or the end of `FlatObservation`'s vector.

    :param policy: such as `model.policy`.
    :param metadata: how it was trained.
    :param statistics: those of the normalisers that it was trained through.
    """

    def __init__(
        self, policy: BasePolicy, metadata: dict[str, Any] | None = None, statistics: Statistics | None = None
    ) -> None:
        self.policy, self.metadata, self.statistics = policy, metadata or {}, statistics or {}
        self.made_for, self.reads_rules = getattr(policy, "made_for", None), getattr(policy, "reads_rules", False)
        self.is_recurrent = hasattr(policy, "lstm_actor")
        self.lacks_statistics = False  # whether the env that it was loaded for normalises in another way
        self._honours_masks = True
        if "settings" in self.metadata:
            self.sees_wrappers = is_seen_by_agent(self.metadata.get("wrappers", []))

    def restore_statistics(self, env: EnvOrTask) -> None:
        """Give the normalisers of `env` the statistics of training, for stepping it yourself.

        :param env: an env with the wrappers of training. `compare` and `LiveTest` do not need this.
        """
        layers_of(env).set_statistics(self.statistics)
        self.lacks_statistics = False

    def for_layers(self, layers: Layers) -> "PolicyAgent":
        """This agent, for an evaluation that puts its statistics into copies of an env's wrappers.

        :param layers: those wrappers.
        """
        if missing := layers.missing(self.metadata.get("wrappers", [])):
            raise ValueError(f"the agent {missing}")
        # A mask of items says nothing about other actions, but a policy that was trained with it expects it.
        honours = self.sees_wrappers is False or not layers.unmasked_actions() or self._takes_masks()
        if honours and not self.lacks_statistics:
            return self
        twin = copy.copy(self)
        twin.lacks_statistics, twin._honours_masks = False, honours
        return twin

    def scores(self, observation: Observation) -> np.ndarray:
        if self.is_recurrent:
            raise ValueError("a recurrent policy's scores depend on its state: use predict, and pass the state on")
        return self._scores(observation, None, None)[0]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        if self.lacks_statistics:
            warnings.warn("the env's normaliser is not that of training: call restore_statistics(env)", stacklevel=2)
        if isinstance(self.policy, ScoringAgent):
            return super().predict(observation, state, episode_start, deterministic, action_masks)
        if not isinstance(self.policy.action_space, spaces.Discrete):
            masks = {"action_masks": action_masks} if self._takes_masks() else {}
            return self.policy.predict(observation, state, episode_start, deterministic=True, **masks)
        batch, batched = self._as_batch(observation)
        shape = (len(next(iter(batch.values())) if isinstance(batch, dict) else batch), int(self.policy.action_space.n))
        allowed = self._allowed(batch, shape, action_masks) if self._honours_masks else np.ones(shape, bool)
        if isinstance(batch, dict) and np.shape(batch.get("action_mask", ())) == shape and self._honours_masks:
            batch["action_mask"] = batch["action_mask"] * allowed  # as in training
        scores, state = self._scores(batch, state, episode_start)
        actions = best_allowed(scores, allowed)
        if not self._takes_masks():
            self.mask_tally.update(choices=len(actions), overruled=int((actions != scores.argmax(axis=1)).sum()))
        actions += int(self.policy.action_space.start)
        return actions if batched else actions[0], state

    @functools.cached_property
    def mask_tally(self) -> Counter[str]:
        """Its `choices` so far, and those in which a policy that takes no mask was `overruled` by one."""
        return Counter()

    def _takes_masks(self) -> bool:
        return "action_masks" in inspect.signature(self.policy.predict).parameters

    def _as_batch(self, observation: Any) -> tuple[Any, bool]:
        space: Any = self.policy.observation_space
        if isinstance(observation, tuple):
            raise ValueError("predict needs cat-gym's dict observation; reset() returns (observation, info)")
        if isinstance(observation, Mapping):
            key = next((key for key in observation if key in getattr(space, "spaces", ())), None)
            batched = key is None or np.ndim(observation[key]) > len(space[key].shape)
            return {key: np.asarray(part if batched else [part]) for key, part in observation.items()}, batched
        batched = np.ndim(observation) > len(space.shape or ())
        return np.asarray(observation if batched else [observation]), batched

    def _allowed(self, batch: Any, shape: tuple[int, ...], action_masks: Any) -> np.ndarray:
        allowed, count, space = np.ones(shape, bool), shape[1], self.policy.observation_space
        if action_masks is not None:
            if np.size(action_masks) not in (allowed.size, count):
                raise ValueError(f"action_masks must have shape {shape}, not {np.shape(action_masks)}")
            allowed &= np.reshape(action_masks, (-1, count)) > 0
        if isinstance(batch, dict):
            shown: Any = batch.get("action_mask", batch.get("mask"))
            return allowed & (shown > 0) if np.shape(shown) == shape else allowed
        if action_masks is None and ends_with_mask(space, count) and np.isin(batch[:, -count:], (0, 1)).all():
            return batch[:, -count:] > 0
        return allowed

    @never_traced
    @torch.no_grad()
    def _scores(self, batch: Any, state: Any, episode_start: Any) -> tuple[np.ndarray, Any]:
        policy: Any = self.policy
        if isinstance(policy, ScoringAgent):
            return policy.scores(batch), state
        policy.set_training_mode(False)
        space = policy.observation_space
        with fitted_to(space, batch) as fitted:
            if isinstance(fitted, Mapping):
                inputs: Any = {key: torch.as_tensor(fitted[key], device=policy.device) for key in space.spaces}
            else:
                inputs = torch.as_tensor(fitted, device=policy.device)
            if self.is_recurrent:
                return _recurrent_scores(policy, inputs, state, episode_start)
            return stateless_scores(policy, inputs).cpu().numpy(), state


def ends_with_mask(space: spaces.Space | None, items: int) -> bool:
    """Whether this could be `FlatObservation`'s vector."""
    if not isinstance(space, spaces.Box) or len(space.shape) != 1 or space.shape[0] < items:
        return False
    return bool((space.low[-items:] == 0).all() and (space.high[-items:] == 1).all())


def stateless_scores(policy: Any, inputs: Any) -> torch.Tensor:
    if hasattr(policy, "get_distribution"):
        return policy.get_distribution(inputs).distribution.logits
    if hasattr(policy, "q_net"):
        return policy.q_net(inputs)
    if hasattr(policy, "quantile_net"):
        return policy.quantile_net(inputs).mean(dim=1)
    # A policy that shows no scores: its own choice comes first, unless that is masked.
    chosen = policy._predict(inputs, deterministic=True).cpu().reshape(-1, 1)
    return (chosen == torch.arange(int(policy.action_space.n))).double()


def _recurrent_scores(policy: Any, inputs: Any, state: Any, episode_start: Any) -> tuple[np.ndarray, Any]:
    people = len(next(iter(inputs.values())) if isinstance(inputs, dict) else inputs)
    layers, _, width = policy.lstm_hidden_state_shape
    memory = [np.zeros((layers, people, width))] * 2 if state is None else state
    starts = np.zeros(people) if episode_start is None else np.reshape(episode_start, people)
    hidden, cell, fresh = (
        torch.as_tensor(part, dtype=torch.float32, device=policy.device) for part in (*memory, starts)
    )
    distribution, later = policy.get_distribution(inputs, (hidden, cell), fresh)
    return distribution.distribution.logits.cpu().numpy(), tuple(part.cpu().numpy() for part in later)
