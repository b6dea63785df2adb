"""The Q-network of `deep-sets-dqn`: the paper's state and its two encoders, under a head that learns from few tests."""

from typing import Any

import torch
from gymnasium import spaces
from torch import nn

from cat_gym.agent_interface import require_keys
from cat_gym.agents.networks import (
    ITEM_KEYS,
    TEST_KEYS,
    Tensors,
    bank_shape,
    item_features,
    keys_in,
    signed_log,
    sum_over_tuples,
    tuple_size,
    whole_test_features,
)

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

    What a task adds to the paper's problem is read likewise: of the test in the context, and of an item beside its row.
    """

    keys: tuple[str, ...] = ("action_mask", "history", "psi")

    def __init__(self, observation_space: spaces.Dict, width: int = 128, embedding: int = 16) -> None:
        super().__init__()
        items, _ = bank_shape(observation_space)
        require_keys(observation_space, self.keys, "the deep-sets network")
        self._test_keys, self._item_keys = (keys_in(observation_space, keys) for keys in (TEST_KEYS, ITEM_KEYS))
        self._amount_keys = keys_in(observation_space, ("rule_totals", "threshold"))
        self._shows_bank = "loadings" in observation_space.spaces
        self.keys += (*self._test_keys, *self._item_keys, *self._amount_keys, *["loadings"] * self._shows_bank)
        sizes: dict[str, Any] = {key: space.shape for key, space in observation_space.items()}
        of_test = 2 * len(self._test_keys) + sum(sizes[key][0] for key in self._amount_keys)
        self._terms = _ROW_FEATURES + len(self._item_keys)
        self.tuple_encoder = nn.Sequential(
            nn.Linear(tuple_size(observation_space), _ENCODING), nn.SiLU(), nn.Linear(_ENCODING, _ENCODING), nn.SiLU()
        )
        self.psi_encoder = nn.Linear(2 * items, _ENCODING)
        self.context = nn.Sequential(
            nn.Linear(2 * _ENCODING + of_test, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.value = nn.Linear(width, 1)
        self.weights = nn.Linear(width, self._terms * embedding)
        # The mean lets items learn together. Where the bank changes they share that, and differ by their loadings.
        self.embedding = nn.Parameter(0.1 + 0.1 * torch.randn(embedding, 1 if self._shows_bank else items))
        shapes = {"history": sizes["history"], "psi_rows": (self._terms, items), "action_mask": (items,)}
        shapes |= {"of_test": (of_test,)} if of_test else {}
        if self._shows_bank:
            self.from_loadings = nn.Parameter(0.1 * torch.randn(embedding, sizes["loadings"][1]))
            shapes["loadings"] = sizes["loadings"]
        self.encoded_space = spaces.Dict({key: spaces.Box(-torch.inf, torch.inf, size) for key, size in shapes.items()})

    def encode(self, observation: Tensors) -> Tensors:
        """For each item, near 1: its variance as a share of the most possible, its probit spread, and its variance."""
        psi = observation["psi"].transpose(1, 2)
        mean, variance = psi[:, 0], psi[:, 1]
        low, high = _probit(psi[:, _OUTER_DECILES]).unbind(dim=1)
        rows = [2 * variance / (mean * (1 - mean) + 1e-3), 0.4 * (high - low), 10 * variance]
        encoded = {key: observation[key] for key in ("history", "action_mask", *["loadings"] * self._shows_bank)}
        encoded["psi_rows"] = torch.stack(rows + item_features(observation, self._item_keys), dim=1)
        amounts = [signed_log(observation[key]) for key in self._amount_keys]
        if of_test := amounts + whole_test_features(observation, self._test_keys):
            encoded["of_test"] = torch.cat(of_test, dim=1)
        return encoded

    def forward(self, encoded: Tensors, items: torch.Tensor | None = None) -> torch.Tensor:
        rows, mask = encoded["psi_rows"], encoded["action_mask"]
        answers = 0.1 * sum_over_tuples(self.tuple_encoder, encoded["history"])
        parts = [answers, self.psi_encoder((rows[:, :2] - 0.7).flatten(1))]
        context = self.context(torch.cat([*parts, encoded["of_test"]] if "of_test" in encoded else parts, dim=1))
        share, spread, variance = rows[:, :_ROW_FEATURES].unbind(dim=1)
        embedding: torch.Tensor = self.embedding
        if self._shows_bank:
            embedding = embedding + self.from_loadings @ (encoded["loadings"].abs().transpose(1, 2) - 1)
        weights = self.weights(context).unflatten(1, (self._terms, -1)) @ embedding
        advantage = 0.5 * (share * weights[:, 0] + variance * weights[:, 1] + share / (spread + 0.5) * weights[:, 2])
        if self._item_keys:
            advantage = advantage + 0.5 * (rows[:, _ROW_FEATURES:] * weights[:, _ROW_FEATURES:]).sum(dim=1)
        advantage = advantage - (advantage * mask).sum(dim=1, keepdim=True) / mask.sum(dim=1, keepdim=True).clamp(min=1)
        values = _VALUE_SCALE * (self.value(context) - 1) + advantage
        return values if items is None else values.gather(1, items[:, None])

    def score_bank(self, observation: Tensors) -> torch.Tensor:
        return self(self.encode(observation))
