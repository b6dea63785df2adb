"""The vector env that a run trains on, with its rewards in the unit that the learners expect."""

from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize

from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.episode.rewards import cost_reward
from cat_gym.episode.task import Task
from cat_gym.wrappers import is_paid_in_full
from cat_gym.wrapping import Layers
from cat_gym.wrapping.vec_env import Outermost, wrapped_vec_env

_STEPS_IN_A_PRIOR_VARIANCE = 50  # a late item removes about this share of it


def training_env(layers: Layers, task: Task, count: int) -> VecEnv:
    """`task` is the env's, with its time limit."""
    env = wrapped_vec_env(layers, task, count, partial(CATVecEnv, count, task=task))
    is_scaled = "NormalizeReward" in layers.names() or any(getattr(layer, "norm_reward", 0) for layer in layers.vector)
    return _CostInSteps(env, task, 1.0 if is_scaled else _cost_of_a_step(task)) if task.reward is cost_reward else env


def users_env(env: Any) -> VecEnv:
    """A training env without the run's own wrappers, so that a callback can match it with an env of its own."""
    return users_env(env.venv) if isinstance(env, _CostInSteps | Outermost) else env


def _cost_of_a_step(task: Task) -> float:
    prior_variance = float(task.target_variances(task.bank.prior_cov[None]).mean())
    in_a_test = task.referee.prices.wasted_step if task.referee.goals else prior_variance / _STEPS_IN_A_PRIOR_VARIANCE
    return in_a_test / task.people_an_episode


class _CostInSteps(VecEnvWrapper):
    """The reward `"cost"` in the unit for which the learners' settings are made: about 1 a step. Logs keep the task's.

    That reward pays for an unfinished test in full, so nothing may be bootstrapped after `max_items`.
    """

    def __init__(self, venv: VecEnv, task: Task, unit: float) -> None:
        super().__init__(venv)
        self._task, self._unit, self._normaliser = task, unit, unwrap_vec_normalize(venv)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        for row in np.flatnonzero(dones):
            if is_paid_in_full(self._task, infos[row]):
                infos[row]["TimeLimit.truncated"] = False
        if self._normaliser is not None:  # off-policy algorithms store this copy
            self._normaliser.old_reward = self._normaliser.old_reward / self._unit
        return observations, rewards / self._unit, dones, infos
