"""What the two lookahead algorithms share: each has a loop of its own, and a policy that scores items."""

from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm


class PlanningAlgorithm(BaseAlgorithm):
    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[np.ndarray, Any]:
        """The policy's best allowed item. Takes SB3's arguments and `action_masks`."""
        return self.policy.predict(observation, *args, **kwargs)

    def dump_logs(self) -> None:
        if self.ep_info_buffer and self.ep_success_buffer:
            self.logger.record("rollout/ep_len_mean", np.mean([episode["l"] for episode in self.ep_info_buffer]))
            self.logger.record("rollout/success_rate", np.mean(self.ep_success_buffer))
        self.logger.dump(self.num_timesteps)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []
