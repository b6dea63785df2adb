"""A network for `observation="bank"`. No weight belongs to an item, so it serves banks that it has never seen."""

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from cat_gym.agent_interface import require_keys
from cat_gym.agents.networks import Tensors, bank_shape

_KEYS = ("gain", "item_costs", "loadings", "passage", "passage_costs", "posterior_cov", "psi", "threshold")


class BankSetExtractor(BaseFeaturesExtractor):
    """A score for each of the J items, then a context. The same weights read every item, beside its passage's mean.

    It starts with no taste for any item. Its weights fit a bank of any size with as many factors.

    :param observation_space: the dict space of a task with `observation="bank"`.
    :param width: of the layers that read an item. The context is twice as wide.
    :param masked_score: the score of a masked item.
    """

    def __init__(self, observation_space: spaces.Dict, width: int = 32, masked_score: float = -1e3) -> None:
        require_keys(observation_space, _KEYS, "BankSetExtractor")
        items, factors = bank_shape(observation_space)
        super().__init__(observation_space, items + 2 * width)
        self.masked_score, self.activation = masked_score, nn.ReLU()
        self.item = nn.Linear(4 * factors + 8, width)
        self.from_own, self.from_passage = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.context, self.from_context = nn.Linear(2 * width + 3 * factors + 2, 2 * width), nn.Linear(2 * width, width)
        self.score = nn.Linear(width, 1, bias=False)
        self.direct = nn.Linear(4 * factors + 8, 1, bias=False)
        nn.init.zeros_(self.direct.weight)

    def use_activation(self, activation: type[nn.Module]) -> None:
        """Put another activation after every hidden layer, in place of ReLU.

        :param activation: a class of `torch.nn`.
        """
        self.activation = activation()  # type: ignore[assignment]

    def forward(self, observation: Tensors) -> torch.Tensor:
        mask, passage = observation["action_mask"].float()[..., None], observation["passage"].long() + 1
        variance = observation["posterior_cov"].diagonal(dim1=1, dim2=2).clamp(min=1e-6)
        # Factors go from the least precise to the most, so that what is learned of one holds for all.
        variance, order = variance.sort(dim=1, descending=True)
        lacks, each = (variance / observation["threshold"]).log(), order[:, None].expand_as(observation["gain"])
        gain, loadings = (observation[key].gather(2, each) for key in ("gain", "loadings"))
        unit, psi = observation["item_costs"].mean(dim=1, keepdim=True), observation["psi"]
        is_open = observation.get("open_passage", 0 * passage).float()
        own, text = observation["item_costs"] / unit, observation["passage_costs"] / unit * (1 - is_open)
        falls = -(1 - gain.clamp(max=0.9)).log()
        columns = [2 * own.log(), text / 2, 2 * is_open, (passage == 0).float(), 4 * (psi[..., 0] - 0.5).abs() - 1]
        columns += [10 * psi[..., 1], 2 * (psi[..., 10] - psi[..., 2]), (own + text).log()]
        short = (4 * (lacks[:, None] - falls)).tanh()
        rows = torch.cat(
            [6 * falls, 6 * falls / (own + text / 3)[..., None], short, loadings.abs() * variance[:, None].sqrt()],
            dim=2,
        )
        rows = torch.cat([rows, torch.stack(columns, dim=2)], dim=2)
        items = self.activation(self.item(rows)) * mask
        places = passage[..., None].expand_as(items)
        sums = items.new_zeros(items.shape[0], items.shape[1] + 1, items.shape[2]).scatter_add(1, places, items)
        together = torch.where(passage[..., None] > 0, sums.gather(1, places), items)
        items = self.activation(self.from_own(items) + self.from_passage(together / 3)) * mask
        count = mask.sum(dim=1).clamp(min=1)
        whole = [2 * lacks.clamp(-1, 4), variance.log() + 1, observation["posterior_mean"].gather(1, order).abs()]
        whole += [count.log() - 2, (observation.get("steps_left", count) + 1).log() - 2]
        context = self.activation(self.context(torch.cat([items.sum(dim=1) / count, items.amax(dim=1), *whole], dim=1)))
        scores = self.score(self.activation(items + self.from_context(context)[:, None])) + self.direct(rows)
        return torch.cat([scores.masked_fill(mask == 0, self.masked_score)[..., 0], context], dim=1)
