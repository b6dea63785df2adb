"""The native Gymnasium vector env behind `gym.make_vec("CATEnv-v0")`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cat_gym.bank import BankSource
from cat_gym.envs.render import RENDER_METADATA, check_render_mode, render
from cat_gym.envs.single import resolve_task
from cat_gym.episode.batch import Observation
from cat_gym.episode.seats import SeatedBatch
from cat_gym.episode.task import Task


class CATVectorEnv(VectorEnv):
    """`num_envs` copies of `CATEnv`, stepped as one batch. Seeded with s, copy i equals a single env seeded s + i.

    An env that has ended resets on the next step, which ignores its action.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        bank: BankSource | None = None,
        *,
        task: Task | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self.task = resolve_task(bank, task, settings)
        self._batch = SeatedBatch(self.task, num_envs)
        self.num_envs = num_envs
        self.render_mode = check_render_mode(render_mode)
        self.single_observation_space = self.task.observation_space()
        self.single_action_space = self.task.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(num_envs, bool)
        self._started = False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        batch = self._batch
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + row for row in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"expected one seed or {self.num_envs} of them, not {len(seed)}")
        options = dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not (self._started or chosen.all()):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, and all true at the first reset")
        rows = np.flatnonzero(chosen)
        for row in rows.tolist():
            if seed[row] is not None:
                batch.reseed(row, np_random(seed[row])[0])
        batch.seat(rows, [options] * len(rows))
        self._ended[rows], self._started = False, True
        return batch.observe(batch.all_rows), {}

    def step(self, actions: Any) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("no tests are under way: call reset() first")
        if np.shape(actions) != (self.num_envs,):
            raise ValueError(f"expected actions of shape ({self.num_envs},), not {np.shape(actions)}")
        batch, running = self._batch, ~self._ended
        reward = np.zeros(self.num_envs)
        terminated, truncated, masked = np.zeros((3, self.num_envs), bool)
        infos: dict[str, Any] = {}
        if running.any():
            rows = np.flatnonzero(running)
            reward[rows], terminated[rows], truncated[rows], masked[rows] = batch.step(rows, np.asarray(actions)[rows])
            infos = {"masked_action": masked, "_masked_action": running}
            infos |= {"max_variance": batch.variance.max(axis=1) * running, "_max_variance": running.copy()}
        batch.seat(np.flatnonzero(self._ended))
        self._ended = terminated | truncated
        for row in np.flatnonzero(self._ended).tolist():
            self._add_info(infos, batch.outcome(row), row)
        return batch.observe(batch.all_rows), reward, terminated, truncated, infos

    def action_masks(self) -> np.ndarray:
        """(num_envs, items): true where the item may be given."""
        return self._batch.mask.copy()

    def render(self) -> Any:
        return tuple(render(self._batch, row, self.render_mode) for row in range(self.num_envs))
