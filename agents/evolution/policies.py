"""Linear policies: alone, and as a correction to `best-rule`."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from cat_gym.agents.evolution.features import CONTEXTS, ItemFeatures
from cat_gym.agents.planner import PlanningPolicy, as_task
from cat_gym.agents.rule_policy import RuleKeepingPolicy
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task

_FIRST_WEIGHTS = 0.01
_RULE_WEIGHT = 10.0  # so that a trial's change reorders only the items that the rule finds nearly equal


class LinearPolicy(PlanningPolicy):
    """An item's score is a weighted sum of its features. The weights start at random.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param task: the `Task` to serve, or its values.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        task: Task | dict[str, Any],
    ) -> None:
        super().__init__(observation_space, action_space)
        self._serve(as_task(task))
        self.weights = nn.Parameter(_FIRST_WEIGHTS * torch.randn(self.describer.count, CONTEXTS))
        self._make_optimizer(lr_schedule)

    def _serve(self, task: Task) -> None:
        self.describer = ItemFeatures(task)
        if self.describer.count != len(getattr(self, "weights", range(self.describer.count))):
            raise ValueError("these weights were trained with another blueprint, or other prices, passages or quotas")

    def _network_arguments(self) -> dict[str, Any]:
        return {}

    def trial_scores(self, observation: Observation, weights: np.ndarray) -> np.ndarray:
        """(people, items), under other weights.

        :param observation: the env's dict observation, with a batch axis.
        :param weights: of the shape of its own, or one such for each person.
        """
        return self.describer.scores(observation, weights)

    def _candidate_scores(self, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
        scores = self.trial_scores(observation, self.weights.detach().cpu().numpy())
        return np.broadcast_to(np.arange(scores.shape[1]), scores.shape), scores


class CorrectedRulePolicy(RuleKeepingPolicy, LinearPolicy):  # type: ignore[misc]
    """Adds the weighted sum to `best-rule`'s score. The weights start at 0, so untrained it is that rule.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param task: the `Task` to serve, or its values.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        task: Task | dict[str, Any],
    ) -> None:
        super().__init__(observation_space, action_space, lr_schedule, task)
        nn.init.zeros_(self.weights)

    def _serve(self, task: Task) -> None:
        super()._serve(task)
        if not hasattr(self, "rule_settings"):
            self._keep_rule(task)
        self._rule = self._kept_rule(task)

    def trial_scores(self, observation: Observation, weights: np.ndarray) -> np.ndarray:
        return _RULE_WEIGHT * self._rule.scores(observation) + super().trial_scores(observation, weights)
