"""Masked policies for `FlatObservation`'s vector."""

import warnings
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from cat_gym.agents.networks import below_the_allowed
from cat_gym.wrappers import is_our_vector

_MASKED_LOGIT = -1e8
_ADVICE = "must be the mask: apply cat_gym.wrappers.FlatObservation last, and no wrapper that adds to its end"


class _TailMask:
    """Reads the mask from the end of a vector. Of a space that another wrapper made, it checks what it can.

    The vector may be normalised: a mask's running mean lies between 0 and 1, so only allowed items stay above zero.
    """

    def __init__(self, policy: Any, extractor: Any) -> None:
        shown, actions, name = policy.observation_space, policy.action_space, type(policy).__name__
        is_flat = isinstance(shown, spaces.Box) and len(shown.shape) == 1 and extractor is FlattenExtractor
        if not (is_flat and isinstance(actions, spaces.Discrete) and shown.shape[0] >= actions.n):
            raise ValueError(f"{name} needs FlatObservation's vector, and takes no other features extractor")
        self.items, self.is_trusted = int(actions.n), is_our_vector(shown)
        self.complaint = f"for {name}, the last {self.items} entries of the observation {_ADVICE}"
        low, high = shown.low[-self.items :], shown.high[-self.items :]
        if np.isfinite(low).all() and ((low != 0) | (high != 1)).any():
            raise ValueError(self.complaint)

    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        tail = vectors[:, -self.items :]
        if not self.is_trusted and not (is_binary := (tail == 0) | (tail == 1)).all():
            if (tail == 1).any() and is_binary.float().mean() > 0.5:
                raise ValueError(self.complaint)
            warnings.warn(f"{self.complaint}. That cannot be checked on a normalised vector", stacklevel=1)
            self.is_trusted = True
        return tail > 0


class _KeepingMask(MlpExtractor):
    items: int

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return torch.cat([super().forward_actor(features), features[:, -self.items :]], dim=1)


class MaskedMlpPolicy(ActorCriticPolicy):
    """SB3's `MlpPolicy`, with its keywords, for PPO, A2C and TRPO. It reads the mask from the end of the vector."""

    def _build_mlp_extractor(self) -> None:
        self._mask_of = _TailMask(self, type(self.features_extractor))
        layers: Any = _KeepingMask(self.features_dim, self.net_arch, self.activation_fn, self.device)
        self.mlp_extractor, layers.items = layers, self._mask_of.items

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_mask_of", _TailMask(self, FlattenExtractor))  # release 2's pickles have none

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Distribution:
        logits = self.action_net(latent_pi[:, : self.mlp_extractor.latent_dim_pi])
        return self.action_dist.proba_distribution(logits.masked_fill(~self._mask_of(latent_pi), _MASKED_LOGIT))


class _MaskedQNetwork(QNetwork):
    mask_of: _TailMask

    def forward(self, obs: Any) -> torch.Tensor:
        return below_the_allowed(super().forward(obs), self.mask_of(obs))


class MaskedMlpDQNPolicy(DQNPolicy):
    """DQN's `MlpPolicy`, with its keywords. Its greedy choices and targets read the mask from the end of the vector."""

    def make_q_net(self) -> QNetwork:
        network = _MaskedQNetwork(**self._update_features_extractor(self.net_args, features_extractor=None))
        network.mask_of = _TailMask(self, self.features_extractor_class)
        return network.to(self.device)
