"""The native Stable-Baselines3 vector env."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils.seeding import np_random
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from cat_gym.bank import BankSource
from cat_gym.envs.render import RENDER_METADATA, check_render_mode, render
from cat_gym.envs.spec import resolve_task
from cat_gym.episode.batch import Observation, rows_in
from cat_gym.episode.families.batches import batch_for
from cat_gym.episode.families.family import Generator, TaskFamily
from cat_gym.episode.task import Task
from cat_gym.frozen import FixedTask
from cat_gym.wrappers import is_paid_in_full


class CATVecEnv(VecEnv):
    """`num_envs` copies of `CATEnv`, stepped as one batch. Seeded with s, copy i equals a single env seeded s + i.

    An env that ends resets in the same step. Its `info` then has `terminal_observation` and Monitor's `episode`.
    Under the reward `"cost"`, `TimeLimit.truncated` is never true: the last reward holds a failed test's whole cost.

    :param num_envs: how many.
    :param bank: an `ItemBank`, a built-in name or a path; `"paper-sim"` by default.
    :param task: a ready `Task`, which `bank` and the `settings` amend; or a `TaskFamily`, or its generator.
    :param render_mode: `"ansi"` or `"rgb_array"`, to show each factor's posterior.
    :param settings: any other argument of `Task`.
    """

    task: Task = FixedTask()  # type: ignore[assignment]

    def __init__(
        self,
        num_envs: int = 1,
        bank: BankSource | None = None,
        *,
        task: Task | Generator | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        vars(self)["task"] = resolve_task(bank, task, settings)
        self._batch = batch_for(self.task, num_envs)
        self.num_envs = num_envs
        self.render_mode = check_render_mode(render_mode)
        super().__init__(num_envs, self.task.observation_space(), self.task.action_space())
        self.metadata = dict(RENDER_METADATA)
        self._returns = np.zeros(num_envs)
        self._actions = np.zeros(num_envs, int)
        self._created = time.time()
        self._started = False

    def reset(self) -> Observation:
        for row, seed in enumerate(self._seeds):
            if seed is not None:
                self._batch.reseed(row, np_random(int(seed))[0])
        self._batch.begin_next(self._batch.all_rows, self._options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._started = 0, True
        return self._batch.observe(self._batch.all_rows)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Observation, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        if not self._started:
            raise RuntimeError("no tests are under way: call reset() first")
        batch = self._batch
        reward, terminated, truncated, masked = batch.step(batch.all_rows, self._actions)
        self._returns += reward
        infos: list[dict[str, Any]] = [
            {"masked_action": wasted, "TimeLimit.truncated": cut}
            for wasted, cut in zip(masked.tolist(), truncated.tolist(), strict=True)
        ]
        for key, values in batch.step_infos().items():
            for info, value in zip(infos, values.tolist(), strict=True):
                info[key] = value
        done = terminated | truncated
        if len(ended := np.flatnonzero(done)):
            lasts, seconds = rows_in(batch.observe(ended)), time.time() - self._created
            for row, outcome, last in zip(ended.tolist(), batch.outcomes(ended), lasts, strict=True):
                episode = {"r": float(self._returns[row]), "l": outcome["length"], "t": seconds}
                infos[row].update(outcome, terminal_observation=last, episode=episode)
                infos[row]["TimeLimit.truncated"] &= not is_paid_in_full(self.task, infos[row])
        self._returns[ended] = 0
        batch.begin_next(ended)
        return batch.observe(batch.all_rows), reward.astype(np.float32), done, infos

    def action_masks(self) -> np.ndarray:
        """(num_envs, items): true where the item may be given."""
        return self._batch.masks()

    def get_images(self) -> Sequence[Any]:
        return [render(*self._batch.for_rendering(row), "rgb_array") for row in range(self.num_envs)]

    def render(self, mode: str | None = None) -> Any:
        if (mode or self.render_mode) == "ansi":
            return "\n".join(str(render(*self._batch.for_rendering(row), "ansi")) for row in range(self.num_envs))
        return super().render(mode)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        rows, is_family = self._get_indices(indices), isinstance(self.task, TaskFamily)
        if attr_name == "family":
            return [self.task if is_family else None for _ in rows]
        if attr_name not in ("task", "bank", "targets", "threshold", "max_items"):
            return [getattr(self, attr_name) for _ in rows]
        tasks = [self._batch.task_in(row) if is_family else self.task for row in rows]
        return tasks if attr_name == "task" else [getattr(task, attr_name) for task in tasks]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: the envs share one fixed task, so make a new CATVecEnv")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        rows = list(self._get_indices(indices))
        if method_name == "action_masks":
            return list(self._batch.masks()[rows])
        if method_name == "render":
            return [render(*self._batch.for_rendering(row), self.render_mode) for row in rows]
        raise AttributeError(f"CATVecEnv offers 'action_masks' and 'render' for each env, not {method_name!r}")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        # SB3 asks about Monitor to learn whether `info["episode"]` is there, and it is.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""


def normalize(env: VecEnv, **options: Any) -> VecNormalize:
    """`VecNormalize` on the continuous keys only: the mask and the answers stay as they are.

    :param env: a vector env with the dict observation.
    :param options: other arguments of `VecNormalize`.
    """
    keys = [key for key in ("psi", "posterior_mean", "posterior_cov") if key in env.observation_space.keys()]  # type: ignore[attr-defined]  # noqa: SIM118
    return VecNormalize(env, **{"norm_obs_keys": keys, **options})


def with_terminal_observations(
    observation: Observation, infos: Sequence[dict[str, Any]], keys: Sequence[str]
) -> Observation:
    """The states that a step really reached: for envs that ended, the last one instead of the fresh reset."""
    reached = {key: observation[key].copy() for key in keys}
    for row, info in enumerate(infos):
        if (last := info.get("terminal_observation")) is not None:
            for key in keys:
                reached[key][row] = last[key]
    return reached
