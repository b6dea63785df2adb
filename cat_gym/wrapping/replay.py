"""Tests given through copies of an env's wrappers: to a sample of examinees, or again to one who is half-way."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.agent_interface import row_of, stacked
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import OnTestsEnded, Played, Record, following, slots_for
from cat_gym.evaluation.sample import Sample
from cat_gym.wrapping.copies import VectorAdapter, copy_single, copy_vector, freeze, masks_of, wrappers_in
from cat_gym.wrapping.kinds import ANYTHING, is_normaliser, is_onlooker, may_mask
from cat_gym.wrapping.layers import Layers, Statistics
from cat_gym.wrapping.masks import WrapperMasks
from cat_gym.wrapping.stand_ins import CohortStandIn, NextItem, ScriptedStandIn, StandIn

_MOST_COPIES = 128
_IDLE_STEPS = 1_000  # after this many steps that give no item, a wrapper is taken to be stuck

# From a batch of observations, their masks, a recurrent state and which tests are new, to actions and a state.
Chooser = Callable[[Any, np.ndarray | None, Any, np.ndarray], tuple[Any, Any]]


class _Copies:
    """Wrapped single envs, stepped as one of Stable-Baselines3's vector envs. One with nobody to test stands still."""

    def __init__(self, layers: Layers, stand_ins: list[Any], on_end: Callable[[int], bool]) -> None:
        self.chains = [copy_single(layers, stand_in) for stand_in in stand_ins]
        self.envs, self.stand_ins, self.on_end = [chain[-1] for chain in self.chains], stand_ins, on_end
        self.task, self.suspects = layers.task, ", ".join(layers.names(ANYTHING))
        self.num_envs, self.unwrapped, self.render_mode = len(stand_ins), self, None
        self.observation_space, self.action_space = self.envs[0].observation_space, self.envs[0].action_space
        self.busy = np.ones(self.num_envs, bool)

    def reset(self) -> Any:
        self._shown = [self._on_our_batch(row, env.reset(seed=row))[0] for row, env in enumerate(self.envs)]
        return stacked(self._shown)

    def _on_our_batch(self, row: int, result: Any) -> Any:
        if getattr(self.envs[row].unwrapped, "_batch", None) is not self.stand_ins[row]:
            raise ValueError(f"{self.suspects} puts another env or bank beneath it, but a result is about one task")
        return result

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        rewards, self.dones = np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{} for _ in self.envs]
        for row in np.flatnonzero(self.busy).tolist():
            env, stand_in = self.envs[row], self.stand_ins[row]
            stepped = self._on_our_batch(row, env.step(row_of(self._actions, row)))
            self._shown[row], rewards[row], terminated, truncated, infos[row] = stepped
            if not (terminated or truncated or stand_in.over or stand_in.masked_by_wrappers().any()):
                stand_in.verdict.mask[0], stand_in.over, terminated = False, True, True
            if terminated or truncated or stand_in.over:
                self.dones[row], self.busy[row] = True, self.on_end(row)
                infos[row] |= {"terminal_observation": self._shown[row], "TimeLimit.truncated": not terminated}
                if self.busy[row]:
                    stand_in.forget_test()
                    self._shown[row] = self._on_our_batch(row, env.reset())[0]
        return stacked(self._shown), rewards, self.dones.copy(), infos

    def action_masks(self) -> np.ndarray:
        return np.array(self.env_method("action_masks"))

    def env_method(self, name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(name, indices)]

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        rows = range(self.num_envs) if indices is None else np.atleast_1d(indices)
        return [self.envs[row].get_wrapper_attr(name) for row in rows]


class Replay:
    """Runs an agent through copies of `layers`, whose normalisers stand still.

    :param sees_wrappers: whether the agent takes the wrappers' observations and gives their actions. If not, it
        takes the plain observation and chooses items, and the wrappers still mask items, end tests and give rewards.
    :param statistics: for the normalisers, in place of the env's own.
    :param in_training: a wrapper may then choose whom the agent trains on, and is only told that it does not here.
    """

    def __init__(
        self, layers: Layers, choose: Chooser, sees_wrappers: bool, statistics: Statistics, in_training: bool = False
    ) -> None:
        self.layers, self.choose, self.sees_wrappers, self.in_training = layers, choose, sees_wrappers, in_training
        self.statistics = layers.statistics() | statistics
        self._action_space = copy.deepcopy(layers.spaces()[1])
        self._action_space.seed(0)
        # Most vector wrappers keep something for each env, so their number of envs is the only one that they take.
        sized = any(not is_onlooker(layer) and not is_normaliser(layer) for layer in layers.vector)
        self._width = layers.batch.num_envs if sized else None

    def play(self, task: Task, sample: Sample, progress: OnTestsEnded | None) -> Played:
        # A wrapper's mask may count its earlier tests, as an exposure cap does.
        may_count = any(map(may_mask, self.layers.changing()))
        slots = min(slots_for(task, len(sample), may_count), self._width or _MOST_COPIES)
        kind = CohortStandIn if task.cohort else StandIn
        stand_ins: list[Any] = [kind(task, self.layers.task.max_items) for _ in range(self._width or slots)]
        record, tested = Record(task, sample), np.arange(len(stand_ins)) * task.people_an_episode
        own_reward, episodes = np.zeros(len(sample)), sample.episodes()

        def call_next(row: int) -> bool:
            if tested[row] < len(sample):
                stand_ins[row].expect(sample, tested[row])
            return bool(tested[row] < len(sample))

        def on_end(row: int) -> bool:
            stand_in, who = stand_ins[row], tested[row]
            if who >= len(sample):
                return False
            if task.cohort and not stand_in.over:
                raise ValueError(f"{copies.suspects} ends a cohort before its last person; put the stop in the task")
            if stand_in.had_options:
                self._refuse_options()
            record.close(stand_in, stand_in.all_rows, tested[[row]], by_wrapper=not stand_in.over)
            record.items[who, : len(stand_in.items)], own_reward[episodes[who]] = stand_in.items, stand_in.own_reward
            if progress is not None:
                progress(1)
            tested[row] = following(who, slots, task)
            return call_next(row)

        copies = _Copies(self.layers, stand_ins, on_end)
        copies.busy[:] = [row < slots and call_next(row) for row in range(len(stand_ins))]
        for row, stand_in in enumerate(stand_ins if task.cohort else ()):
            stand_in.on_test_end = partial(on_end, row)
        record.start_clock()
        steps = self._steps(copies)
        while copies.busy.any():
            rows, who = np.flatnonzero(copies.busy), tested[copies.busy]
            record.reward[who] += next(steps)[rows]
        is_changed = not np.allclose(np.bincount(episodes, record.reward, len(sample)), own_reward, atol=1e-4)
        return replace(record.played(), reward=record.reward * task.people_an_episode, reward_is_changed=is_changed)

    def _refuse_options(self) -> None:
        cause = f"{', '.join(self.layers.names(ANYTHING))} chooses the examinees with reset(options=)"
        if not self.in_training:
            raise ValueError(f"{cause}, but all agents must meet the same people; give the task people= or responses=")
        warnings.warn(f"{cause}, but validation tests the task's own people", stacklevel=1)

    def next_item(self, task: Task, observation: Observation) -> int:
        """What the agent chooses after the answers in one plain observation."""

        def on_end(row: int) -> bool:
            names = ", ".join(self.layers.seen_by_agent()) or "a time limit"
            raise ValueError(f"{names} ended the test, which a live test cannot honour; put the stop in the task")

        stand_ins = [ScriptedStandIn(task, self.layers.task.max_items) for _ in range(self._width or 1)]
        for stand_in in stand_ins:
            stand_in.follow(observation)
        steps = self._steps(_Copies(self.layers, stand_ins, on_end))
        try:
            while True:
                next(steps)
        except NextItem as chosen:
            return int(chosen.args[0])

    def _steps(self, copies: _Copies) -> Iterator[np.ndarray]:
        """Steps without end, and yields the rewards."""
        vector, stand_ins = copy_vector(self.layers, copies, VectorAdapter), copies.stand_ins
        masks, top = WrapperMasks(copies.chains, vector, copies.task.bank.n_items), vector[-1]
        for row, (core, *single) in enumerate(copies.chains):
            stand_ins[row].masked_by_wrappers = partial(masks.narrowed, row, stand_ins[row].verdict.mask[0])
            Layers(copies.task, core, single, None, wrappers_in(vector)).set_statistics(self.statistics)
            for layer in (*single, *wrappers_in(vector)):
                freeze(layer)
                if is_normaliser(layer):
                    layer.norm_reward = False  # returns are compared across checkpoints, whose scales differ
        observation, state, fresh, idle = top.reset(), None, np.ones(copies.num_envs, bool), 0
        while True:
            allowed = np.array([stand_in.masked_by_wrappers() for stand_in in stand_ins])
            if self.sees_wrappers:
                given = allowed if masks.are_actions else self._action_masks(vector)
                actions, state = self.choose(observation, given, state, fresh)
            else:
                actions, state = self._choose_items(stand_ins, allowed, state, fresh)
            for row, stand_in in enumerate(stand_ins):
                stand_in.on_arrival = partial(
                    masks.binding, stand_in.verdict.mask[0], allowed[row], row_of(actions, row)
                )
            before = [len(stand_in.items) for stand_in in stand_ins]
            top.step_async(actions)
            observation, rewards, fresh, _ = top.step_wait()
            if (np.asarray(fresh) != copies.dones)[copies.busy].any():
                raise ValueError(f"{copies.suspects} ends tests in a vector env, which goes on with them; write a Goal")
            idle = 0 if fresh.any() or before != [len(stand_in.items) for stand_in in stand_ins] else idle + 1
            if idle > _IDLE_STEPS:
                raise ValueError(f"{', '.join(self.layers.names())} gave no item in {_IDLE_STEPS:,} steps")
            yield np.asarray(rewards)

    def _action_masks(self, vector: list[Any]) -> np.ndarray | None:
        masks, space = masks_of(vector), self._action_space
        if isinstance(space, gym.spaces.MultiDiscrete):
            return masks if masks.shape[1] == space.nvec.sum() else None
        return masks if isinstance(space, gym.spaces.Discrete) and masks.shape[1] == space.n else None

    def _choose_items(self, stand_ins: list[StandIn], allowed: np.ndarray, state: Any, fresh: np.ndarray) -> Any:
        items, state = self._choose_plainly(stand_ins, allowed, state, fresh)
        for stand_in, item in zip(stand_ins, items, strict=True):
            stand_in.own_item = partial(self._own_item, stand_in, [item])
        return stacked([item if item in self._action_space else self._action_space.sample() for item in items]), state

    def _choose_plainly(self, stand_ins: list[StandIn], allowed: np.ndarray, state: Any, fresh: np.ndarray) -> Any:
        plain = stacked([stand_in.plain_observation() for stand_in in stand_ins])
        plain["action_mask"] = allowed.astype(np.int8)
        items, state = self.choose(plain, plain["action_mask"], state, fresh)
        return np.ravel(items), state

    def _own_item(self, stand_in: StandIn, chosen: list[Any]) -> int:
        """A wrapper may give several items in one step."""
        if chosen:
            return chosen.pop()
        return self._choose_plainly([stand_in], stand_in.masked_by_wrappers()[None], None, np.zeros(1, bool))[0][0]
