"""A user's wrappers around as many envs as a training run needs, as one of Stable-Baselines3's vector envs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, unwrap_vec_normalize

from cat_gym.episode.cohort_batch import CohortBatch
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.rewards import cost_reward
from cat_gym.episode.task import Task
from cat_gym.fingerprints import name_of
from cat_gym.wrappers import is_our_vector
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
        return Outermost([layers.batch, *layers.vector], layers.masks_items())
    is_plain = not monitors and all(kind_of(layer) == NOTHING for layer in (layers.core, *layers.single) if layer)
    inner = native() if is_plain else _single_envs(layers, task if needs_limit else layers.task, count)
    chain = copy_vector(layers, inner, _Adapter, recording=True)
    _share_statistics(layers, Layers(task, None, [], None, wrappers_in(chain)))
    return Outermost(chain, layers.masks_items())


def _single_envs(layers: Layers, task: Task, count: int) -> VecEnv:
    def copied(source: Layers) -> gym.Env:
        batch: Any = None if isinstance(task, TaskFamily) else LimitedBatch(task, layers.task.max_items)
        batch = CohortBatch(task, 1) if task.cohort else batch
        core, *single = copy_single(source, batch, recording=True)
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


def apply_masks(observations: Any, space: gym.Space, masks: Any) -> np.ndarray | None:
    """Put a wrapper's `action_masks` into the observation's own mask, where our networks look. Returns that, if any."""
    allowed = np.asarray(masks) > 0
    if isinstance(observations, dict) and np.shape(observations.get("action_mask", ())) == allowed.shape:
        shown = observations["action_mask"]
    elif is_our_vector(space):
        shown = observations[:, -allowed.shape[1] :]
    else:
        return None
    shown[(shown > 0) & ~allowed] = 0
    return shown


class _Adapter(VectorAdapter, VecEnvWrapper):
    def __init__(self, venv: VecEnv, wrapper: gym.vector.VectorWrapper) -> None:
        VectorAdapter.__init__(self, venv, wrapper)
        VecEnvWrapper.__init__(self, venv, wrapper.single_observation_space, wrapper.single_action_space)


class Outermost(VecEnvWrapper):
    """Reports masks, lengths and returns as the wrappers left them, but before `VecNormalize` scales rewards."""

    def __init__(self, chain: list[Any], masks_items: bool) -> None:
        super().__init__(chain[-1])
        self._masks_items = masks_items
        self._allowed: np.ndarray | None = None
        self._chain, self._normaliser = chain, unwrap_vec_normalize(chain[-1])
        self._totals = np.zeros((self.num_envs, 2))

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            masks = masks_of(self._chain) if self._allowed is None else self._allowed
            return list(masks[list(self._get_indices(indices))])
        return self.venv.env_method(method_name, *args, indices=indices, **kwargs)

    def reset(self) -> Any:
        self._totals[:] = 0
        return self._masked(self.venv.reset())

    def _masked(self, observations: Any) -> Any:
        """Make `action_masks` and the observation's mask agree: a learner reads one, a wrapper may set the other."""
        if self._masks_items:
            self._allowed = masks_of(self._chain) > 0
            shown = apply_masks(observations, self.observation_space, self._allowed)
            if shown is not None and np.isin(shown, (0, 1)).all() and shown.any(axis=1).all():
                self._allowed = shown > 0
        return observations

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        scales = self._normaliser is not None and self._normaliser.norm_reward
        self._totals[:, 0] += self._normaliser.get_original_reward() if scales else rewards  # type: ignore[union-attr]
        self._totals[:, 1] += 1
        for row in np.flatnonzero(dones):
            infos[row]["episode"] = {"r": float(self._totals[row, 0]), "l": int(self._totals[row, 1])}
        self._totals[dones] = 0
        return self._masked(observations), rewards, dones, infos
