"""The wrappers around an env, and what each of them may change. Stable-Baselines3 is recognised, never imported."""

import re
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.envs.single import CATEnv
from cat_gym.episode.stops import FixedLength
from cat_gym.episode.task import Task, task_of
from cat_gym.fingerprints import class_code, is_from_library, parameters, same

# What a wrapper may change. One that has a `step` of its own may change anything.
NOTHING, LIMIT, REWARD, OBSERVATION, ACTION, ANYTHING = (
    "nothing",
    "limit",
    "reward",
    "observation",
    "action",
    "anything",
)
SEEN_BY_AGENT = (OBSERVATION, ACTION, ANYTHING)

_ONLOOKERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "Autoreset", "DictInfoToList", "RecordEpisodeStatistics", "Monitor"),
    *("RecordVideo", "HumanRendering", "RenderCollection", "VecMonitor", "VecVideoRecorder", "VecCheckNan"),
    "SteadyInfo",
}
_LIBRARY_KINDS = {
    **dict.fromkeys(_ONLOOKERS, NOTHING),
    **dict.fromkeys(("FrameStackObservation", "VecFrameStack", "VecExtractDictObs", "VecNormalize"), OBSERVATION),
    **{"TimeLimit": LIMIT, "NormalizeReward": REWARD},
}
_BASE_KINDS = {
    OBSERVATION: (gym.ObservationWrapper, gym.vector.VectorObservationWrapper),
    ACTION: (gym.ActionWrapper, gym.vector.VectorActionWrapper),
    REWARD: (gym.RewardWrapper, gym.vector.VectorRewardWrapper),
}
_STEPPING = ("step", "reset", "step_async", "step_wait")
_MOMENTS = ("mean", "var", "count")

Statistics = dict[str, np.ndarray]


def name_of(layer: Any) -> str:
    return type(layer).__name__


def is_normaliser(layer: Any) -> bool:
    """SB3's `VecNormalize`, or a subclass."""
    return hasattr(type(layer), "normalize_obs")


def is_onlooker(layer: Any) -> bool:
    """One of the libraries' wrappers that only check or record."""
    return name_of(layer) in _ONLOOKERS and is_from_library(type(layer))


def kind_of(layer: Any) -> str:
    own = [kind for kind in type(layer).__mro__ if not is_from_library(kind)]
    if any(method in vars(kind) for kind in own for method in _STEPPING):
        return ANYTHING
    if is_normaliser(layer) and not layer.norm_obs:
        return REWARD
    library = next(kind for kind in type(layer).__mro__ if kind not in own)
    if library.__name__ in _LIBRARY_KINDS:
        return _LIBRARY_KINDS[library.__name__]
    for kind, bases in _BASE_KINDS.items():
        if isinstance(layer, bases):
            return kind
    if not isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
        return ANYTHING if "venv" in vars(layer) else NOTHING
    if type(layer).step not in (gym.Wrapper.step, gym.vector.VectorWrapper.step):
        return ANYTHING
    return OBSERVATION if gives_masks(layer) else NOTHING


def gives_masks(layer: Any) -> bool:
    return hasattr(type(layer), "action_masks") or "action_masks" in vars(layer)


@dataclass(frozen=True)
class Layers:
    """An env taken apart. Both lists run from the inside out."""

    task: Task  # without any time limit
    core: CATEnv | None  # the single env at the bottom, if there is one
    single: list[Any]
    batch: Any  # the vector env beneath the vector wrappers, if there is one
    vector: list[Any]

    def changing(self, *kinds: str) -> list[Any]:
        """The wrappers of these kinds, or all that change anything. A subclass of `CATEnv` counts as a wrapper."""
        every = [*([] if self.core is None else [self.core]), *self.single, *self.vector]
        return [layer for layer in every if kind_of(layer) in (kinds or (LIMIT, REWARD, *SEEN_BY_AGENT))]

    def names(self, *kinds: str) -> list[str]:
        return [name_of(layer) for layer in self.changing(*kinds)]

    def changing_test(self) -> list[str]:
        """The wrappers that change a test, from the inside out. Time limits are left to `limited_task`."""
        return self.names(REWARD, *SEEN_BY_AGENT)

    def seen_by_agent(self) -> list[str]:
        """The wrappers that may change what an agent sees, or what its actions mean."""
        return self.names(*SEEN_BY_AGENT)

    def changing_rewards(self) -> list[str]:
        return self.names(REWARD, ANYTHING)

    def changing_actions(self) -> list[str]:
        return self.names(ACTION)

    def limited_task(self) -> Task:
        """The task, with the shortest time limit as its `max_items`."""
        task = self.task
        limits = [layer._max_episode_steps for layer in self.single if isinstance(layer, gym.wrappers.TimeLimit)]
        if (limit := min(limits, default=task.max_items)) >= task.max_items:
            return task
        try:
            has_length = any(isinstance(stop, FixedLength) for stop in task.stops)
            return task.replace(max_items=limit, **({"fixed_length": limit} if has_length else {}))
        except ValueError as error:
            raise ValueError(f"the env's TimeLimit of {limit} steps does not suit its task: {error}") from None

    def describe(self) -> list[dict[str, Any]]:
        """JSON values for each wrapper but the time limits, which `limited_task` holds."""
        described = []
        for layer in self.changing(REWARD, *SEEN_BY_AGENT):
            settings = {} if layer is self.core else parameters(layer)
            for name in ("training", "observation_space", "action_space"):  # a mode, and what follows from the rest
                settings.pop(name, None)
            described.append(
                {"name": name_of(layer), "kind": kind_of(layer), "settings": settings, **class_code(layer)}
            )
        return described

    def missing(self, trained: list[dict[str, Any]]) -> str | None:
        """In words, how the env fails to show an agent what its training did. Rewards and limits play no part."""
        needed = [entry for entry in trained if entry["kind"] in SEEN_BY_AGENT]
        names = [entry["name"] for entry in needed]
        present = [
            entry for entry in self.describe() if entry["kind"] in (OBSERVATION, ACTION) or entry["name"] in names
        ]
        if not needed:
            return None
        if [entry["name"] for entry in present] != names:
            return (
                f"was trained through {', '.join(names)}, but this env has "
                f"{', '.join(entry['name'] for entry in present) or 'no such wrapper'}. Wrap the env as in training, "
                "and pass it to load_agent and to compare or LiveTest in Python"
            )
        for then, now in zip(needed, present, strict=True):
            if change := changed_setting(then, now, apart_from=("norm_reward", "clip_reward", "gamma")):
                return f"was trained through {then['name']} with {change}"
        return None

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        """One env's observations and actions, as an agent meets them."""
        top = [self.core, *self.single, *self.vector][-1]
        if top is None:
            return self.task.observation_space(), self.task.action_space()
        if isinstance(top, gym.vector.VectorEnv):
            return top.single_observation_space, top.single_action_space
        return top.observation_space, top.action_space

    def unmasked_actions(self) -> list[str]:
        """The action wrappers that leave `action_masks()` speaking of items, which are no longer the actions."""
        every = [*self.single, *self.vector]
        last = max((place for place, layer in enumerate(every) if gives_masks(layer)), default=-1)
        return [name_of(layer) for layer in every[last + 1 :] if kind_of(layer) == ACTION]

    def running_moments(self) -> dict[str, Any]:
        """The normalisers' running means and variances, each under a name that other wrappers do not shift."""
        found: dict[str, Any] = {}
        names: list[str] = []
        for layer in self.changing():
            prefix = f"{name_of(layer)}.{names.count(name_of(layer))}"
            names.append(name_of(layer))
            for attribute, value in vars(layer).items():
                for key, part in value.items() if isinstance(value, dict) else [("", value)]:
                    if all(moment in getattr(part, "__dict__", ()) for moment in _MOMENTS):
                        found[f"{prefix}.{attribute}.{key}"] = part
        return found

    def statistics(self) -> Statistics:
        parts = self.running_moments().items()
        return {f"{name}.{moment}": np.array(getattr(part, moment)) for name, part in parts for moment in _MOMENTS}

    def set_statistics(self, statistics: Statistics) -> None:
        for member in vars(self.batch).get("envs", [])[1:] if self.batch is not None else []:
            layers_of(member).set_statistics(statistics)
        for name, part in self.running_moments().items():
            for moment in _MOMENTS:
                if (value := statistics.get(f"{name}.{moment}")) is None:
                    continue
                if moment != "count" and value.shape != np.shape(getattr(part, moment)) and value.size > 1:
                    shapes = f"{value.shape}, not {np.shape(getattr(part, moment))}"
                    raise ValueError(f"the stored statistics of {name.partition('.')[0]} have shape {shapes}")
                setattr(part, moment, value.copy() if value.ndim else value.item())


def layers_of(env: Any) -> Layers:
    """Of a `Task`, or of any env that `task_of` takes."""
    if isinstance(env, Layers):
        return env
    task = task_of(env)
    if isinstance(env, Task):
        return Layers(task, None, [], None, [])
    vector: list[Any] = []
    while "venv" in vars(env) or isinstance(env, gym.vector.VectorWrapper):
        vector.insert(0, env)
        env = vars(env).get("venv") or env.env
    if isinstance(env, gym.Env):
        single: list[Any] = []
        while isinstance(env, gym.Wrapper):
            single.insert(0, env)
            env = env.env
        return Layers(task, env if isinstance(env, CATEnv) else None, single, None, vector)
    if kind_of(env) == ANYTHING and "task" in vars(env):
        raise ValueError(f"{name_of(env)} has a step or reset of its own, which cannot be replayed; use a wrapper")
    members = [layers_of(member) for member in _members(env)]
    if not members:
        return Layers(task, None, [], env, vector)
    first, *others = ([member.limited_task().describe(complete=True), member.names()] for member in members)
    if not all(same(first, other) for other in others):
        raise ValueError(f"the envs in this {name_of(env)} differ in their tasks or wrappers; pass one of them")
    return Layers(task, members[0].core, members[0].single, env, vector)


def _members(batch: Any) -> list[Any]:
    """The single envs of a vector env that is a loop over them."""
    if "envs" in vars(batch):
        return list(batch.envs)
    if "env_fns" in vars(batch):
        return [make() for make in batch.env_fns]
    if "remotes" in vars(batch):
        names = re.findall(r"<(\w+)", batch.env_method("__str__", indices=0)[0].partition("<CATEnv")[0])
        if hidden := [name for name in names if name not in _ONLOOKERS]:
            raise ValueError(
                f"{', '.join(hidden)} cannot be reached in the processes of a {name_of(batch)}; pass a single env or "
                "a DummyVecEnv with the same wrappers"
            )
    return []


def plain_task(env: Any, verb: str) -> Task:
    """The env's task under any time limit. Other wrappers that change a test are refused."""
    layers = layers_of(env)
    if names := layers.changing_test():
        raise ValueError(f"{verb} works on the plain env, so it cannot honour {', '.join(names)}")
    return layers.limited_task()


def is_seen_by_agent(described: list[dict[str, Any]]) -> bool:
    """`Layers.seen_by_agent`, of a stored `Layers.describe()`."""
    return any(entry["kind"] in SEEN_BY_AGENT for entry in described)


def changed_setting(then: dict[str, Any], now: dict[str, Any], apart_from: tuple[str, ...] = ()) -> str | None:
    """Between two descriptions of a wrapper. A list or dict that began empty is taken for a log that it keeps."""
    for name, value in then["settings"].items():
        if name not in apart_from and value not in ([], {}) and not same(value, now["settings"].get(name)):
            return f"{name}={value!r}, not {now['settings'].get(name)!r}"
    return None
