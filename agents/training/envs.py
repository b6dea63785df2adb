"""The vector env that a run trains on: the native one, or the user's wrappers around as many envs as it needs."""

import warnings
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, unwrap_vec_normalize

from cat_gym.agent_interface import with_history_rows
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.episode.batch import Observation
from cat_gym.episode.env_batch import EnvBatch
from cat_gym.episode.rewards import cost_reward
from cat_gym.episode.task import Task
from cat_gym.wrapping.cloning import Hooked, copy_single, copy_vector
from cat_gym.wrapping.layers import NOTHING, REWARD, SEEN_BY_AGENT, Layers, kind_of, layers_of, name_of

_STEPS_IN_A_PRIOR_VARIANCE = 50  # a late item removes about this share of it


def training_env(layers: Layers, task: Task, count: int) -> VecEnv:
    """`task` is the env's, with its time limit. The user's own wrappers are stepped, so their normalisers learn."""
    if not layers.changing(REWARD, *SEEN_BY_AGENT):
        if names := [name_of(layer) for layer in (*layers.single, *layers.vector) if _writes_files(layer)]:
            warnings.warn(
                f"training runs on the native vector env, so {', '.join(names)} records nothing", stacklevel=4
            )
        env: VecEnv = CATVecEnv(count, task=task)
        return _CostInSteps(env, _cost_of_a_step(task)) if task.reward is cost_reward else env
    if layers.batch is not None and count != layers.batch.num_envs:
        raise ValueError(f"the run has {count} envs, but the wrapped vector env has {layers.batch.num_envs}")
    if names := layers.unmasked_actions():
        warnings.warn(
            f"{', '.join(names)} changes the actions, but action_masks() still speaks of items. If the two differ, "
            "give the wrapper an action_masks method, and rewrite the observation's action_mask",
            stacklevel=4,
        )
    env = _Episodes(_wrapped_envs(layers, task, count))
    is_scaled = "NormalizeReward" in layers.names() or any(getattr(layer, "norm_reward", 0) for layer in layers.vector)
    return _CostInSteps(env, 1.0 if is_scaled else _cost_of_a_step(task)) if task.reward is cost_reward else env


def users_env(env: Any) -> VecEnv:
    """A training env without the run's own wrappers, so that a callback can match it with an env of its own."""
    return users_env(env.venv) if isinstance(env, _CostInSteps | _Episodes) else env


def _wrapped_envs(layers: Layers, task: Task, count: int) -> VecEnv:
    # Masks, observations and rewards that look ahead to the last step must see a time limit, as in an evaluation.
    looks_ahead = task.reward is cost_reward or task.referee.needs_spent or bool(task.content.limits)
    needs_limit = looks_ahead and task is not layers.task
    if isinstance(layers.batch, VecEnv) and not needs_limit:
        return [layers.batch, *layers.vector][-1]

    def copied(source: Layers) -> gym.Env:
        batch = _LimitedBatch(task, layers.task.max_items) if needs_limit else EnvBatch(layers.task, 1)
        return copy_single(source, batch, share_statistics=True)[-1]

    inner: VecEnv
    if layers.core is None or all(kind_of(layer) == NOTHING for layer in (layers.core, *layers.single)):
        inner = CATVecEnv(count, task=task)
    else:
        members = list(getattr(layers.batch, "envs", ())) or [[layers.core, *layers.single][-1]]
        members = [copied(layers_of(member)) for member in members] if needs_limit else members
        members += [copied(layers) for _ in range(count - len(members))]
        inner = DummyVecEnv([partial(lambda env: env, member) for member in members])
    return copy_vector(layers, inner, _HookedVecEnv, share_statistics=True)[0]


class _LimitedBatch(EnvBatch):
    """One slot of a task with its time limit, which shows as many history rows as the user's env."""

    def __init__(self, task: Task, history_rows: int) -> None:
        super().__init__(task, 1)
        self.history_rows = history_rows

    def observe(self, rows: np.ndarray | int) -> Observation:
        return with_history_rows(super().observe(rows), self.history_rows)


def _cost_of_a_step(task: Task) -> float:
    prior_variance = float(task.target_variances(task.bank.prior_cov[None]).mean())
    return task.referee.prices.wasted_step if task.referee.goals else prior_variance / _STEPS_IN_A_PRIOR_VARIANCE


def _writes_files(layer: Any) -> bool:
    return vars(layer).get("results_writer") is not None or "Video" in name_of(layer)


class _CostInSteps(VecEnvWrapper):
    """The reward `"cost"` in the unit for which the learners' settings are made: about 1 a step. Logs keep the task's.

    That reward pays for an unfinished test in full, so nothing may be bootstrapped after `max_items`.
    """

    def __init__(self, venv: VecEnv, unit: float) -> None:
        super().__init__(venv)
        self._unit, self._normaliser = unit, unwrap_vec_normalize(venv)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        for row in np.flatnonzero(dones):
            if "reason" in infos[row] or infos[row].get("reason_code", -1) >= 0:  # not if a wrapper cut it short
                infos[row]["TimeLimit.truncated"] = False
        if self._normaliser is not None:  # off-policy algorithms store this copy
            self._normaliser.old_reward = self._normaliser.old_reward / self._unit
        return observations, rewards / self._unit, dones, infos


class _HookedVecEnv(Hooked, VecEnvWrapper):
    def __init__(self, venv: VecEnv, wrapper: gym.vector.VectorWrapper) -> None:
        Hooked.__init__(self, venv, wrapper)
        VecEnvWrapper.__init__(self, venv, wrapper.single_observation_space, wrapper.single_action_space)


class _Episodes(VecEnvWrapper):
    """Reports each test's length and return as the wrappers left them, but before `VecNormalize` scales rewards."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self._normaliser = unwrap_vec_normalize(venv)
        self._totals = np.zeros((self.num_envs, 2))

    def reset(self) -> Any:
        self._totals[:] = 0
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        scales = self._normaliser is not None and self._normaliser.norm_reward
        self._totals[:, 0] += self._normaliser.get_original_reward() if scales else rewards  # type: ignore[union-attr]
        self._totals[:, 1] += 1
        for row in np.flatnonzero(dones):
            infos[row]["episode"] = {"r": float(self._totals[row, 0]), "l": int(self._totals[row, 1])}
        self._totals[dones] = 0
        return observations, rewards, dones, infos
