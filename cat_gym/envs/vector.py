"""The native Gymnasium vector env behind `gym.make_vec("CATEnv-v0")`."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cat_gym.bank import BankSource
from cat_gym.checks import listed, whole_number
from cat_gym.envs.masks import taking_bool_masks
from cat_gym.envs.render import RENDER_METADATA, check_render_mode, render
from cat_gym.envs.single import CATEnv
from cat_gym.envs.spec import resolve_task
from cat_gym.episode.batch import Observation, rows_in
from cat_gym.episode.families.batches import batch_for
from cat_gym.episode.families.family import Generator
from cat_gym.episode.reasons import reason_code
from cat_gym.episode.task import Task
from cat_gym.frozen import FixedTask


class _Reasons(np.ndarray):
    """Text, which becomes `reason_code`s when a wrapper such as `NumpyToTorch` hands it to another array library."""

    def __dlpack__(self, **options: Any) -> Any:
        return np.array([reason_code(reason) for reason in self]).__dlpack__(**options)


class CATVectorEnv(VectorEnv):
    """`num_envs` copies of `CATEnv`, stepped as one batch. Seeded with s, copy i equals a single env seeded s + i.

    :param num_envs: how many.
    :param bank: an `ItemBank`, a built-in name or a path; `"paper-sim"` by default.
    :param task: a ready `Task`, which `bank` and the `settings` amend; or a `TaskFamily`, or its generator.
    :param render_mode: `"ansi"` or `"rgb_array"`, to show each factor's posterior.
    :param autoreset_mode: when an env that has ended resets: on the next step, which ignores its action (`"NextStep"`);
        at once, with the end in `final_obs` and `final_info` (`"SameStep"`); or only when `reset` is given a
        `reset_mask` (`"Disabled"`).
    :param max_episode_steps: a time limit, as in `gym.make`. Unlike `max_items`, it leaves the observation's shape.
    :param settings: any other argument of `Task`.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    autoreset_mode = AutoresetMode.NEXT_STEP
    max_episode_steps: int | None = None
    task: Task = FixedTask()  # type: ignore[assignment]

    def __init__(
        self,
        num_envs: int = 1,
        bank: BankSource | None = None,
        *,
        task: Task | Generator | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **settings: Any,
    ) -> None:
        vars(self)["task"] = resolve_task(bank, task, settings)
        self._batch = batch_for(self.task, num_envs)
        self.num_envs = num_envs
        self.render_mode = check_render_mode(render_mode)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        if max_episode_steps not in (None, -1):  # Gymnasium's two ways to say that there is no limit
            self.max_episode_steps = whole_number(max_episode_steps, "max_episode_steps", 1)
            # As on Gymnasium's own vector envs, this tells training and evaluation what each env is.
            self.env_fns = [partial(_limited_env, self.task, self.max_episode_steps)]
        self.single_observation_space = self.task.observation_space()
        self.single_action_space = taking_bool_masks(self.task.action_space())
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = taking_bool_masks(batch_space(self.single_action_space, num_envs))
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
        batch.begin_next(rows, [options] * len(rows))
        self._ended[rows], self._started = False, True
        return batch.observe(batch.all_rows), {}

    def step(self, actions: Any) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("no tests are under way: call reset() first")
        if np.shape(actions) != (self.num_envs,):
            raise ValueError(f"expected actions of shape ({self.num_envs},), not {np.shape(actions)}")
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            ended = listed(np.flatnonzero(self._ended).tolist())
            raise gym.error.ResetNeeded(f"envs {ended} have ended: call reset(options={{'reset_mask': ended}})")
        batch, running = self._batch, ~self._ended
        reward = np.zeros(self.num_envs)
        terminated, truncated, masked = np.zeros((3, self.num_envs), bool)
        if len(rows := running.nonzero()[0]):
            reward[rows], terminated[rows], truncated[rows], masked[rows] = batch.step(rows, np.asarray(actions)[rows])
        batch.begin_next(self._ended.nonzero()[0])
        over = terminated | truncated
        if self.max_episode_steps is not None:
            truncated |= batch.steps() >= self.max_episode_steps
        self._ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            infos = self._reset_at_once(masked, over)
        else:
            infos = self._infos(running, masked, over)
        return batch.observe(batch.all_rows), reward, terminated, truncated, infos

    def _infos(self, shown: np.ndarray, masked: np.ndarray, over: np.ndarray) -> dict[str, Any]:
        """Of the envs that are `shown`. A test that only the time limit cut is not `over`, and has no outcome."""
        if not shown.any():
            return {}
        infos: dict[str, Any] = {"masked_action": masked & shown, "_masked_action": shown.copy()}
        for key, values in self._batch.step_infos().items():
            infos |= {key: values * shown, f"_{key}": shown.copy()}
        if len(rows := (shown & over).nonzero()[0]):
            columns, others = self._batch.outcome_parts(rows)
            for key, column in columns.items():
                infos[key], infos[f"_{key}"] = self._spread(column, rows)
            for key in dict.fromkeys(chain.from_iterable(others)):
                found = [own[key] for own in others if key in own]
                having = rows if len(found) == len(rows) else rows[[key in own for own in others]]
                infos[key], infos[f"_{key}"] = self._spread(
                    np.array(found, object if key == "reason" else None), having
                )
        if "reason" in infos:
            infos["reason"] = infos["reason"].view(_Reasons)
        return infos

    def _spread(self, column: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A value for every env, which is 0 or None outside `rows`, and which envs have one."""
        values = (np.empty if column.dtype == object else np.zeros)((self.num_envs, *column.shape[1:]), column.dtype)
        is_there = np.zeros(self.num_envs, bool)
        values[rows], is_there[rows] = column, True
        return values, is_there

    def _reset_at_once(self, masked: np.ndarray, over: np.ndarray) -> dict[str, Any]:
        ended, self._ended = self._ended, np.zeros(self.num_envs, bool)
        infos = self._infos(~ended, masked, over)
        infos |= {"final_info": self._infos(ended, masked, over), "_final_info": ended}
        rows, infos["final_obs"], infos["_final_obs"] = np.flatnonzero(ended), np.full(len(ended), None), ended.copy()
        infos["final_obs"][rows] = rows_in(self._batch.observe(rows))
        self._batch.begin_next(rows)
        return infos

    def action_masks(self) -> np.ndarray:
        """(num_envs, items): true where the item may be given."""
        return self._batch.masks()

    @property
    def tasks(self) -> tuple[Task, ...]:
        """Each env's `Task`. Of a family, that is its current bank's."""
        return tuple(map(self._batch.task_in, range(self.num_envs)))

    def render(self) -> Any:
        return tuple(render(*self._batch.for_rendering(row), self.render_mode) for row in range(self.num_envs))


def _limited_env(task: Task, steps: int) -> gym.Env:
    return gym.wrappers.TimeLimit(CATEnv(task=task), steps)


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        modes = listed(each.value for each in AutoresetMode)
        raise ValueError(f"unknown autoreset_mode {mode!r}; choose from {modes}") from None
