"""A description of a state and its most promising items, small enough to be stored in place of the observation."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import nn

from cat_gym.agents.networks import (
    ITEM_KEYS,
    TEST_KEYS,
    Tensors,
    bank_shape,
    item_features,
    keys_in,
    relative_prices,
    whole_test_features,
)
from cat_gym.episode.task import Task

KEYS = ("action_mask", "gain", "posterior_cov", "posterior_mean", "psi", "responses")
_POWER = 6  # `target-variance` weights the fall in a variance by its fifth power, and `gain` is a share of it
_TINY = 1e-7
TINY_BANK_ITEMS = 16  # in so small a bank it matters just which items are left


class ShortlistFeatures(nn.Module):
    """Fixed features. Its buffers hold the goal that they refer to, so that it is saved with the weights."""

    is_target: torch.Tensor
    threshold: torch.Tensor
    prior_mean: torch.Tensor
    prior_deviation: torch.Tensor

    def __init__(self, observation_space: spaces.Dict) -> None:
        super().__init__()
        items, factors = bank_shape(observation_space)
        self.test_keys, self.item_keys = (keys_in(observation_space, keys) for keys in (TEST_KEYS, ITEM_KEYS))
        self.keys, self._shows_mask = (*KEYS, *self.test_keys, *self.item_keys), items <= TINY_BANK_ITEMS
        self.state_size = factors * (factors + 6) + 5 + 2 * len(self.test_keys) + items * self._shows_mask
        self.row_size = factors + 8 + len(self.item_keys)
        self.register_buffer("is_target", torch.ones(factors))
        self.register_buffer("threshold", torch.tensor(0.1))
        self.register_buffer("prior_mean", torch.zeros(factors))
        self.register_buffer("prior_deviation", torch.ones(factors))

    def aim(self, task: Task) -> None:
        self.is_target.zero_()[list(task.targets)] = 1
        self.threshold.fill_(task.threshold)
        self.prior_mean.copy_(torch.tensor(task.bank.prior_mean))
        self.prior_deviation.copy_(torch.tensor(np.sqrt(np.diag(task.bank.prior_cov))))

    def survey(self, observation: Tensors) -> Tensors:
        """The state's features, and what `rows` needs. `gain` is (people, factors, items), per price, of the best."""
        cov, mask = observation["posterior_cov"], observation["action_mask"]
        variance = cov.diagonal(dim1=1, dim2=2).clamp(min=_TINY)
        deviation, excess = variance.sqrt(), (variance / self.threshold).log()
        of_targets = excess + self.is_target.log()
        worst = of_targets.amax(dim=1, keepdim=True)
        gain = observation["gain"].transpose(1, 2).contiguous() * mask[:, None]
        if "cost_share" in self.item_keys:
            gain = gain / relative_prices(observation)[:, None]
        best = gain.amax(dim=2) + _TINY
        gain /= best[..., None]
        weights = (_POWER * (of_targets - worst)).exp() * best
        unit = (weights[:, None] @ gain).amax(dim=2) + _TINY
        given = observation["responses"].ne(0).sum(dim=1, keepdim=True)
        parts = [
            (observation["posterior_mean"] - self.prior_mean) / self.prior_deviation,
            excess,
            (8 * excess).asinh() / 2,
            (2 * cov / (deviation[:, :, None] * deviation[:, None])).tril(-1).flatten(1),
            # How good the best item is, and how many are nearly as good, tell what the bank has left.
            0.7 * (best + 1e-3).log() + 1.8,
            torch.linalg.vector_norm(gain, dim=2).log1p() * 3 - 3.5,
            weights / unit,
            (8 * worst).asinh() - 1,
            (worst / (unit + 1e-3)).asinh() - 1,
            of_targets.relu().sum(dim=1, keepdim=True).sqrt() - 1,
            (unit + 1e-3).log() + 3,
            given.sqrt() / 2 - 2,
            *whole_test_features(observation, self.test_keys),
            *([2 * mask - 1] if self._shows_mask else []),
        ]
        found = {"gain": gain, "best": best, "rule": weights / unit, "excess": of_targets, "worst": worst, "unit": unit}
        return {**found, "state": torch.cat(parts, dim=1)}

    def rows(self, observation: Tensors, survey: Tensors, items: torch.Tensor) -> torch.Tensor:
        """(people, listed, features): the relative gains, the rule's score, and what the item would leave to do."""
        people = torch.arange(items.shape[0], device=items.device)[:, None]
        gain, psi = survey["gain"][people, :, items], observation["psi"][people, items]
        excess, worst, unit = (survey[key][:, None] for key in ("excess", "worst", "unit"))
        unit = unit + 1e-3
        after = excess + (1 - observation["gain"][people, items]).clamp(min=0.01).log()
        worst_after = after.amax(dim=2, keepdim=True)
        lean = 2 * psi[..., :1] - 1
        parts = [
            gain,
            gain @ survey["rule"][..., None],
            ((excess.relu() - after.relu()).sum(dim=2, keepdim=True) / unit).asinh(),
            ((worst - worst_after) / unit).asinh(),
            torch.sigmoid(-4 * worst_after / unit),  # about the chance that the item finishes the test
            lean,
            2 * lean.square(),
            4 * psi[..., 1:2].abs().sqrt() - 1,
            10 * (psi[..., :1] - psi[..., 6:7]),
            *(values[people, items, None] for values in item_features(observation, self.item_keys)),
        ]
        return torch.cat(parts, dim=2)


def surprise(before: Any, after: Any) -> np.ndarray:
    """(people, 2 × factors): what an answer did to each factor's mean and second moment, in units of its spread.

    By the law of total expectation both average zero over the answers, whichever item was given.
    """
    old, new = (state["posterior_cov"].diagonal(axis1=1, axis2=2).clip(_TINY) for state in (before, after))
    shift = (after["posterior_mean"] - before["posterior_mean"]) / np.sqrt(old)
    return np.concatenate([shift, 3 * (new / old + shift**2 - 1)], axis=1)
