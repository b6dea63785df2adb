"""A user's wrappers around as many envs as a training run needs, as one of Stable-Baselines3's vector envs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, unwrap_vec_normalize

from cat_gym.episode.rewards import cost_reward
from cat_gym.episode.task import Task
from cat_gym.fingerprints import name_of
from cat_gym.wrapping.copies import LimitedBatch, VectorAdapter, copy_single, copy_vector, masks_of, wrappers_in
from cat_gym.wrapping.kinds import NOTHING, kind_of, writes_episodes
from cat_gym.wrapping.layers import Layers, layers_of


def wrapped_vec_env(layers: Layers, task: Task, count: int, native: Callable[[], VecEnv]) -> VecEnv:
    """`task` is the env's, with its time limit. The user's own wrappers are stepped, so their normalisers learn.

    :param native: makes the plain env, which is faster and serves wherever the wrappers make no difference.
    """
    every, has_count = (*layers.single, *layers.vector), layers.batch is None or count == layers.batch.num_envs
    monitors = [layer for layer in every if writes_episodes(layer)]
    if not (layers.changing_test() or (monitors and has_count)):
        if names := [name_of(layer) for layer in every if layer in monitors or "Video" in name_of(layer)]:
            warnings.warn(
                f"training runs on the native vector env, so {', '.join(names)} records nothing", stacklevel=5
            )
        return native()
    if not has_count:
        raise ValueError(f"the run has {count} envs, but the wrapped vector env has {layers.batch.num_envs}")
    if names := layers.unmasked_actions():
        warnings.warn(
            f"{', '.join(names)} changes the actions, but action_masks() still speaks of items. If the two differ, "
            "give the wrapper an action_masks method, and rewrite the observation's action_mask",
            stacklevel=5,
        )
    # Masks, observations and rewards that look ahead to the last step must see a time limit, as in an evaluation.
    looks_ahead = task.reward is cost_reward or task.referee.needs_spent or bool(task.referee.constraints)
    needs_limit = looks_ahead and task is not layers.task
    if isinstance(layers.batch, VecEnv) and not needs_limit:
        return Outermost([layers.batch, *layers.vector])
    is_plain = not monitors and all(kind_of(layer) == NOTHING for layer in (layers.core, *layers.single) if layer)
    inner = native() if is_plain else _single_envs(layers, task if needs_limit else layers.task, count)
    chain = copy_vector(layers, inner, _Adapter, recording=True)
    _share_statistics(layers, Layers(task, None, [], None, wrappers_in(chain)))
    return Outermost(chain)


def _single_envs(layers: Layers, task: Task, count: int) -> VecEnv:
    def copied(source: Layers) -> gym.Env:
        core, *single = copy_single(source, LimitedBatch(task, layers.task.max_items), recording=True)
        _share_statistics(source, Layers(task, core, single, None, []))
        return [core, *single][-1]

    members = list(getattr(layers.batch, "envs", ())) or [[layers.core, *layers.single][-1]]
    members = members if task is layers.task else [copied(layers_of(member)) for member in members]
    members += [copied(layers) for _ in range(count - len(members))]
    return DummyVecEnv([partial(lambda env: env, member) for member in members])


def _share_statistics(original: Layers, copied: Layers) -> None:
    moments = original.running_moments()
    for name, part in copied.running_moments().items():
        part.__dict__ = moments[name].__dict__


class _Adapter(VectorAdapter, VecEnvWrapper):
    def __init__(self, venv: VecEnv, wrapper: gym.vector.VectorWrapper) -> None:
        VectorAdapter.__init__(self, venv, wrapper)
        VecEnvWrapper.__init__(self, venv, wrapper.single_observation_space, wrapper.single_action_space)


class Outermost(VecEnvWrapper):
    """Reports masks, lengths and returns as the wrappers left them, but before `VecNormalize` scales rewards."""

    def __init__(self, chain: list[Any]) -> None:
        super().__init__(chain[-1])
        self._chain, self._normaliser = chain, unwrap_vec_normalize(chain[-1])
        self._totals = np.zeros((self.num_envs, 2))

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            return list(masks_of(self._chain)[list(self._get_indices(indices))])
        return self.venv.env_method(method_name, *args, indices=indices, **kwargs)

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
