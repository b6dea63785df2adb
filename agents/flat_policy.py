"""A masked policy for `FlatObservation`'s vector."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor

_MASKED_LOGIT = -1e8


class _KeepingMask(MlpExtractor):
    items: int

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return torch.cat([super().forward_actor(features), features[:, -self.items :]], dim=1)


class MaskedMlpPolicy(ActorCriticPolicy):
    """SB3's `MlpPolicy`, with its keywords, for PPO, A2C and TRPO. It reads the mask from the end of the vector.

    The vector may be normalised: a mask's running mean lies between 0 and 1, so only allowed items stay above zero.
    """

    def _build_mlp_extractor(self) -> None:
        shown, actions = self.observation_space, self.action_space
        is_flat = isinstance(shown, spaces.Box) and type(self.features_extractor) is FlattenExtractor
        if not (is_flat and isinstance(actions, spaces.Discrete) and self.features_dim >= actions.n):
            raise ValueError("MaskedMlpPolicy needs FlatObservation's vector, and takes no other features extractor")
        layers: Any = _KeepingMask(self.features_dim, self.net_arch, self.activation_fn, self.device)
        self.mlp_extractor, layers.items = layers, int(actions.n)

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Distribution:
        hidden, mask = latent_pi.tensor_split([self.mlp_extractor.latent_dim_pi], dim=1)
        return self.action_dist.proba_distribution(self.action_net(hidden).masked_fill(mask <= 0, _MASKED_LOGIT))
