"""The base of policies that start as `best-rule`."""

from dataclasses import astuple
from typing import Any

import numpy as np
import torch

from cat_gym.agents.planner import PlanningPolicy
from cat_gym.baselines.best import BestRule, RuleSettings, settings_for
from cat_gym.episode.task import Task

_RULE_WEIGHTS = 10  # the settings before the opener


class RuleKeepingPolicy(PlanningPolicy):
    """The weights hold the rule's settings, so that tuning `best-rule` again changes no trained agent."""

    rule_settings: torch.Tensor

    def _keep_rule(self, task: Task) -> None:
        settings = [value for value in astuple(settings_for(task)) if value is not None]
        self.register_buffer("rule_settings", torch.tensor(settings, dtype=torch.float64))

    def _kept_rule(self, task: Task) -> BestRule:
        values = self.rule_settings.tolist()
        return BestRule(task, RuleSettings(*values[:_RULE_WEIGHTS], *map(int, values[_RULE_WEIGHTS:])))

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        if (shape := np.shape(state_dict.get("rule_settings"))) in ((_RULE_WEIGHTS,), (_RULE_WEIGHTS + 1,)):
            self.rule_settings = self.rule_settings.new_zeros(shape)  # their rule may have no opener
        result = super().load_state_dict(state_dict, *args, **kwargs)
        self._serve(self.describer.task)
        return result
