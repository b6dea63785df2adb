"""Trained agents, from a run's folder, a weights file, or the package."""

import hashlib
import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agent_interface import OTHER_SHAPE_ADVICE
from cat_gym.agents.allocation import Allowance
from cat_gym.agents.any_bank.reading import check_served
from cat_gym.agents.names import with_classes
from cat_gym.agents.planner import check_one_posterior
from cat_gym.agents.recipes import Recipe
from cat_gym.agents.registry import constructor_arguments, find_recipe
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.agents.weights import Weights, policy_size, read_weights, restore_policy, stored_statistics
from cat_gym.bank import BUILTIN_BANKS, load_bank
from cat_gym.envs.tasks import equal_task_id, short_name
from cat_gym.episode.description import PEOPLE
from cat_gym.episode.families.family import TaskFamily, one_bank
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.fingerprints import is_from_library, same
from cat_gym.io.storage import PathLike
from cat_gym.wrapping import Layers, MakeEnv, is_seen_by_agent, layers_of
from cat_gym.wrapping.policy_agent import PolicyAgent

BEST, LAST = "best.safetensors", "last.safetensors"
_FOR_BUILTIN_BANKS = ("pretrained-dqn", "pretrained-deep-sets")
PRETRAINED = ("pretrained", "pretrained-general", "pretrained-planner", *_FOR_BUILTIN_BANKS)
_SHIPPED = Path(__file__).parent / "pretrained"
_ADD_KEYS = ("stop", "costs", "passages", "blueprint", "cohort")  # the settings that can add keys to an observation


def agent_file(source: PathLike, task: Task) -> Path:
    if source == "pretrained-planner" or (source == "pretrained" and _is_for_planner(task)):
        check_served(task)
        return _SHIPPED / "planner.safetensors"
    if source == "pretrained" and (task_id := _shipped_task(task)):
        return _SHIPPED / "tasks" / f"{short_name(task_id)}.safetensors"
    if source in PRETRAINED:
        check_one_posterior(task, str(source))
        own = None if source == "pretrained-general" else _builtin_name(task)
        if source not in _FOR_BUILTIN_BANKS:
            return _SHIPPED / f"{own or 'general'}.safetensors"
        if own is None:
            raise ValueError(
                f"{source!r} serves only the built-in banks of right-or-wrong items, with their own targets "
                "and threshold"
            )
        return _SHIPPED / f"{str(source).replace('pretrained', own)}.safetensors"
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(f"no agent at {path}: expected a training run's folder, a weights file or 'pretrained'")
    if not path.is_dir():
        return path
    for name in (BEST, LAST):
        if (path / name).exists():
            return path / name
    raise FileNotFoundError(f"{path} has no {BEST}: it is not a training run, or it stopped before any checkpoint")


def _is_for_planner(task: Task) -> bool:
    return isinstance(task, TaskFamily) or task.id == "cat_gym/Passages60-v0"


def _shipped_task(task: Task) -> str | None:
    """A built-in bank that is not asked for by a task's id keeps its own agent, which gives up no accuracy."""
    task_id = task.id or (None if _builtin_name(task) else equal_task_id(task))
    task_id = task_id and task_id.replace("-v1", "-v0")  # which has the same tests
    return task_id if task_id and (_SHIPPED / "tasks" / f"{short_name(task_id)}.safetensors").exists() else None


def weights_digest(source: PathLike, task: Task) -> str:
    with open(agent_file(source, task), "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _builtin_name(task: Task) -> str | None:
    for name in BUILTIN_BANKS:
        if not (_SHIPPED / f"{name}.safetensors").exists():
            continue
        bank = load_bank(name)
        same_goal = set(task.targets) == set(bank.targets) and task.threshold == bank.threshold
        if bank.fingerprint == task.bank.fingerprint and same_goal:
            return name
    return None


def check_trained_for(task: Task, layers: Layers, header: dict[str, Any], recipe: Recipe, source: PathLike) -> None:
    """Refuse weights that cannot serve the task in the recipe's policy, and warn if they were trained for another."""
    trained = header["task"]
    if missing := layers.missing(header.get("wrappers", [])):
        raise ValueError(f"{source} {missing}")
    if recipe.reads_task and not recipe.serves_any_bank:
        check_one_posterior(task, str(source))
    if not recipe.reads_task and (shown := trained.get("observation", "posterior")) != task.observation:
        raise ValueError(f"{source} was trained with observation={shown!r}, not {task.observation!r}")
    if header["general"]:
        return
    if "family" in trained:
        if not same(trained["family"]["generator"], task.describe().get("family", trained["family"]).get("generator")):
            warnings.warn(f"{source} was trained on another family of banks", stacklevel=3)
        return
    one_bank(task, f"{source}, which was trained on {trained['bank']!r},")
    if trained["bank_fingerprint"] != task.bank.as_stored(trained["bank_fingerprint"]).fingerprint:
        raise ValueError(
            f"{source} was trained on another bank: {trained['bank']!r} (fingerprint {trained['bank_fingerprint']}), "
            f"not {task.bank.name!r} ({task.bank.fingerprint}). Train on this bank, or use 'pretrained'"
        )
    for name in recipe.inputs_for_each:
        if (count := len(trained.get(name, ()))) != (wanted := len(getattr(task, name))):
            raise ValueError(f"{source} was trained with {count} {name}, not {wanted}. Train on this task")
    if set(trained["targets"]) != set(task.targets) or trained["threshold"] != task.threshold:
        goal = f"targets {trained['targets']} and threshold {trained['threshold']:g}"
        warnings.warn(f"{source} was trained for {goal}, which differ from this task's", stacklevel=3)
    now = task.describe()
    if others := [name for name in _ADD_KEYS if trained.get(name) != now.get(name)]:
        difference = f"{source} was trained with other {' and '.join(others)} than this task's"
        if not recipe.reads_task and _had_other_keys(trained, task):
            raise ValueError(f"{difference}, and so on an observation with other keys. Train on this task")
        warnings.warn(difference, stacklevel=3)


def _had_other_keys(trained: dict[str, Any], task: Task) -> bool:
    """Of a task that cannot be made again from its description, only the weights' shapes can tell."""
    names = (*_ADD_KEYS, "targets", "threshold", "max_items", "min_items", "finite_horizon")
    kept = {name: trained[name] for name in names if not isinstance(trained.get(name), str | None)}  # text is a path
    try:
        then = Task(task.bank, **Task.arguments_from(kept))
    except (TypeError, AttributeError, LookupError, ArithmeticError, ValueError):
        return False
    return set(then.observation_space()) != set(task.observation_space())


def load_agent(source: PathLike, env: EnvOrTask | None = None, *, make_env: MakeEnv | None = None) -> PolicyAgent:
    """The agent in a training run's folder (its best checkpoint) or a weights file, for an env or a `Task`.

    `"pretrained"` gives the shipped agent of a registered task or a built-in bank, and otherwise the general policy.
    `"pretrained-general"` always gives the general policy. `"pretrained-deep-sets"` and `"pretrained-dqn"` give a
    built-in bank's `deep-sets-dqn` and `dqn`. `"pretrained-planner"` serves any bank of right-or-wrong items with a
    precision stop, and is what `"pretrained"` gives on a family of banks.
    A file that names `module:Class` gets that module imported, after a note.

    :param source: the folder, the file, or one of those names.
    :param env: with the observation and action wrappers that the agent was trained through. It is left unchanged.
    :param make_env: in place of an env, a function that makes one.
    """
    layers = layers_of(env, make_env)
    task = layers.limited_task()
    tensors, header = read_weights(file := agent_file(source, task))
    settings = header["settings"]
    recipe = find_recipe(settings.get("algo", "dqn"), settings.get("policy"), file)
    _check_parts(header["task"], task, source)
    check_trained_for(task, layers, header, recipe, source)
    if recipe.serves_any_bank:
        check_served(task)
    options = with_classes(settings.get("options", {}), file)
    is_wrapped = is_seen_by_agent(header.get("wrappers", []))
    shown, actions = (layers if is_wrapped else layers_of(layers.task)).spaces()
    try:
        policy = stored_policy(recipe, options, task, (shown, actions), tensors, source)
    except ValueError as error:
        # A stock network has an input for each row of the history, so it needs as many rows as in training.
        rows = header.get("history_rows", header["task"]["max_items"])
        if (then := _with_history_rows(shown, rows)) is not None:
            policy = stored_policy(recipe, options, task, (then, actions), tensors, source)
        elif rows != layers.task.max_items:
            raise ValueError(f"{source} was trained with max_items={rows}. {OTHER_SHAPE_ADVICE}") from error
        else:
            raise
    agent = PolicyAgent(policy, header, stored_statistics(tensors))
    own = layers.statistics()
    agent.lacks_statistics = any(
        ".obs_rms." in name and not np.array_equal(value, own.get(name, ())) for name, value in agent.statistics.items()
    )
    return agent


def _check_parts(trained: dict[str, Any], task: Task, source: PathLike) -> None:
    """Other people, further parts or edited code make another task, on which an agent may well be tried."""
    now = task.describe().get("parts", {})
    for name, mark in trained.get("parts", {}).items():
        if name not in now and not name.startswith(PEOPLE):
            raise ValueError(f"{source} was trained with {name}, which this task lacks: give it again")
        if not same(mark, now.get(name)):
            warnings.warn(f"{source} was trained with {name}, which this task does not have in that form", stacklevel=3)


def _with_history_rows(shown: spaces.Space, rows: int) -> spaces.Dict | None:
    history = shown.get("history") if isinstance(shown, spaces.Dict) else None
    if not isinstance(history, spaces.Box) or len(history.shape) != 2 or history.shape[0] == rows:
        return None
    resized = spaces.Box(history.low.min(), history.high.max(), (rows, history.shape[1]), np.float32)
    return spaces.Dict([*{**shown, "history": resized}.items()])  # type: ignore[dict-item]


class _IdleEnv(CATVecEnv):
    """A task and its spaces, for a constructor to look at. It holds no tests."""

    def __init__(self, task: Task, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        vars(self).update(task=task, num_envs=1, render_mode=None)
        VecEnv.__init__(self, 1, observation_space, action_space)


def stored_policy(
    recipe: Recipe,
    options: dict[str, Any],
    task: Task,
    agent_spaces: tuple[spaces.Space, spaces.Space],
    tensors: Weights,
    source: PathLike,
) -> BasePolicy:
    """The policy with a file's weights. The file's options can make it no larger than those weights warrant."""
    env = _IdleEnv(task, *agent_spaces)
    count, numbers = policy_size(tensors)
    items = task.bank.n_items
    spare = 2_000_000 + 2 * items * (items + 256)  # stock DQN makes a full last layer before it gets the shared head
    try:
        arguments: dict[str, Any] = constructor_arguments(recipe, env, options) | {"device": "cpu"}
        arguments |= {"verbose": 0} if "verbose" in arguments else {}
        with _undisturbed(), Allowance(4 * count + 500, 3 * numbers + spare):
            policy = _new_policy(recipe, env, arguments)
            restore_policy(policy, tensors, source)
    except (TypeError, AssertionError, AttributeError, LookupError, ArithmeticError, RuntimeError, ValueError) as error:
        raise ValueError(f"{source} is damaged, or made for another env: {str(error)[:400]}") from None
    return policy


def _new_policy(recipe: Recipe, env: VecEnv, arguments: dict[str, Any]) -> BasePolicy:
    """Without the buffers that only learning needs."""
    make: Any = partial(recipe.algorithm, arguments.pop("policy"), env)
    try:
        model = make(**arguments | {"_init_setup_model": False})  # as SB3's `load` does
    except (TypeError, AttributeError):  # a user's class may lack that argument, or use its policy at once
        sizes = {name: min(arguments[name], 2) for name in ("buffer_size", "n_steps") if arguments.get(name)}
        return make(**arguments | sizes).policy
    if recipe.reads_task or not is_from_library(model._setup_model):  # only the model knows its policy's arguments
        vars(model).update({size: 1 for size in ("buffer_size", "n_steps") if hasattr(model, size)})
        model._setup_model()
        return model.policy
    sde = {"use_sde": model.use_sde} if model.use_sde and "use_sde" not in model.policy_kwargs else {}
    return model.policy_class(model.observation_space, model.action_space, lambda _: 0.0, **sde, **model.policy_kwargs)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Building an algorithm draws random numbers, which must not disturb a caller's seeded run."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about batch sizes, which play no part here
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
