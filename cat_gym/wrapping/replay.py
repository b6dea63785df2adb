"""Tests given through copies of an env's wrappers: to a sample of examinees, or again to one who is half-way."""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.agent_interface import with_history_rows
from cat_gym.episode.batch import Observation, StepResult
from cat_gym.episode.env_batch import EnvBatch
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import OnTestsEnded, Played, Record, slots_for
from cat_gym.evaluation.sample import Sample
from cat_gym.wrapping.cloning import copy_single, copy_vector, freeze, row_of, stacked
from cat_gym.wrapping.layers import ANYTHING, Layers, Statistics, is_normaliser, is_onlooker

_MOST_COPIES = 128
_IDLE_STEPS = 1_000  # after this many steps that give no item, a wrapper is taken to be stuck

# From a batch of observations, their masks, a recurrent state and which tests are new, to actions and a state.
Chooser = Callable[[Any, np.ndarray | None, Any, np.ndarray], tuple[Any, Any]]


class _Chosen(Exception):
    """Carries the next item of a live test out through the wrappers, since its answer is not known yet."""


class _Seat(EnvBatch):
    """The one slot of a copied env. It tests whom it is told to, and shows as many history rows as the user's env."""

    def __init__(self, task: Task, history_rows: int) -> None:
        super().__init__(task, 1)
        self.history_rows = history_rows
        self.person: tuple[Any, ...] = (np.ones(task.bank.n_items, np.int8), 0)  # the last arguments of `begin`
        self.own_item: Callable[[], int] | None = None  # for an agent that chooses items, not the wrappers' actions
        self.items: list[int] = []
        self.own_reward, self.over = 0.0, False

    def begin_next(self, rows: np.ndarray, options: Any = None) -> None:
        if self.items:
            raise ValueError("a wrapper resets the env in the middle of a test, so the test cannot be scored")
        if options and options[0]:
            warnings.warn("a wrapper's reset options are not used here: all agents meet the same people", stacklevel=1)
        self.begin(rows, self.person[0][None], *self.person[1:])
        self.own_reward, self.over = 0.0, False

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        item = actions if self.own_item is None else self.own_item()
        result = super().step(rows, item)
        self.items.append(-1 if result.masked_action[0] else np.asarray(item).item())
        self.own_reward += result.reward[0]
        self.over = bool(result.terminated[0] or result.truncated[0])
        return result

    def observe(self, rows: np.ndarray | int) -> Observation:
        return with_history_rows(self.plain_observation(), self.history_rows)

    def plain_observation(self) -> Observation:
        return super().observe(0)


class _ScriptedSeat(_Seat):
    """Goes through the answers of a test in progress, whatever is chosen, and then tells what is chosen next."""

    def follow(self, observation: Observation) -> None:
        self.last, answers = observation, observation["responses"]
        self.person, self.last_mask = (np.where(answers == 0, 1, answers), 0), observation["action_mask"] > 0
        left, self.script = np.flatnonzero(answers).tolist(), []
        for row in observation["history"][: len(left)]:  # only the history knows the order
            distance = np.abs(self._tuples[np.maximum(answers[left], 0), left] - row).sum(axis=1)
            self.script.append(left.pop(int(distance.argmin())))

    def _settle(self, rows: np.ndarray) -> None:
        super()._settle(rows)
        if self.state.steps[0] == len(self.script):
            self.verdict.mask[0] = self.last_mask  # an observation does not say when items were skipped
        else:
            self.verdict.mask[0, self.script[self.state.steps[0]]] = True

    def ended(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whoever asks for another item has decided that the test goes on."""
        return np.zeros(1, bool), np.zeros(1, bool)

    def plain_observation(self) -> Observation:
        return copy.deepcopy(self.last) if self.state.steps[0] == len(self.script) else super().plain_observation()

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        if self.state.steps[0] == len(self.script):
            raise _Chosen(actions if self.own_item is None else self.own_item())
        own_item, self.own_item = self.own_item, None
        result = super().step(rows, self.script[self.state.steps[0]])
        self.own_item = own_item
        return result


class _Room:
    """Wrapped single envs, stepped as one of Stable-Baselines3's vector envs. An empty seat stands still."""

    def __init__(self, envs: list[Any], seats: list[Any], task: Task, on_end: Callable[[int], bool]) -> None:
        self.envs, self.seats, self.task, self.on_end = envs, seats, task, on_end
        self.num_envs, self.unwrapped, self.render_mode = len(envs), self, None
        self.observation_space, self.action_space = envs[0].observation_space, envs[0].action_space
        self.taken = np.ones(len(envs), bool)

    def reset(self) -> Any:
        self._shown = [env.reset(seed=row)[0] for row, env in enumerate(self.envs)]
        return stacked(self._shown)

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        rewards, dones = np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        infos: list[dict[str, Any]] = [{} for _ in self.envs]
        for row in np.flatnonzero(self.taken).tolist():
            env, seat = self.envs[row], self.seats[row]
            self._shown[row], rewards[row], terminated, truncated, infos[row] = env.step(row_of(self._actions, row))
            if terminated or truncated or seat.over:
                dones[row], self.taken[row] = True, self.on_end(row)
                infos[row] |= {"terminal_observation": self._shown[row], "TimeLimit.truncated": not terminated}
                if self.taken[row]:
                    seat.items = []
                    self._shown[row] = env.reset()[0]
        return stacked(self._shown), rewards, dones, infos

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
        takes the plain observation and chooses items, and the wrappers still end tests and give rewards.
    :param statistics: for the normalisers, in place of the env's own.
    """

    def __init__(self, layers: Layers, choose: Chooser, sees_wrappers: bool, statistics: Statistics) -> None:
        self.layers, self.choose, self.sees_wrappers, self.statistics = layers, choose, sees_wrappers, statistics
        self._action_space = copy.deepcopy(layers.spaces()[1])
        self._action_space.seed(0)
        # Most vector wrappers keep something for each env, so their number of envs is the only one that they take.
        sized = any(not is_onlooker(layer) and not is_normaliser(layer) for layer in layers.vector)
        self._width = layers.batch.num_envs if sized else None

    def play(self, task: Task, sample: Sample, progress: OnTestsEnded | None) -> Played:
        slots = min(slots_for(task, len(sample)), self._width or _MOST_COPIES)
        seats = [_Seat(task, self.layers.task.max_items) for _ in range(self._width or slots)]
        record, seated = Record(task, sample), np.arange(len(seats))
        own_reward = np.zeros(len(sample))

        def take_seat(row: int) -> bool:
            if seated[row] < len(sample):
                seats[row].person = sample.tests_of(seated[row])
            return bool(seated[row] < len(sample))

        def on_end(row: int) -> bool:
            seat, who = seats[row], seated[row]
            record.close(seat, seat.all_rows, seated[[row]])
            record.items[who, : len(seat.items)], own_reward[who] = seat.items, seat.own_reward
            if not seat.over:
                record.reason[who] = "wrapper"
            if progress is not None:
                progress(1)
            seated[row] += slots
            return take_seat(row)

        room, top = self._build(seats, on_end)
        room.taken[:] = [row < slots and take_seat(row) for row in range(len(seats))]
        record.start_clock()
        steps = self._steps(room, top)
        while room.taken.any():
            rows, who = np.flatnonzero(room.taken), seated[room.taken]
            record.reward[who] += next(steps)[rows]
        return replace(record.played(), reward_is_changed=not np.allclose(record.reward, own_reward, atol=1e-4))

    def next_item(self, task: Task, observation: Observation) -> int:
        """What the agent chooses after the answers in one plain observation."""

        def on_end(row: int) -> bool:
            names = ", ".join(self.layers.names(ANYTHING)) or "a time limit"
            raise ValueError(f"{names} ended the test, which a live test cannot honour; put the stop in the task")

        seats = [_ScriptedSeat(task, self.layers.task.max_items) for _ in range(self._width or 1)]
        for seat in seats:
            seat.follow(observation)
        steps = self._steps(*self._build(seats, on_end))
        try:
            while True:
                next(steps)
        except _Chosen as chosen:
            return int(np.asarray(chosen.args[0]).item())

    def _build(self, seats: list[Any], on_end: Callable[[int], bool]) -> tuple[_Room, Any]:
        chains = [copy_single(self.layers, seat) for seat in seats]
        room = _Room([chain[-1] for chain in chains], seats, self.layers.task, on_end)
        top, vector = copy_vector(self.layers, room)
        for core, *single in chains:
            Layers(self.layers.task, core, single, None, vector).set_statistics(self.statistics)
            for layer in (*single, *vector):
                freeze(layer)
                if is_normaliser(layer):
                    layer.norm_reward = False  # returns are compared across checkpoints, whose scales differ
        return room, top

    def _steps(self, room: _Room, top: Any) -> Iterator[np.ndarray]:
        """Steps without end, and yields the rewards."""
        observation, state, fresh, idle = top.reset(), None, np.ones(room.num_envs, bool), 0
        while True:
            if self.sees_wrappers:
                actions, state = self.choose(observation, self._masks(room, top), state, fresh)
            else:
                actions, state = self._choose_items(room, state, fresh)
            before = [len(seat.items) for seat in room.seats]
            top.step_async(actions)
            observation, rewards, fresh, _ = top.step_wait()
            idle = 0 if fresh.any() or before != [len(seat.items) for seat in room.seats] else idle + 1
            if idle > _IDLE_STEPS:
                raise ValueError(f"{', '.join(self.layers.names())} gave no item in {_IDLE_STEPS:,} steps")
            yield np.asarray(rewards)

    def _masks(self, room: _Room, top: Any) -> np.ndarray | None:
        own: list[Any] = [
            layer for layer in (top, getattr(top, "wrapper", None)) if hasattr(type(layer), "action_masks")
        ]
        masks = np.asarray((own[0] if own else room).action_masks())
        space = self._action_space
        if isinstance(space, gym.spaces.MultiDiscrete):
            return masks if masks.shape[1] == space.nvec.sum() else None
        return masks if isinstance(space, gym.spaces.Discrete) and masks.shape[1] == space.n else None

    def _choose_items(self, room: _Room, state: Any, fresh: np.ndarray) -> tuple[Any, Any]:
        plain = stacked([seat.plain_observation() for seat in room.seats])
        items, state = self.choose(plain, plain["action_mask"], state, fresh)
        for seat, item in zip(room.seats, np.ravel(items), strict=True):
            seat.own_item = self._item_source(seat, [item])
        space = self._action_space
        return stacked([item if item in space else space.sample() for item in np.ravel(items)]), state

    def _item_source(self, seat: _Seat, chosen: list[Any]) -> Callable[[], int]:
        def own_item() -> int:
            if chosen:
                return chosen.pop()
            plain = stacked([seat.plain_observation()])  # the wrapper gives several items in one step
            return np.ravel(self.choose(plain, plain["action_mask"], None, np.zeros(1, bool))[0])[0]

        return own_item
