"""The planner's network: items are pooled into their passages, and those into a state."""

import numpy as np
import torch
from torch import nn
from torch.nn.functional import embedding_bag

from cat_gym.agents.any_bank.arrays import GROUP_COLUMNS, ITEM_COLUMNS, STATE_COLUMNS, Described


class _Sets:
    """Runs of consecutive rows."""

    def __init__(self, sizes: np.ndarray, device: torch.device) -> None:
        arrays = (np.arange(sizes.sum()), sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes))
        self._rows, self._starts, self._owners = (torch.as_tensor(array, device=device) for array in arrays)
        self._scale = torch.as_tensor(sizes.clip(1)[:, None] ** -0.75, dtype=torch.float32, device=device)

    def sums(self, rows: torch.Tensor) -> torch.Tensor:
        """Scaled, so that a large set does not swamp what follows."""
        return self._scale * rows.new_zeros(len(self._starts), rows.shape[1]).index_add(0, self._owners, rows)

    def maxima(self, rows: torch.Tensor) -> torch.Tensor:
        return embedding_bag(self._rows, rows, self._starts, mode="max")

    def spread(self, values: torch.Tensor) -> torch.Tensor:
        return values.index_select(0, self._owners)


class PlannerNetwork(nn.Module):
    """Gives a state's cost to come, and a logit for each item that says which are worth a search."""

    def __init__(self, width: int) -> None:
        super().__init__()
        narrow, wide = 3 * width // 4, 2 * width
        self.item = nn.Linear(ITEM_COLUMNS, narrow)
        self.group = nn.Sequential(
            nn.Linear(narrow + GROUP_COLUMNS, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
        )
        self.context = nn.Sequential(nn.Linear(2 * width + STATE_COLUMNS, wide), nn.SiLU())
        self.to_groups, self.regroup = nn.Linear(wide, width), nn.Linear(width, width, bias=False)
        self.summary = nn.Sequential(nn.Linear(2 * width + wide, wide), nn.SiLU())
        self.value = nn.Sequential(nn.Linear(wide, width), nn.SiLU(), nn.Linear(width, 1))
        self.own_terms, self.group_terms = nn.Linear(narrow, width), nn.Linear(2 * width, width, bias=False)
        self.state_terms, self.logit = nn.Linear(wide, width, bias=False), nn.Linear(width, 1, bias=False)
        nn.init.zeros_(self.value[2].weight)  # type: ignore[arg-type]

    def forward(self, described: Described, with_logits: bool = True) -> tuple[torch.Tensor, torch.Tensor]:
        device = self.item.weight.device
        items, groups, states, bounds = (
            torch.as_tensor(array, device=device)
            for array in (described.items, described.groups, described.states, described.bounds)
        )
        in_groups, in_states = _Sets(described.group_sizes, device), _Sets(described.state_sizes, device)
        items = self.item(items).relu_()
        groups = self.group(torch.cat([in_groups.sums(items), groups], dim=1))
        context = self.context(torch.cat([in_states.sums(groups), in_states.maxima(groups), states], dim=1))
        judged = (self.regroup(groups) + in_states.spread(self.to_groups(context))).relu_()
        context = context + self.summary(torch.cat([in_states.sums(judged), in_states.maxima(judged), context], dim=1))
        shares = (self.value(context)[:, 0] + bounds[:, 1]).sigmoid()
        to_come = bounds[:, 0] * shares.where(torch.as_tensor(described.state_sizes > 0, device=device), 1)
        if not with_logits:
            return to_come, to_come.new_zeros(0)
        shared = self.group_terms(torch.cat([groups, judged], dim=1)) + in_states.spread(self.state_terms(context))
        return to_come, 3 * self.logit((self.own_terms(items) + in_groups.spread(shared)).relu_())[:, 0]
