"""The Q-networks: a light one, and the paper's."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from cat_gym.agents.greedy import ScoringPolicy
from cat_gym.agents.networks import DeepSetsExtractor, SharedItemHead, Tensors, bank_shape, sum_over_tuples
from cat_gym.agents.policies import VALUE_SCALE
from cat_gym.episode.batch import Observation
from cat_gym.features.direct import PSI_COLUMNS


class LightQNetwork(nn.Module):
    """A state value plus the shared head's advantage for each item."""

    def __init__(self, observation_space: spaces.Dict, inputs: Sequence[str] | None = None) -> None:
        super().__init__()
        self.context = DeepSetsExtractor(observation_space, inputs=inputs)
        self.head = SharedItemHead(observation_space, self.context.features_dim, inputs=inputs)
        self.value = nn.Linear(self.context.features_dim, 1)
        self.keys = sorted({"action_mask", *self.context.keys, *self.head.keys})

    def forward(self, observation: Tensors, items: torch.Tensor | None = None) -> torch.Tensor:
        context = self.context(observation)
        return VALUE_SCALE * self.value(context) + self.head(context, observation, items)


def _layers(*sizes: int, last_relu: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        linear = nn.Linear(inputs, outputs)
        nn.init.xavier_uniform_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.ReLU()]
    return nn.Sequential(*(layers if last_relu else layers[:-1]))


class PaperQNetwork(nn.Module):
    """The network of the paper's appendix. It leaves the combiner's size open; here that is one layer."""

    keys = ("action_mask", "history", "psi")

    def __init__(self, observation_space: spaces.Dict, width: int = 256) -> None:
        super().__init__()
        items, factors = bank_shape(observation_space)
        self.tuple_encoder = _layers(factors + 2, width, width, width, last_relu=True)  # φ₁
        self.row_encoder = _layers(PSI_COLUMNS, width, width, 1, last_relu=False)  # φ₂, row by row
        self.psi_encoder = _layers(items, width, width, width, last_relu=False)  # φ₂, over the rows
        self.combiner = _layers(2 * width, width, last_relu=True)
        self.classifier = _layers(width, items, items, last_relu=False)  # ρ

    def forward(self, observation: Tensors, items: torch.Tensor | None = None) -> torch.Tensor:
        answers = sum_over_tuples(self.tuple_encoder, observation["history"])
        predictions = self.psi_encoder(self.row_encoder(observation["psi"])[..., 0])
        values = self.classifier(self.combiner(torch.cat([answers, predictions], dim=1)))
        return values if items is None else values.gather(1, items[:, None])


class LightPolicy(ScoringPolicy):
    """The online and target networks. Further keywords go to the network."""

    network_class: Any = LightQNetwork

    def __init__(
        self, observation_space: spaces.Dict, action_space: spaces.Discrete, lr_schedule: Schedule, **network: Any
    ) -> None:
        super().__init__(observation_space, action_space)
        self.network_options = network
        self.q_net = self.network_class(observation_space, **network)
        self.q_net_target = copy.deepcopy(self.q_net).requires_grad_(False)
        self.optimizer = torch.optim.Adam(self.q_net.parameters(), lr=lr_schedule(1), fused=True)

    @torch.no_grad()
    def scores(self, observation: Observation) -> np.ndarray:
        """Q values, for masked items too."""
        tensors = {key: torch.as_tensor(observation[key], device=self.device).float() for key in self.q_net.keys}
        return self.q_net(tensors).cpu().numpy()

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces_ = {"observation_space": self.observation_space, "action_space": self.action_space}
        return {**spaces_, "lr_schedule": self._dummy_schedule, **self.network_options}


class PaperPolicy(LightPolicy):
    network_class = PaperQNetwork
