"""Policies and algorithms as agents that score items."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy

from cat_gym.choice import ScoringAgent
from cat_gym.episode.batch import Observation


class ScoringPolicy(ScoringAgent, BasePolicy):  # type: ignore[misc]
    """An SB3 policy whose `predict` is greedy in `scores`, honours masks, and works at any `max_items`."""

    def _predict(self, observation: Any, deterministic: bool = True) -> torch.Tensor:
        arrays = {key: value.cpu().numpy() for key, value in observation.items()}
        return torch.as_tensor(self.predict(arrays)[0])


class PolicyAgent(ScoringAgent):
    """Any SB3 policy as a greedy agent that honours masks. `metadata` says how it was trained."""

    def __init__(self, policy: BasePolicy, metadata: dict[str, Any] | None = None) -> None:
        self.policy, self.metadata = policy, metadata or {}

    @torch.no_grad()
    def scores(self, observation: Observation) -> np.ndarray:
        policy: Any = self.policy
        if isinstance(policy, ScoringAgent):
            return policy.scores(observation)
        policy.set_training_mode(False)
        tensors = {key: torch.as_tensor(value, device=policy.device) for key, value in observation.items()}
        if hasattr(policy, "get_distribution"):
            return policy.get_distribution(tensors).distribution.logits.cpu().numpy()
        if hasattr(policy, "q_net"):
            return policy.q_net(tensors).cpu().numpy()
        if hasattr(policy, "quantile_net"):
            return policy.quantile_net(tensors).mean(dim=1).cpu().numpy()
        # A policy that shows no scores: its own choice comes first, unless that is masked.
        chosen = policy._predict(tensors, deterministic=True).cpu().numpy().reshape(-1, 1)
        return (chosen == np.arange(observation["action_mask"].shape[1])).astype(float)
