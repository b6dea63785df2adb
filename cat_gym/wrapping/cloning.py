"""Copies of a user's wrappers over another env, so that using them leaves the user's own untouched."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from types import CellType, FunctionType
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.envs.single import CATEnv
from cat_gym.episode.env_batch import EnvBatch
from cat_gym.fingerprints import cell_contents
from cat_gym.wrapping.layers import ANYTHING, Layers, is_normaliser, is_onlooker, kind_of, name_of

_VECTOR_SPACES = ("observation_space", "action_space", "single_observation_space", "single_action_space")
_LEARNING_SWITCHES = ("training", "_update_running_mean")


def copy_single(layers: Layers, batch: EnvBatch, share_statistics: bool = False) -> list[Any]:
    """A single env that runs on `batch`, then each of its wrappers. Those that only record are left out."""
    if layers.core is None:
        core = CATEnv(task=layers.task)
        core._batch = batch
        return [core]
    shared = (layers.task, layers.task.bank, layers.core.spec, *_moments(layers, share_statistics))
    memo: dict[int, Any] = {id(layers.core._batch): batch, **{id(thing): thing for thing in shared}}
    chain = [_twin(layers.core, memo)]
    for layer in layers.single:
        if is_onlooker(layer):
            memo[id(layer)] = chain[-1]
        else:
            chain.append(_twin(layer, memo))
            chain[-1].env = chain[-2]
    return chain


def copy_vector(
    layers: Layers, inner: Any, hooked: Any = None, share_statistics: bool = False
) -> tuple[Any, list[Any]]:
    """Copies of the vector wrappers over `inner`, which steps as SB3's envs do: the outermost, and all of them."""
    shared = (layers.task, *_moments(layers, share_statistics))
    memo: dict[int, Any] = {id(layers.batch): inner, **{id(thing): thing for thing in shared}}
    twins = []
    for layer in layers.vector:
        if is_onlooker(layer):
            memo[id(layer)] = inner
            continue
        twins.append(twin := _twin(layer, memo))
        if isinstance(layer, gym.vector.VectorWrapper):
            for name in _VECTOR_SPACES:
                setattr(twin, name, getattr(layer, name))
            inner = (hooked or Hooked)(inner, twin)
        else:
            twin.venv, twin.num_envs = inner, inner.num_envs
            if is_normaliser(layer):
                twin.returns = np.zeros(inner.num_envs)
            inner = twin
    return inner, twins


def _moments(layers: Layers, wanted: bool) -> list[Any]:
    return list(layers.running_moments().values()) if wanted else []


def freeze(layer: Any) -> None:
    """Stop a copy of a normaliser from learning."""
    for switch in _LEARNING_SWITCHES:
        if isinstance(vars(layer).get(switch), bool):
            setattr(layer, switch, False)


class Hooked:
    """A Gymnasium vector wrapper on an env that resets within the step, which the wrapper's own `step` cannot take."""

    def __init__(self, venv: Any, wrapper: Any) -> None:
        hooks = [name for name in ("observations", "actions", "rewards") if hasattr(type(wrapper), name)]
        if not hooks or kind_of(wrapper) == ANYTHING:
            raise ValueError(
                f"the vector wrapper {name_of(wrapper)} has a step of its own, which cannot be replayed; use the "
                "same wrapper on a single env, or one of Stable-Baselines3's such as VecNormalize"
            )
        self.venv, self.wrapper, self.hooks, self.num_envs = venv, wrapper, hooks, venv.num_envs

    def _through(self, hook: str, values: Any) -> Any:
        return getattr(self.wrapper, hook)(values) if hook in self.hooks else values

    def reset(self) -> Any:
        return self._through("observations", self.venv.reset())

    def step_async(self, actions: Any) -> None:
        self.venv.step_async(self._through("actions", actions))

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, dones, infos = self.venv.step_wait()
        ended = [row for row, info in enumerate(infos) if "terminal_observation" in info]
        if ended and "observations" in self.hooks:
            last = [info.get("terminal_observation", row_of(observations, row)) for row, info in enumerate(infos)]
            with _frozen(self.wrapper):
                shown = self.wrapper.observations(stacked(last))
            for row in ended:
                infos[row]["terminal_observation"] = copy.deepcopy(row_of(shown, row))
        return self._through("observations", observations), self._through("rewards", rewards), dones, infos


def stacked(rows: list[Any]) -> Any:
    if isinstance(rows[0], dict):
        return {key: stacked([row[key] for row in rows]) for key in rows[0]}
    if isinstance(rows[0], tuple):
        return tuple(stacked(list(part)) for part in zip(*rows, strict=True))
    return np.array(rows)


def row_of(batch: Any, row: int | slice) -> Any:
    if isinstance(batch, dict):
        return {key: row_of(part, row) for key, part in batch.items()}
    return tuple(row_of(part, row) for part in batch) if isinstance(batch, tuple) else batch[row]


@contextmanager
def _frozen(layer: Any) -> Iterator[None]:
    before = {switch: vars(layer)[switch] for switch in _LEARNING_SWITCHES if switch in vars(layer)}
    freeze(layer)
    try:
        yield
    finally:
        vars(layer).update(before)


def _twin(layer: Any, memo: dict[int, Any]) -> Any:
    """A deep copy, made by hand because wrappers forward or drop attributes when `copy` asks for them."""
    twin = memo[id(layer)] = object.__new__(type(layer))
    for name, value in vars(layer).items():
        shared = isinstance(value, gym.Space) or name in ("class_attributes", "_cached_spec", "_saved_kwargs")
        try:
            vars(twin)[name] = value if shared else copy.deepcopy(value, memo)
        except (TypeError, RuntimeError, copy.Error) as error:
            raise ValueError(f"{name_of(layer)} must be copied for each test, but its {name} cannot: {error}") from None
        if isinstance(value, FunctionType):
            vars(twin)[name] = _rebound(value, memo)
    return twin


def _rebound(function: FunctionType, memo: dict[int, Any]) -> FunctionType:
    """A function that speaks of the user's env, as `lambda a: allowed(env)[a]` does, must speak of the copy."""

    def is_copied_env(value: Any) -> bool:
        return id(value) in memo and (isinstance(value, gym.Env | gym.vector.VectorEnv) or hasattr(value, "step_wait"))

    def swapped(value: Any) -> Any:
        return memo[id(value)] if is_copied_env(value) else value

    cells = tuple(
        CellType(memo[id(cell.cell_contents)]) if is_copied_env(cell_contents(cell)) else cell
        for cell in function.__closure__ or ()
    )
    outer = function.__globals__
    if named := {name: swapped(outer[name]) for name in function.__code__.co_names if is_copied_env(outer.get(name))}:
        outer = {**outer, **named}
    twin = FunctionType(function.__code__, outer, function.__name__, None, cells)
    twin.__defaults__ = tuple(map(swapped, function.__defaults__ or ())) or None
    twin.__kwdefaults__, twin.__module__ = function.__kwdefaults__, function.__module__
    vars(twin).update(vars(function))
    return twin
