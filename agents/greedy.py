"""Our own policies, which score items; and any policy's choice by torch alone, for tracing."""

from collections.abc import Mapping
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy

from cat_gym.agent_interface import ScoringAgent
from cat_gym.wrapping.policy_agent import PolicyAgent, never_traced, stateless_scores  # noqa: F401  # pickles name the first


class ScoringPolicy(ScoringAgent, BasePolicy):  # type: ignore[misc]
    """An SB3 policy whose `predict` is greedy in `scores`, honours masks, and works at any `max_items`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "scores" in vars(cls):
            cls.scores = never_traced(vars(cls)["scores"])  # type: ignore[method-assign]

    def network_scores(self, observation: dict[str, torch.Tensor]) -> torch.Tensor:
        """`scores` from tensors, by torch alone. Only a policy that is a pure network defines it.

        :param observation: a batch of dict observations, as tensors.
        """
        raise ValueError(_not_a_network(self))

    def forward(self, observation: Any) -> torch.Tensor:
        return self._predict(observation)

    def _predict(self, observation: Any, deterministic: bool = True) -> torch.Tensor:
        if torch.jit.is_tracing():
            return greedy_choice(self, observation)[0]
        arrays = {key: value.cpu().numpy() for key, value in observation.items()}
        return torch.as_tensor(self.predict(arrays)[0])


def _not_a_network(policy: Any) -> str:
    return (
        f"{type(policy).__name__} cannot be exported or traced: it is not a pure network, and needs cat-gym's "
        "kernels or other Python code at every step. Those of dqn, maskable-ppo and Stable-Baselines3 can be"
    )


def check_network(policy: Any) -> None:
    """Refuse whatever chooses by more than a network. A subclass that has changed how it chooses counts as such."""
    if isinstance(policy, ScoringAgent):
        methods = {"network_scores", "scores", "predict"}
        last = next(kind for kind in type(policy).__mro__ if methods & vars(kind).keys())
        if last is ScoringPolicy or "network_scores" not in vars(last):
            raise ValueError(_not_a_network(policy))
    elif not isinstance(policy, BasePolicy):
        raise ValueError(_not_a_network(policy))


def greedy_choice(policy: Any, observation: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """The best allowed items, and the scores with −∞ where masked, by torch alone so that they can be traced."""
    check_network(policy)
    items = int(policy.action_space.n)
    mask = observation["action_mask"] if isinstance(observation, Mapping) else observation[:, -items:]
    # `len` is a constant in a trace, here as in the networks. This makes another batch size fail, not broadcast.
    mask = mask.reshape(len(mask), items)
    is_ours = isinstance(policy, ScoringPolicy)
    scores = policy.network_scores(observation) if is_ours else stateless_scores(policy, observation)
    scores = scores.float().masked_fill(mask.float() <= 0, -torch.inf)
    return scores.argmax(dim=1), scores
