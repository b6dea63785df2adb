"""The Q-network of `deep-sets-dqn`: the paper's state and its two encoders, under a head that learns from few tests."""

import torch
from gymnasium import spaces
from torch import nn

from cat_gym.agent_interface import require_keys
from cat_gym.agents.networks import Tensors, bank_shape, sum_over_tuples, tuple_size

_OUTER_DECILES = [2, 10]  # the columns of Ψ with the first and the ninth
_ENCODING = 64
_ROW_FEATURES = 3
_VALUE_SCALE = 10.0  # about a test's discounted length


def _probit(chances: torch.Tensor) -> torch.Tensor:
    """Tukey's approximation, since ONNX has no inverse of the normal distribution."""
    chances = chances.clamp(1e-5, 1 - 1e-5)
    return 4.91 * (chances**0.14 - (1 - chances) ** 0.14)


class DeepSetsQNetwork(nn.Module):
    """Sums an encoding of the answered items, and joins it with one of Ψ into a context.

    An item's advantage weighs three measures of its row of Ψ. The weights come from the context and the item's
    embedding, and start at random, as likely to favour an informative item as to shun it.
    """

    keys = ("action_mask", "history", "psi")

    def __init__(self, observation_space: spaces.Dict, width: int = 128, embedding: int = 16) -> None:
        super().__init__()
        items, _ = bank_shape(observation_space)
        require_keys(observation_space, self.keys, "the deep-sets network")
        self.tuple_encoder = nn.Sequential(
            nn.Linear(tuple_size(observation_space), _ENCODING), nn.SiLU(), nn.Linear(_ENCODING, _ENCODING), nn.SiLU()
        )
        self.psi_encoder = nn.Linear(2 * items, _ENCODING)
        self.context = nn.Sequential(nn.Linear(2 * _ENCODING, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.value = nn.Linear(width, 1)
        self.weights = nn.Linear(width, _ROW_FEATURES * embedding)
        self.embedding = nn.Parameter(0.1 + 0.1 * torch.randn(embedding, items))  # the mean lets items learn together
        shapes = {
            "history": observation_space["history"].shape,
            "psi_rows": (_ROW_FEATURES, items),
            "action_mask": (items,),
        }
        self.encoded_space = spaces.Dict({key: spaces.Box(-torch.inf, torch.inf, size) for key, size in shapes.items()})

    def encode(self, observation: Tensors) -> Tensors:
        """For each item, near 1: its variance as a share of the most possible, its probit spread, and its variance."""
        psi = observation["psi"].transpose(1, 2)
        mean, variance = psi[:, 0], psi[:, 1]
        low, high = _probit(psi[:, _OUTER_DECILES]).unbind(dim=1)
        rows = [2 * variance / (mean * (1 - mean) + 1e-3), 0.4 * (high - low), 10 * variance]
        return {"psi_rows": torch.stack(rows, dim=1), **{key: observation[key] for key in ("history", "action_mask")}}

    def forward(self, encoded: Tensors, items: torch.Tensor | None = None) -> torch.Tensor:
        rows, mask = encoded["psi_rows"], encoded["action_mask"]
        answers = 0.1 * sum_over_tuples(self.tuple_encoder, encoded["history"])
        context = self.context(torch.cat([answers, self.psi_encoder((rows[:, :2] - 0.7).flatten(1))], dim=1))
        share, spread, variance = rows.unbind(dim=1)
        weights = self.weights(context).unflatten(1, (_ROW_FEATURES, -1)) @ self.embedding
        advantage = 0.5 * (share * weights[:, 0] + variance * weights[:, 1] + share / (spread + 0.5) * weights[:, 2])
        advantage = advantage - (advantage * mask).sum(dim=1, keepdim=True) / mask.sum(dim=1, keepdim=True).clamp(min=1)
        values = _VALUE_SCALE * (self.value(context) - 1) + advantage
        return values if items is None else values.gather(1, items[:, None])

    def score_bank(self, observation: Tensors) -> torch.Tensor:
        return self(self.encode(observation))
