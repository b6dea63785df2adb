"""The network that predicts the cost to come, and the choice that follows from it."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from cat_gym.agents.planner import as_task
from cat_gym.agents.rule_policy import RuleKeepingPolicy
from cat_gym.agents.values.afterstates import AfterstateDescriber, Afterstates
from cat_gym.checks import whole_number
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task


class ValuePolicy(RuleKeepingPolicy):
    """Scores a candidate by its price plus the cost to come after each answer. Untrained, it is `best-rule`.

    :param observation_space: the env's dict space.
    :param action_space: the env's.
    :param lr_schedule: the learning rate, from the share of training that is left.
    :param task: the `Task` to serve, or its values.
    :param width: of the two hidden layers.
    """

    trust: torch.Tensor

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        task: Task | dict[str, Any],
        width: int = 96,
    ) -> None:
        super().__init__(observation_space, action_space)
        task = as_task(task)
        self._keep_rule(task)
        self.register_buffer("trust", torch.tensor(0.0))
        self._serve(task)
        self.from_features = nn.Linear(self.describer.feature_count, whole_number(width, "width", 1, 1_024))
        self.from_tokens = nn.Parameter(torch.zeros(self.describer.token_count, width))
        self.layers = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1))
        self._make_optimizer(lr_schedule)

    def _serve(self, task: Task) -> None:
        self.describer = AfterstateDescriber(self._kept_rule(task))

    def _network_arguments(self) -> dict[str, Any]:
        return {"width": self.from_features.out_features}

    def share_of_ceiling(self, features: torch.Tensor, embedded: torch.Tensor) -> torch.Tensor:
        """The cost to come, as a share of the most that it can be.

        :param features: of the states.
        :param embedded: the sum of the rows of `from_tokens` for each state's items and passages.
        """
        return self.layers(self.from_features(features) + embedded)[..., 0].sigmoid()

    @torch.no_grad()
    def appraise(self, after: Afterstates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The candidates' scores and expected costs, and the cost to come after each of their answers.

        :param after: the states that those answers would lead to.
        """
        features, tokens, new = (
            torch.as_tensor(array, device=self.device) for array in (after.features, after.tokens, after.new_tokens)
        )
        embedded = (tokens.float() @ self.from_tokens)[:, None] + self.from_tokens[new].sum(dim=2)
        shares = self.share_of_ceiling(features, embedded[:, :, None]).cpu().numpy()
        to_come = after.ceiling * np.where(after.is_last[:, None, None], 1, shares)
        costs, trust = after.prices + (after.chances * to_come).sum(axis=2), self.trust.item()
        scores = (1 - trust) * after.rule_scores - trust * (costs / after.unit[:, None] + after.tolls)
        return np.where(after.items >= 0, scores, -np.inf), costs, to_come

    def _candidate_scores(self, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
        after = self.describer.afterstates(observation)
        # Nothing was learned past the goal, where a curve of error against length goes, so there the rule chooses.
        task = self.describer.task
        is_past = task.referee.judge(task.state_of(observation)).success & bool(task.referee.goals)
        return after.items, np.where(is_past[:, None], after.rule_scores, self.appraise(after)[0])
