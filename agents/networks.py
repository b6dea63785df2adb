"""Light networks for any Stable-Baselines3 policy: deep sets over the answers, and one head shared by all items."""

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from cat_gym.agent_interface import require_keys
from cat_gym.checks import one_of

Tensors = dict[str, torch.Tensor]
_NEUTRAL = "neutral"
INPUTS = ("history", "psi", "gain")
# What a task with costs, passages, cuts or a cohort adds to the observation: about the test, and about each item.
TEST_KEYS, ITEM_KEYS = ("pass_chance", "spent_share", "people_left"), ("cost_share", "open_passage", "uses_left")


def bank_shape(observation_space: Any) -> tuple[int, int]:
    """The numbers of items and factors."""
    if not isinstance(observation_space, spaces.Dict) or not {"history", "action_mask"} <= set(observation_space):
        raise ValueError("this network needs cat-gym's dict observation, with at least 'history' and 'action_mask'")
    shapes: dict[str, Any] = {key: space.shape for key, space in observation_space.items()}
    # The paper's state alone shows the factors only through its tuples, which some item models widen.
    factors = next((shapes[key][-1] for key in ("gain", "posterior_mean") if key in shapes), shapes["history"][1] - 2)
    return shapes["action_mask"][0], factors


def shows_answers(observation_space: Any) -> bool:
    """Whether it is the space of `observation="answers"`."""
    keys = getattr(observation_space, "spaces", {})
    return "history" not in keys and "steps_left" in keys and "responses" in keys and len(keys["responses"].shape) == 1


def uncompiled(network: nn.Module) -> Any:
    """The module that `torch.compile` was given."""
    return getattr(network, "_orig_mod", network)


def tuple_size(observation_space: Any) -> int:
    """The columns of `history`."""
    return observation_space["history"].shape[1]


def _chosen_inputs(observation_space: spaces.Dict, inputs: Sequence[str] | None) -> set[str]:
    present = [key for key in INPUTS if key in observation_space.spaces]
    chosen = set(present) if inputs is None else {"history", *(one_of(key, "input", present) for key in inputs)}
    if "gain" in chosen:
        require_keys(observation_space, ("posterior_cov", "posterior_mean"), "a network that reads gain")
    return chosen


def sum_over_tuples(encoder: nn.Module, history: torch.Tensor) -> torch.Tensor:
    """The paper's g₁: encode each answer's tuple and add them up. Padding rows, whose C3 is zero, are skipped."""
    person, place = torch.nonzero(history[..., -1], as_tuple=True)
    encoded = encoder(history[person, place])
    return encoded.new_zeros(history.shape[0], encoded.shape[1]).index_add(0, person, encoded)


def below_the_allowed(values: torch.Tensor, allowed: torch.Tensor) -> torch.Tensor:
    """Q values in which a masked item is a step worse than the worst allowed one, and passes no gradient back.

    So it is never the maximum, and a stock DQN that explores it learns nothing false from that.
    """
    worst = values.detach().masked_fill(~allowed, torch.inf).amin(dim=1, keepdim=True)
    return torch.where(allowed, values, worst.nan_to_num(posinf=1.0) - 1)


def keys_in(observation_space: spaces.Dict, keys: Sequence[str]) -> list[str]:
    return [key for key in keys if key in observation_space.spaces]


def whole_test_features(observation: Tensors, keys: Sequence[str]) -> list[torch.Tensor]:
    """Two columns for each of these `TEST_KEYS`."""
    parts = []
    for key in keys:
        if key == "people_left":
            parts += [observation[key].log1p() / 2 - 1, 2 / (observation[key] + 1) - 1]
            continue
        share = observation[key].clamp(0.003, 0.997)
        lean = share.logit() / 2
        parts += [lean, lean.abs() - 1 if key == "pass_chance" else 4 * share - 2]
    return parts


def signed_log(amounts: torch.Tensor) -> torch.Tensor:
    """Brings amounts of any size near 1."""
    return amounts.sign() * amounts.abs().log1p() / 2


def relative_prices(observation: Tensors) -> torch.Tensor:
    """(people, items): each item's price now, as a multiple of the cheapest item's."""
    prices = observation["cost_share"].clamp(min=1e-12)
    return prices / prices.amin(dim=1, keepdim=True)


def item_features(observation: Tensors, keys: Sequence[str]) -> list[torch.Tensor]:
    """A (people, items) tensor for each of these `ITEM_KEYS`."""
    scaled = {"cost_share": lambda seen: relative_prices(seen).log() - 1, "uses_left": _supply}
    return [scaled[key](observation) if key in scaled else observation[key].float() for key in keys]


def _supply(observation: Tensors) -> torch.Tensor:
    """From the uses left for each person who is left."""
    return ((observation["uses_left"] + 0.1) / (observation["people_left"] + 1)).log().clamp(-4, 0) + 2


def best_gain(observation: Tensors) -> torch.Tensor:
    """(people, factors): the largest gain of an allowed item."""
    return (observation["gain"].transpose(1, 2) * observation["action_mask"][:, None]).contiguous().amax(dim=2)


class DeepSetsExtractor(BaseFeaturesExtractor):
    """A context vector that ignores the order of the answers and does not depend on `max_items`.

    :param observation_space: the env's dict space.
    :param features_dim: the size of the context.
    :param width: of the layers that encode each answer.
    :param inputs: which of `history`, `psi` and `gain` to use; all that the observation has, by default. `gain` brings
        the posterior moments with it.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        features_dim: int = 128,
        width: int = 64,
        inputs: Sequence[str] | None = None,
    ) -> None:
        super().__init__(observation_space, features_dim)
        _, factors = bank_shape(observation_space)
        self.uses_gain = "gain" in _chosen_inputs(observation_space, inputs)
        self.keys = ["history", *(["gain", "action_mask", "posterior_mean", "posterior_cov"] if self.uses_gain else [])]
        self.test_keys = keys_in(observation_space, TEST_KEYS)
        self.keys += self.test_keys + keys_in(observation_space, ["rule_totals"])
        columns = tuple_size(observation_space)
        self.encoder = nn.Sequential(nn.Linear(columns, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU())
        moments = (factors * (factors + 3) if self.uses_gain else 0) + 2 * len(self.test_keys)
        moments += observation_space["rule_totals"].shape[0] if "rule_totals" in self.keys else 0  # type: ignore[index]
        self.combiner = nn.Sequential(
            nn.Linear(width + moments, features_dim), nn.ReLU(), nn.Linear(features_dim, features_dim), nn.ReLU()
        )

    def forward(self, observation: Tensors) -> torch.Tensor:
        parts = [0.1 * sum_over_tuples(self.encoder, observation["history"])]
        if self.uses_gain:
            cov = observation["posterior_cov"]
            variance = cov.diagonal(dim1=1, dim2=2).abs() + 1e-6
            correlation = cov * torch.rsqrt(variance[:, :, None] * variance[:, None])
            parts += [observation["posterior_mean"], 2 * variance.log() + 3, correlation.flatten(1)]
            parts.append(5 * best_gain(observation))
        if "rule_totals" in self.keys:
            parts.append(signed_log(observation["rule_totals"]))
        return self.combiner(torch.cat([*parts, *whole_test_features(observation, self.test_keys)], dim=1))


class SharedItemHead(nn.Module):
    """Scores every item with the same small network, from the context and the item's rows of Ψ and `gain`.

    :param observation_space: the env's dict space.
    :param context_dim: the size of the context.
    :param width: of the hidden layer.
    :param inputs: which of `history`, `psi` and `gain` to use; all that the observation has, by default.
    :param neutral: start with no taste for any item. Otherwise gains count for an item and its price against it, so
        that even untrained it acts as a rough rule.
    """

    is_neutral = False

    def __init__(
        self,
        observation_space: spaces.Dict,
        context_dim: int = 128,
        width: int = 32,
        inputs: Sequence[str] | None = None,
        neutral: bool = False,
    ) -> None:
        super().__init__()
        if neutral:  # the weights say which kind they are, since those of release 2 are not neutral
            self.is_neutral = True
            self.register_buffer(_NEUTRAL, torch.tensor(True))
            self.register_load_state_dict_pre_hook(_follow_weights)
        items, factors = bank_shape(observation_space)
        chosen = _chosen_inputs(observation_space, inputs)
        self.row_keys: list[str] = [key for key in ("psi", "gain") if key in chosen]
        self.item_keys = keys_in(observation_space, ITEM_KEYS)
        self.keys = [*self.row_keys, *self.item_keys, *keys_in(observation_space, ["people_left"])]
        self.identity = nn.Parameter(0.05 * torch.randn(items, width))
        self.from_context = nn.Linear(context_dim, width)
        columns = {key: observation_space[key].shape[1] for key in self.row_keys}  # type: ignore[index]
        columns |= {"prices": len(self.item_keys)} if self.item_keys else {}
        self.from_rows = nn.ModuleDict({key: nn.Linear(count, width, bias=False) for key, count in columns.items()})
        # The context says how much each factor matters now, so the score can be a weighted sum of gains.
        self.factor_weights = nn.Linear(context_dim, factors) if "gain" in chosen else None
        self.activation: nn.Module = nn.ReLU(inplace=True)
        self.output = nn.Linear(width, 1, bias=False)

    def forward(self, context: torch.Tensor, observation: Tensors, items: torch.Tensor | None = None) -> torch.Tensor:
        """(people, items): the scores.

        :param context: (people, context_dim).
        :param observation: the dict observation, as tensors.
        :param items: one for each person, to score only that one, which is all that a Q-learning gradient needs. The
            result is then (people, 1).
        """
        people = torch.arange(context.shape[0], device=context.device)
        rows = {key: observation[key] for key in self.row_keys}
        if self.item_keys:
            rows["prices"] = torch.stack(item_features(observation, self.item_keys), dim=2)
        rows = rows if items is None else {key: values[people, items, None] for key, values in rows.items()}
        hidden = self.from_context(context)[:, None] + (self.identity if items is None else self.identity[items, None])
        shape, hidden = hidden.shape[:2], hidden.flatten(0, 1)
        if "gain" in rows:
            # Raw gains mostly tell how far the test has come; relative to the best, they tell items apart.
            rows["gain"] = (rows["gain"] * (2 / (best_gain(observation)[:, None] + 1e-4))).clamp(max=2) - 1
        for key, layer in self.from_rows.items():
            hidden = hidden.addmm_(rows[key].flatten(0, 1), layer.weight.T)
        scores = self.output(self.activation(hidden)).view(shape)
        if self.factor_weights is not None:
            weights = self.factor_weights(context)
            weights = weights if self.is_neutral else nn.functional.softplus(weights - 1)
            scores = scores + (rows["gain"] @ weights[:, :, None])[..., 0]
        return scores - rows["prices"][..., 0] if "cost_share" in self.item_keys and not self.is_neutral else scores


def _follow_weights(head: SharedItemHead, weights: dict[str, Any], prefix: str, *_: Any) -> None:
    if any(name.startswith(prefix) for name in weights):
        head.is_neutral = bool(weights.setdefault(prefix + _NEUTRAL, torch.tensor(False)))


class ItemScoreExtractor(BaseFeaturesExtractor):
    """The two networks as one extractor: a score for each of the J items, then the context.

    :param observation_space: the env's dict space.
    :param inputs: which of `history`, `psi` and `gain` to use; all that the observation has, by default.
    :param masked_score: the score of a masked item.
    """

    def __init__(
        self, observation_space: spaces.Dict, inputs: Sequence[str] | None = None, masked_score: float = -1e3
    ) -> None:
        context = DeepSetsExtractor(observation_space, inputs=inputs)
        self.items, _ = bank_shape(observation_space)
        super().__init__(observation_space, self.items + context.features_dim)
        self.context, self.masked_score = context, masked_score
        self.head = SharedItemHead(observation_space, context.features_dim, inputs=inputs, neutral=True)

    def use_activation(self, activation: type[nn.Module]) -> None:
        """Put another activation after every hidden layer, in place of ReLU.

        :param activation: a class of `torch.nn`.
        """
        if type(self.head.activation) is not activation:
            self.head.activation = activation()
            for layers in (self.context.encoder, self.context.combiner):
                layers[1], layers[3] = activation(), activation()

    def forward(self, observation: Tensors) -> torch.Tensor:
        context = self.context(observation)
        scores = self.head(context, observation).masked_fill(observation["action_mask"] == 0, self.masked_score)
        return torch.cat([scores, context], dim=1)
