"""The Q-networks: the shortlist network, a light one, and the paper's."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gymnasium import spaces
from torch import nn
from torch.nn.functional import linear

from cat_gym.agent_interface import require_keys
from cat_gym.agents.dqn.shortlist_features import KEYS, ShortlistFeatures
from cat_gym.agents.keywords import activation_class, hidden_layers, layer_sizes
from cat_gym.agents.networks import DeepSetsExtractor, SharedItemHead, Tensors, bank_shape, sum_over_tuples, tuple_size
from cat_gym.agents.policies import VALUE_SCALE
from cat_gym.checks import whole_number

_ADVANTAGE_SCALE = 0.3
_VALUE_RATE_FACTOR = 3.0  # advantages are learned from the next state's value, so that must be learned first
_CONTEXT_WIDTH = 64
_CERTAIN = 1e30
_PEOPLE_IN_A_BLOCK = 16


class Fit(NamedTuple):
    values: torch.Tensor  # Q(s, a)
    luck: torch.Tensor  # the part of the target that is put down to the answer; it averages zero
    departure: torch.Tensor  # the variance, over the listed items, of the correction to the rule


def _zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class ShortlistQNetwork(nn.Module):
    """A state value, plus advantages for the few items that a learned weighted sum of gains ranks first.

    It works on what `encode` makes of an observation, in which an action is a place on the shortlist.
    Untrained, it ranks items as `target-variance` does.

    :param shortlist: how many items are listed.
    :param width: the hidden units of the head that the items share.
    :param net_arch: the hidden layers of the state value.
    :param activation_fn: a class of `torch.nn`, or its name.
    """

    keys: tuple[str, ...] = KEYS
    knows_precise_states: torch.Tensor

    def __init__(
        self,
        observation_space: spaces.Dict,
        shortlist: int = 12,
        width: int = 32,
        net_arch: Sequence[int] = (128, 64),
        activation_fn: Any = nn.ReLU,
    ) -> None:
        super().__init__()
        items, self.factors = bank_shape(observation_space)
        self.listed = min(whole_number(shortlist, "shortlist", 2), items)
        self.width, activation = whole_number(width, "width", 1, 1_024), activation_class(activation_fn)
        self.describer = ShortlistFeatures(observation_space)
        self.keys = self.describer.keys
        state, row = self.describer.state_size, self.describer.row_size
        sizes = [state, *layer_sizes(net_arch)]
        self.value = hidden_layers(sizes, activation).append(_zeroed(nn.Linear(sizes[-1], 1 + 2 * self.factors)))
        self.context = hidden_layers([state, _CONTEXT_WIDTH], activation)
        self.context.append(_zeroed(nn.Linear(_CONTEXT_WIDTH, row + width)))
        self.rule_weight = nn.Parameter(torch.tensor(1.0))
        self.identity = nn.Parameter(torch.zeros(items, width))
        self.item_bias = nn.Parameter(torch.zeros(items))
        self.from_rows, self.activation = nn.Linear(row, width), activation()
        self.output = _zeroed(nn.Linear(width, 1, bias=False))
        self.register_buffer("knows_precise_states", torch.tensor(False))
        shapes = {"state": (state,), "rows": (self.listed, row), "surprise": (2 * self.factors,)}
        shapes |= {"items": (self.listed,), "action_mask": (self.listed,), "chances": (self.listed,)}
        self.encoded_space = spaces.Dict({key: spaces.Box(-torch.inf, torch.inf, size) for key, size in shapes.items()})

    def parameter_groups(self) -> list[dict[str, Any]]:
        """For the optimiser. `rate_factor` multiplies the learning rate."""
        others = [parameter for name, parameter in self.named_parameters() if not name.startswith("value.")]
        return [{"params": others}, {"params": list(self.value.parameters()), "rate_factor": _VALUE_RATE_FACTOR}]

    @torch.no_grad()
    def encode(self, observation: Tensors, including: torch.Tensor | None = None) -> Tensors:
        """The state and its shortlist, with each item's linear term as `ranking`.

        :param including: for each person an item that must be listed, or −1.
        """
        survey, mask = self.describer.survey(observation), observation["action_mask"]
        learned = self.rule_weight * survey["rule"] + self.context(survey["state"])[:, : self.factors]
        rule, ranking = (torch.stack([survey["rule"], learned], dim=1) @ survey["gain"]).unbind(dim=1)
        ranking = ranking + self.item_bias
        # Two thirds of the places are the rule's, so that noise in the learned term cannot hide the best items.
        order = ranking.scatter(1, rule.topk(2 * self.listed // 3, sorted=False).indices, _CERTAIN)
        order.masked_fill_(mask == 0, -torch.inf)
        if including is not None:
            order.masked_fill_(torch.arange(mask.shape[1], device=mask.device) == including[:, None], torch.inf)
        items = order.topk(self.listed, sorted=False).indices
        listing = {"items": items, "action_mask": mask.gather(1, items), "ranking": ranking}
        return {**survey, **listing, "rows": self.describer.rows(observation, survey, items)}

    def _rule_term(self, encoded: Tensors) -> torch.Tensor:
        return _ADVANTAGE_SCALE * self.rule_weight * encoded["rows"][..., self.factors]

    def advantages(self, encoded: Tensors) -> torch.Tensor:
        """(people, listed): a multiple of the rule's score plus a correction, up to a constant for each person."""
        rows, items = encoded["rows"], encoded["items"].long()
        weights, shift = self.context(encoded["state"])[:, None].split([rows.shape[2], self.width], dim=2)
        hidden = self.activation(self.from_rows(rows) + nn.functional.embedding(items, self.identity) + shift)
        correction = (rows * weights).sum(dim=2) + self.item_bias.take(items) + self.output(hidden)[..., 0]
        return self._rule_term(encoded) + _ADVANTAGE_SCALE * correction

    def _parts(self, encoded: Tensors) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The value network's outputs, the advantages, and the best allowed advantage."""
        outputs = VALUE_SCALE * self.value(encoded["state"])
        advantages = self.advantages(encoded)
        floor = advantages.amin(dim=1, keepdim=True)
        return outputs, advantages, advantages.where(encoded["action_mask"] > 0, floor).amax(dim=1, keepdim=True)

    def forward(self, encoded: Tensors, places: torch.Tensor | None = None) -> torch.Tensor:
        outputs, advantages, best = self._parts(encoded)
        values = outputs[:, :1] + advantages - best
        return values if places is None else values.gather(1, places[:, None])

    def fitted(self, encoded: Tensors, places: torch.Tensor) -> Fit:
        """What a gradient step needs of stored steps."""
        outputs, advantages, best = self._parts(encoded)
        # Q is as in `forward`, but its gradient compares the item with those that might have been chosen instead.
        # An error in the state's value, which is far larger than any advantage, then favours none of them.
        usual = (advantages * encoded["chances"]).sum(dim=1, keepdim=True)
        values = outputs[:, :1] + advantages.gather(1, places[:, None]) - usual + (usual - best).detach()
        correction = advantages - self._rule_term(encoded)
        correction = correction - (correction * encoded["chances"]).sum(dim=1, keepdim=True)
        luck = (outputs[:, 1:] * encoded["surprise"]).sum(dim=1)
        return Fit(values[:, 0], luck, (correction.square() * encoded["chances"]).sum(dim=1))

    def score_bank(self, observation: Tensors) -> torch.Tensor:
        """(people, items): Q for the listed items; the others come below them, in the order of the linear term."""
        encoded = self.encode(observation)
        values, ranking, items = self(encoded), encoded["ranking"], encoded["items"]
        below = values.amin(dim=1, keepdim=True) + _ADVANTAGE_SCALE * (ranking - ranking.amax(dim=1, keepdim=True) - 1)
        scores = below.scatter(1, items, values)
        if self.knows_precise_states:
            return scores
        # Training never went past the threshold, as a fixed-length evaluation does, so there the rule chooses alone.
        return torch.where(encoded["worst"] > 0, scores, (encoded["rule"][:, None] @ encoded["gain"])[:, 0])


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
        layer = nn.Linear(inputs, outputs)
        nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(layer.bias)
        layers += [layer, nn.ReLU(inplace=True)]
    return nn.Sequential(*(layers if last_relu else layers[:-1]))


class PaperQNetwork(nn.Module):
    """The network of the paper's appendix. It leaves the combiner's size open; here that is one layer."""

    keys = ("action_mask", "history", "psi")

    def __init__(self, observation_space: spaces.Dict, width: int = 256) -> None:
        super().__init__()
        items, _ = bank_shape(observation_space)
        require_keys(observation_space, self.keys, "the paper's network")
        psi_columns = observation_space["psi"].shape[1]  # type: ignore[index]
        self.tuple_encoder = _layers(tuple_size(observation_space), width, width, width, last_relu=True)  # φ₁
        self.row_encoder = _layers(psi_columns, width, width, 1, last_relu=False)  # φ₂, row by row
        self.psi_encoder = _layers(items, width, width, width, last_relu=False)  # φ₂, over the rows
        self.combiner = _layers(2 * width, width, last_relu=True)
        self.classifier = _layers(width, items, items, last_relu=False)  # ρ

    def forward(self, observation: Tensors, items: torch.Tensor | None = None) -> torch.Tensor:
        answers = sum_over_tuples(self.tuple_encoder, observation["history"])
        predictions = self.psi_encoder(self._row_values(observation["psi"]))
        values = self.classifier(self.combiner(torch.cat([answers, predictions], dim=1)))
        return values if items is None else values.gather(1, items[:, None])

    def _row_values(self, psi: torch.Tensor) -> torch.Tensor:
        """`row_encoder`, which is nearly all of an update's work, with the same result in less time.

        The rows go in blocks that fit the processor's cache, and without the first layer's units that none of them
        switches on.
        """
        if len(psi) <= _PEOPLE_IN_A_BLOCK or torch.jit.is_tracing() or torch.compiler.is_compiling():
            return self.row_encoder(psi)[..., 0]
        layers: Any = self.row_encoder
        first, _, second, _, last = layers
        blocks = [block.flatten(0, 1) for block in psi.split(_PEOPLE_IN_A_BLOCK)]
        with torch.no_grad():
            is_on = torch.stack([(block @ first.weight.T).amax(dim=0) for block in blocks]).amax(dim=0) > -first.bias
        inner, outer = (first.weight[is_on], first.bias[is_on]), (second.weight[:, is_on], second.bias)
        values = [last(linear(linear(block, *inner).relu_(), *outer).relu_()) for block in blocks]
        return torch.cat(values).view(psi.shape[:2])
