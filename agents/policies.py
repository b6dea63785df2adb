"""Policies that put the shared item head into stock algorithms. They read the mask from the observation."""

from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import nn

from cat_gym.agents.networks import ItemScoreExtractor

_DEFAULTS = {"features_extractor_class": ItemScoreExtractor, "net_arch": []}
# Returns are tens of items; scaling the output lets the value reach them in few updates.
VALUE_SCALE = 5.0


class _ScoresAndValue(nn.Module):
    """Stands where SB3's MLP extractor does: the actor takes the item scores, the critic the context."""

    def __init__(self, items: int, features_dim: int) -> None:
        super().__init__()
        self.latent_dim_pi, self.latent_dim_vf = items, 64
        self.critic = nn.Sequential(nn.Linear(features_dim - items, self.latent_dim_vf), nn.ReLU())

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return features[:, : self.latent_dim_pi]

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return VALUE_SCALE * self.critic(features[:, self.latent_dim_pi :])


def _build_actor_critic(policy: Any, lr_schedule: Any) -> None:
    policy.mlp_extractor = _ScoresAndValue(int(policy.action_space.n), policy.features_dim)
    policy.action_net = nn.Identity()
    policy.value_net = nn.Linear(policy.mlp_extractor.latent_dim_vf, 1)
    policy.optimizer = policy.optimizer_class(policy.parameters(), lr=lr_schedule(1), **policy.optimizer_kwargs)


class SharedHeadPolicy(ActorCriticPolicy):
    """For PPO, A2C and other on-policy algorithms."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**_DEFAULTS, **kwargs})

    def _build(self, lr_schedule: Any) -> None:
        _build_actor_critic(self, lr_schedule)


class MaskableSharedHeadPolicy(MaskableActorCriticPolicy):
    """For sb3-contrib's MaskablePPO."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**_DEFAULTS, **kwargs})

    def _build(self, lr_schedule: Any) -> None:
        _build_actor_critic(self, lr_schedule)


class _ScoresPlusValue(nn.Module):
    def __init__(self, items: int, features_dim: int) -> None:
        super().__init__()
        self.items, self.value = items, nn.Linear(features_dim - items, 1)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return features[:, : self.items] + VALUE_SCALE * self.value(features[:, self.items :])


class SharedHeadDQNPolicy(DQNPolicy):
    """For stock DQN. Its greedy choices and targets are masked; its random exploration still wastes steps."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**_DEFAULTS, **kwargs})

    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        head = _ScoresPlusValue(int(network.action_space.n), network.features_dim)
        network.q_net = nn.Sequential(head).to(self.device)
        return network
