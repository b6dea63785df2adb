"""An env taken apart into its task and its wrappers."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.envs.single import CATEnv
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.stops import FixedLength
from cat_gym.episode.task import Task, task_of, tasks_in_processes
from cat_gym.fingerprints import class_code, fingerprint, name_of, parameters, same
from cat_gym.wrapping import kinds
from cat_gym.wrapping.kinds import ACTION, ANYTHING, LIMIT, OBSERVATION, REWARD, SEEN_BY_AGENT, kind_of

_MOMENTS = ("mean", "var", "count")
_NO_BEARING_ON_ACTING = ("norm_reward", "clip_reward", "gamma")

Statistics = dict[str, np.ndarray]
MakeEnv = Callable[..., Any]


@dataclass(frozen=True)
class Layers:
    """An env taken apart. Both lists run from the inside out."""

    task: Task  # without any time limit
    core: CATEnv | None  # the single env at the bottom, if there is one
    single: list[Any]
    batch: Any  # the vector env beneath the vector wrappers, if there is one
    vector: list[Any]
    make_again: Callable[[], "Layers"] | None = None  # with `make_env`

    def changing(self, *wanted: str) -> list[Any]:
        """The wrappers of these kinds, or all that change anything. A subclass of `CATEnv` counts as a wrapper."""
        every = [*([] if self.core is None else [self.core]), *self.single, *self.vector]
        return [layer for layer in every if kind_of(layer) in (wanted or (LIMIT, REWARD, *SEEN_BY_AGENT))]

    def names(self, *wanted: str) -> list[str]:
        return [name_of(layer) for layer in self.changing(*wanted)]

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
        if (limit := min(limits, default=np.inf)) >= task.max_items * task.people_an_episode:
            return task
        if task.cohort or (task.blueprint and task.fixed_length):
            what = "cohort" if task.cohort else "blueprint's test"
            raise ValueError(f"a TimeLimit of {limit:,} steps would cut a {what} short; change the task instead")
        if isinstance(task, TaskFamily):
            raise ValueError(
                f"a family's steps left and costs cannot follow a TimeLimit; set max_items={limit} instead"
            )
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
            if change := _changed_setting(then, now, _NO_BEARING_ON_ACTING):
                return f"was trained through {then['name']} with {change}"
        return None

    def difference_from(self, stored: list[dict[str, Any]]) -> str | None:
        """The first way in which a stored `describe()` is not these wrappers, in words."""
        present = self.describe()
        had, has = ([entry["name"] for entry in side] for side in (stored, present))
        if had != has:
            return f"its wrappers are {', '.join(had) or 'none'}, not {', '.join(has) or 'none'}"
        for then, now in zip(stored, present, strict=True):
            if change := _changed_setting(then, now):
                return f"its {then['name']} has {change}"
            if not same({"code": then.get("code")}, {"code": now.get("code")}):
                return f"the code of its {then['name']} has changed"
        return None

    def spaces(self) -> tuple[gym.Space, gym.Space]:
        """One env's observations and actions, as an agent meets them."""
        top = [self.core, *self.single, *self.vector][-1]
        if top is None:
            return self.task.observation_space(), self.task.action_space()
        if isinstance(top, gym.vector.VectorEnv):
            return top.single_observation_space, top.single_action_space
        return top.observation_space, top.action_space

    def giving_masks(self) -> list[str]:
        """The wrappers that have an `action_masks`."""
        return [name_of(layer) for layer in self.changing() if kinds.gives_masks(layer)]

    def masks_items(self) -> bool:
        """Whether a wrapper may mask actions, and those are still items."""
        has_items = self.spaces()[1] == self.task.action_space() and not self.changing_actions()
        return has_items and any(map(kinds.may_mask, self.changing()))

    def unmasked_actions(self) -> list[str]:
        """The action wrappers that leave `action_masks()` speaking of items, which are no longer the actions."""
        every = [*self.single, *self.vector]
        last = max((place for place, layer in enumerate(every) if kinds.gives_masks(layer)), default=-1)
        return [name_of(layer) for layer in every[last + 1 :] if kind_of(layer) == ACTION]

    def running_moments(self) -> dict[str, Any]:
        """The normalisers' running means and variances, each under a name that other wrappers do not shift."""
        found: dict[str, Any] = {}
        names: list[str] = []
        for layer in self.changing():
            prefix = f"{name_of(layer)}.{names.count(name_of(layer))}"
            names.append(name_of(layer))
            found |= {f"{prefix}.{attribute}.{key}": part for attribute, key, part in _moments_in(layer)}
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
        if isinstance(self.batch, gym.vector.AsyncVectorEnv):
            for attribute, layer in _normalisers(self).items():
                self.batch.set_attr(attribute, [getattr(layer, attribute)] * self.batch.num_envs)


def _moments_in(layer: Any) -> list[tuple[str, str, Any]]:
    """Each running mean and variance, with its attribute, and its key if that is a dict."""
    return [
        (attribute, key, part)
        for attribute, value in vars(layer).items()
        for key, part in (value.items() if isinstance(value, dict) else [("", value)])
        if all(moment in getattr(part, "__dict__", ()) for moment in _MOMENTS)
    ]


def _normalisers(layers: Layers) -> dict[str, Any]:
    """A single env's, by the attribute under which another process would find their statistics."""
    found: dict[str, Any] = {}
    for layer in layers.single:
        for attribute, _, _ in _moments_in(layer):
            if found.setdefault(attribute, layer) is not layer:
                raise ValueError(f"two wrappers keep a {attribute} in other processes; use a SyncVectorEnv")
    return found


def layers_of(env: Any, make_env: MakeEnv | None = None) -> Layers:
    """Of a `Task`, of any env that `task_of` takes, or of a function that makes one, which may stand in its place."""
    if make_env is None and callable(env) and not hasattr(env, "step"):
        env, make_env = None, env
    if make_env is not None:
        return _made_by(make_env, env)
    if isinstance(env, Layers):
        return env
    if env is None:
        raise ValueError("give an env or a Task, or a function that makes an env as make_env")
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
    if kind_of(env) != kinds.NOTHING and "task" in vars(env):
        raise ValueError(
            f"{name_of(env)} has a step, reset or mask of its own, which cannot be replayed; use a wrapper"
        )
    members = [layers_of(member) for member in _members(env)]
    if not members:
        return Layers(task, None, [], env, vector)
    if not all(_are_alike(members[0], other) for other in members[1:]):
        raise ValueError(f"the envs in this {name_of(env)} differ in their tasks or wrappers; pass one of them")
    if isinstance(env, gym.vector.AsyncVectorEnv):  # these members are new, and its own have learned since
        for attribute, layer in _normalisers(members[0]).items():
            setattr(layer, attribute, env.get_attr(attribute)[0])
    return Layers(task, members[0].core, members[0].single, env, vector)


def _are_alike(first: Layers, second: Layers) -> bool:
    one, other = first.limited_task(), second.limited_task()
    is_same = one is other or same(one.describe(complete=True), other.describe(complete=True))
    masks, other_masks = (
        [fingerprint(layer) for layer in side.single if kinds.gives_masks(layer)] for side in (first, second)
    )
    return is_same and first.names() == second.names() and same(masks, other_masks)


def _made_by(make_env: MakeEnv, task: Any) -> Layers:
    if not callable(make_env) or not isinstance(task, Task | None):
        raise ValueError("make_env is a function that makes an env. Give it alone, or beside a Task that it then takes")
    try:
        inspect.signature(make_env).bind()
    except TypeError:
        if task is None:
            raise ValueError("make_env needs an argument, so give the Task that it is to be called with") from None
        make_env = partial(make_env, task)
    first = layers_of(make_env())
    if task is not None and (difference := first.task.difference_from(task.describe(complete=True), complete=True)):
        raise ValueError(f"the task given is not that of make_env's env: {difference}")

    def make_again() -> Layers:
        made = layers_of(make_env())
        if made.core is first.core or not _are_alike(first, made):
            raise ValueError("make_env must make a new env each time, with the same task and wrappers")
        return made

    # A second `Monitor` would empty the first one's file, so such an env is copied.
    is_copied = first.core is None or first.batch is not None or any(map(kinds.writes_episodes, first.single))
    return first if is_copied else replace(first, make_again=make_again)


def _members(batch: Any) -> list[Any]:
    """The single envs of a vector env that is a loop over them; or their tasks, if they cannot be reached."""
    if "envs" in vars(batch):
        return list(batch.envs)
    if "env_fns" in vars(batch):
        return [make() for make in batch.env_fns]
    if "remotes" not in vars(batch):
        return []
    names = {
        name for text in batch.env_method("__str__") for name in re.findall(r"<(\w+)", text.partition("<CATEnv")[0])
    }
    if hidden := sorted(names - kinds.ONLOOKERS):
        raise ValueError(
            f"{', '.join(hidden)} cannot be reached in the processes of a {name_of(batch)}; give make_env= instead"
        )
    return tasks_in_processes(batch)


def plain_task(env: Any, verb: str) -> Task:
    """The env's task under any time limit. Other wrappers that change a test are refused."""
    layers = layers_of(env)
    if names := layers.changing_test():
        raise ValueError(f"{verb} works on the plain env, so it cannot honour {', '.join(names)}")
    return layers.limited_task()


def is_seen_by_agent(described: list[dict[str, Any]]) -> bool:
    """`Layers.seen_by_agent`, of a stored `Layers.describe()`."""
    return any(entry["kind"] in SEEN_BY_AGENT for entry in described)


def _changed_setting(then: dict[str, Any], now: dict[str, Any], apart_from: tuple[str, ...] = ()) -> str | None:
    """Between two descriptions of a wrapper. A list or dict that began empty is taken for a log that it keeps."""
    for name, value in then["settings"].items():
        if name not in apart_from and value not in ([], {}) and not same(value, now["settings"].get(name, value)):
            return f"{name}={value!r}, not {now['settings'].get(name)!r}"
    return None
