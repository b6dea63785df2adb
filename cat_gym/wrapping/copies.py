"""More envs like a user's, each on a batch of ours. Using them leaves the user's own untouched."""

import copy
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from types import CellType, FunctionType
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.agent_interface import row_of, stacked, with_history_rows
from cat_gym.envs.single import CATEnv
from cat_gym.episode.batch import Observation
from cat_gym.episode.env_batch import EnvBatch
from cat_gym.episode.task import Task
from cat_gym.fingerprints import cell_contents, name_of
from cat_gym.wrapping.kinds import ANYTHING, RECORDERS, gives_masks, is_normaliser, is_onlooker, kind_of
from cat_gym.wrapping.layers import Layers

_LEARNING_SWITCHES = ("training", "_update_running_mean")
_SHARED = ("class_attributes", "_cached_spec", "_saved_kwargs")


class LimitedBatch(EnvBatch):
    """One slot of a task under its time limit, which shows as many history rows as the user's env."""

    def __init__(self, task: Task, history_rows: int) -> None:
        super().__init__(task, 1)
        self.history_rows = history_rows

    def observe(self, rows: np.ndarray | int) -> Observation:
        return with_history_rows(super().observe(rows), self.history_rows)


def copy_single(layers: Layers, batch: EnvBatch | None, recording: bool = False) -> list[Any]:
    """A single env that runs on `batch`, then each of its wrappers. Without one, a family's env draws its own banks.

    :param recording: whether copies of a `Monitor` write to the same record. Other onlookers are not copied.
    """
    chain: list[Any]
    if layers.make_again is not None:
        made = layers.make_again()
        chain = [made.core, *(layer for layer in made.single if recording or not is_onlooker(layer))]
    elif layers.core is None:
        chain = [CATEnv(task=layers.task)]
    else:
        memo: dict[int, Any] = {id(thing): thing for thing in (layers.task, layers.task.bank, layers.core.spec)}
        memo |= {id(layers.core.task): layers.core.task, id(layers.core._batch): batch or layers.core._batch}
        chain = [_twin(layers.core, memo)]
        for layer in layers.single:
            chain += _twin_over(chain[-1], layer, memo, recording)
    if batch is not None:
        chain[0]._batch = batch
        vars(chain[0]).update({"family": None, "task": batch.task} if chain[0].family else {})
    for inner, outer in itertools.pairwise(chain):
        outer.env = inner
    return chain


def copy_vector(layers: Layers, inner: Any, adapter: Any, recording: bool = False) -> list[Any]:
    """`inner`, which steps as SB3's envs do, then copies of the vector wrappers. Gymnasium's each get an `adapter`."""
    memo, chain = {id(layers.task): layers.task, id(layers.batch): inner}, [inner]
    for layer in layers.vector:
        if isinstance(layer, gym.vector.VectorWrapper):
            memo[id(layer.env)] = beneath = _AsGymnasium(chain[-1], layer.env)
            chain += [adapter(chain[-1], twin) for twin in _twin_over(beneath, layer, memo, False)]
            continue
        for twin in _twin_over(chain[-1], layer, memo, recording):
            twin.venv, twin.num_envs = chain[-1], inner.num_envs
            if is_normaliser(layer):
                twin.returns = np.zeros(inner.num_envs)
            chain.append(twin)
    return chain


def wrappers_in(chain: list[Any]) -> list[Any]:
    """The copies of the user's wrappers, from `copy_vector`."""
    return [layer.wrapper if isinstance(layer, VectorAdapter) else layer for layer in chain[1:]]


def masks_of(chain: list[Any]) -> np.ndarray:
    """From the outermost that gives masks. SB3 asks only the envs at the bottom, and so passes vector wrappers by."""
    own = [layer for layer in wrappers_in(chain) if gives_masks(layer)]
    return np.array(own[-1].action_masks() if own else chain[-1].env_method("action_masks"))


def freeze(layer: Any) -> None:
    """Stop a copy of a normaliser from learning."""
    for switch in _LEARNING_SWITCHES:
        if isinstance(vars(layer).get(switch), bool):
            setattr(layer, switch, False)


class _AsGymnasium:
    """What a Gymnasium vector wrapper finds beneath it: the spaces of the user's env, and the masks of ours."""

    def __init__(self, venv: Any, original: gym.vector.VectorEnv) -> None:
        self.venv, self.unwrapped, self.num_envs, self.task = venv, self, venv.num_envs, venv.get_attr("task")[0]
        for name in ("observation_space", "action_space", "single_observation_space", "single_action_space"):
            setattr(self, name, getattr(original, name))

    def action_masks(self) -> np.ndarray:
        return np.array(self.call("action_masks"))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        return tuple(self.venv.env_method(name, *args, **kwargs))


class VectorAdapter:
    """A Gymnasium vector wrapper on an env that resets within the step, which the wrapper's own `step` cannot take."""

    def __init__(self, venv: Any, wrapper: Any) -> None:
        if kind_of(wrapper) == ANYTHING or name_of(wrapper) == "NormalizeReward":
            raise ValueError(
                f"the vector wrapper {name_of(wrapper)} has a step of its own, which cannot be replayed; use the "
                "same wrapper on a single env, or one of Stable-Baselines3's such as VecNormalize"
            )
        self.venv, self.wrapper, self.num_envs = venv, wrapper, venv.num_envs

    def _through(self, hook: str, values: Any) -> Any:
        return getattr(self.wrapper, hook)(values) if hasattr(type(self.wrapper), hook) else values

    def reset(self) -> Any:
        return self._through("observations", self.venv.reset())

    def step_async(self, actions: Any) -> None:
        self.venv.step_async(self._through("actions", copy.deepcopy(actions)))  # some write into the learner's array

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, dones, infos = self.venv.step_wait()
        ended = [row for row, info in enumerate(infos) if "terminal_observation" in info]
        if ended and hasattr(type(self.wrapper), "observations"):
            last = [info.get("terminal_observation", row_of(observations, row)) for row, info in enumerate(infos)]
            with _frozen(self.wrapper):
                shown = self.wrapper.observations(stacked(last))
            for row in ended:
                infos[row]["terminal_observation"] = copy.deepcopy(row_of(shown, row))
        return self._through("observations", observations), self._through("rewards", rewards), dones, infos

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks" and gives_masks(self.wrapper):
            return list(np.array(self.wrapper.action_masks())[slice(None) if indices is None else np.ravel(indices)])
        return self.venv.env_method(method_name, *args, indices=indices, **kwargs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return self.venv.get_attr(attr_name, indices)


@contextmanager
def _frozen(layer: Any) -> Iterator[None]:
    before = {switch: vars(layer)[switch] for switch in _LEARNING_SWITCHES if switch in vars(layer)}
    freeze(layer)
    try:
        yield
    finally:
        vars(layer).update(before)


def _twin_over(inner: Any, layer: Any, memo: dict[int, Any], recording: bool) -> list[Any]:
    """A copy of one wrapper; or none, if it only looks on."""
    if not is_onlooker(layer):
        return [_twin(layer, memo)]
    if not (recording and name_of(layer) in RECORDERS):
        memo[id(layer)] = inner
        return []
    twin = memo[id(layer)] = object.__new__(type(layer))
    vars(twin).update(vars(layer))  # it shares the file and the lists of episodes
    return [twin]


def _twin(layer: Any, memo: dict[int, Any]) -> Any:
    """A deep copy, made by hand because wrappers forward or drop attributes when `copy` asks for them."""
    twin = memo[id(layer)] = object.__new__(type(layer))
    for name, value in vars(layer).items():
        try:
            value = value if isinstance(value, gym.Space) or name in _SHARED else copy.deepcopy(value, memo)
        except (TypeError, RuntimeError, copy.Error) as error:
            raise ValueError(
                f"{name_of(layer)} must be copied for each test, but its {name} cannot ({error}); give make_env="
            ) from None
        vars(twin)[name] = _rebound(value, memo) if isinstance(value, FunctionType) else value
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
