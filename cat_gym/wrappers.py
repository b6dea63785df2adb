"""The observation and `info` in the layouts that other libraries expect."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from cat_gym.checks import one_of
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.cohort_batch import CohortBatch
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.reasons import reason_code
from cat_gym.episode.rewards import cost_reward
from cat_gym.episode.task import Task, task_of

__all__ = ["BoolMask", "FinalCost", "FlatObservation", "PaperState", "RLlibMask", "SteadyInfo", "TianshouMask"]

PAPER_KEYS = ("history", "psi", "action_mask")
_ENDS_WITH_MASK = "cat_gym_ends_with_mask"
_STEADY_INFO = {"masked_action": False, "max_variance": 0.0, "is_success": False, "length": 0}


def _subspace(env: gym.Env, keys: Sequence[str] | None) -> spaces.Dict:
    space = env.observation_space
    if not isinstance(space, spaces.Dict) or "action_mask" not in space.spaces:
        raise ValueError("this wrapper needs cat-gym's dict observation; apply it before any that flattens")
    return spaces.Dict([(one_of(key, "observation key", space.spaces), space[key]) for key in keys or space.spaces])


def _bool_mask(env: gym.Env) -> spaces.Box:
    return spaces.Box(0, 1, _subspace(env, None)["action_mask"].shape, np.bool_)  # type: ignore[arg-type]


def _flattener(env: gym.Env, keys: Sequence[str] | None) -> tuple[spaces.Box, Callable[[Any], np.ndarray]]:
    """A float32 vector of the chosen keys, with the mask always last."""
    order = [key for key in _subspace(env, keys).spaces if key != "action_mask"] + ["action_mask"]
    flat: Any = spaces.flatten_space(_subspace(env, order))
    box = spaces.Box(flat.low.astype(np.float32), flat.high.astype(np.float32))
    vars(box)[_ENDS_WITH_MASK] = True  # a wrapper that changes the vector makes a new space, which lacks this
    return box, partial(_concatenated, order)  # unlike a lambda, this can be pickled


def is_our_vector(space: spaces.Space) -> bool:
    """Whether this is the very space of `FlatObservation`."""
    return getattr(space, _ENDS_WITH_MASK, False)


def _concatenated(order: Sequence[str], observation: Any) -> np.ndarray:
    return np.concatenate([observation[key].ravel() for key in order], dtype=np.float32)


class PaperState(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Only the paper's state: `history`, `psi` and `action_mask`.

    :param env: an env with cat-gym's dict observation.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.observation_space = _subspace(env, sorted(PAPER_KEYS))

    def observation(self, observation: Any) -> dict[str, np.ndarray]:
        return {key: observation[key] for key in sorted(PAPER_KEYS)}


class BoolMask(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """The dict observation with booleans as its `action_mask`, as TorchRL reads it.

    :param env: an env with cat-gym's dict observation.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.observation_space = spaces.Dict({**_subspace(env, None).spaces, "action_mask": _bool_mask(env)})

    def observation(self, observation: Any) -> dict[str, np.ndarray]:
        return {**observation, "action_mask": observation["action_mask"].astype(bool)}


class FinalCost(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Under the reward `"cost"`, a test that runs out of items terminates, where the env truncates it.

    Its last reward holds the whole cost of the failure, so a learner must not bootstrap after it.

    :param env: a single env. With any other reward, nothing changes.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def step(self, action: Any) -> Any:
        return _with_final_cost(self, *super().step(action))


def _with_final_cost(env: gym.Env, observation: Any, reward: Any, terminated: bool, truncated: bool, info: Any) -> Any:
    is_final = truncated and is_paid_in_full(task_of(env), info)
    return observation, reward, terminated or is_final, truncated and not is_final, info


def is_paid_in_full(task: Task, info: dict[str, Any]) -> bool:
    """Whether nothing is left to bootstrap after this step. Not so if a time limit or a wrapper cut the test short."""
    return task.reward is cost_reward and ("reason" in info or info.get("reason_code", -1) >= 0)


class SteadyInfo(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """`info` with the same keys at a reset and at every step, and numbers only, as Minari and tensors need.

    `reason` becomes `reason_code`. Until a test ends, that and `examinee` are −1, and its other results are zero.

    :param env: a single env.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._blank = _blank_info(task_of(env))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, self._filled(info)

    def step(self, action: Any) -> Any:
        *results, info = super().step(action)
        return *results, self._filled(info)

    def _filled(self, info: dict[str, Any]) -> dict[str, Any]:
        # The last two come only with some people, whom a reset's options can bring.
        kept = {key: info[key] for key in info if key in self._blank or key not in ("reason", "theta", "is_correct")}
        return {**copy.deepcopy(self._blank), **kept, "reason_code": reason_code(info.get("reason"))}


def _blank_info(task: Task) -> dict[str, Any]:
    is_family = isinstance(task, TaskFamily)
    if task.cohort:
        cohort = CohortBatch(task, 1)
        outcome = cohort.outcome(0) | {key: values.item() for key, values in cohort.step_infos().items()}
        return {"masked_action": False} | {
            key: 0 * it if np.ndim(it) else type(it)() for key, it in outcome.items() if key != "reason"
        }
    outcome = EpisodeBatch(task.task(0) if is_family else task, 1, item_features=False).outcome(0)  # type: ignore[attr-defined]
    blank: dict[str, Any] = {"masked_action": False, **({} if task.observation == "answers" else {"max_variance": 0.0})}
    blank |= {"bank": -1} if is_family else {}
    blank |= {key: type(value)() for key, value in outcome.items() if key != "reason"}
    if task.population.answers is not None:
        return {**blank, "examinee": -1}
    return {**blank, "theta": np.zeros(task.bank.n_factors), **({"is_correct": False} if "passed" in blank else {})}


class FlatObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """One float32 vector of `keys` (all by default). Its last J entries are the mask.

    :param env: an env with cat-gym's dict observation.
    :param keys: the parts of the observation to keep.
    """

    def __init__(self, env: gym.Env, keys: Sequence[str] | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, keys=keys)
        super().__init__(env)
        self._flatten: Callable[[Any], np.ndarray] = np.asarray
        is_flat = isinstance(env.observation_space, spaces.Box) and env.has_wrapper_attr("_flatten")
        if keys is not None or not is_flat:  # so that one configuration serves an id and its flat twin
            self.observation_space, self._flatten = _flattener(env, keys)

    def observation(self, observation: Any) -> Any:
        return self._flatten(observation)


class TianshouMask(FlatObservation):
    """`{"obs": flat vector, "mask": booleans}`, as Tianshou's DQN reads it.

    Tianshou's buffers take a key that some steps lack for a NaN, so `info` always has the same four numbers. Tests end
    as under `FinalCost`.

    :param env: an env with cat-gym's dict observation.
    :param keys: the parts of the observation to keep in the vector; all by default.
    """

    def __init__(self, env: gym.Env, keys: Sequence[str] | None = None) -> None:
        super().__init__(env, keys)
        self.observation_space = spaces.Dict({"obs": self.observation_space, "mask": _bool_mask(env)})

    def observation(self, observation: Any) -> dict[str, np.ndarray]:
        return {"obs": self._flatten(observation), "mask": observation["action_mask"].astype(bool)}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return super().reset(seed=seed, options=options)[0], dict(_STEADY_INFO)

    def step(self, action: Any) -> Any:
        *results, info = _with_final_cost(self, *super().step(action))
        return *results, {key: info.get(key, default) for key, default in _STEADY_INFO.items()}


class RLlibMask(FlatObservation):
    """`{"observations": flat vector, "action_mask": floats}`, as RLlib's action-masking module reads it.

    Tests end as under `FinalCost`.

    :param env: an env with cat-gym's dict observation.
    :param keys: the parts of the observation to keep in the vector; all by default.
    """

    def __init__(self, env: gym.Env, keys: Sequence[str] | None = None) -> None:
        super().__init__(env, keys)
        mask = spaces.Box(0, 1, _subspace(env, None)["action_mask"].shape, np.float32)
        self.observation_space = spaces.Dict({"observations": self.observation_space, "action_mask": mask})

    def observation(self, observation: Any) -> dict[str, np.ndarray]:
        return {
            "observations": self._flatten(observation),
            "action_mask": observation["action_mask"].astype(np.float32),
        }

    def step(self, action: Any) -> Any:
        return _with_final_cost(self, *super().step(action))
