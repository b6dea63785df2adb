"""Give any agent what it had in training: its env's observation wrappers, and a mask argument if it takes one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.choice import Agent, ScoringAgent, mask_argument
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.evaluation.layers import REWARD, SEEN_BY_AGENT, layers_of


class _Adapted:
    def __init__(self, agent: Agent, transforms: list[Callable[[Any], Any]]) -> None:
        self.agent, self.transforms = agent, transforms

    def predict(self, observation: Observation, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        masks = mask_argument(self.agent, observation["action_mask"])
        for transform in self.transforms:
            observation = transform(observation)
        return self.agent.predict(observation, *args, **kwargs, **masks)


def _row_by_row(wrapper: gym.ObservationWrapper, batch: Any) -> Any:
    if isinstance(batch, dict):
        batch = [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]
    rows = [wrapper.observation(row) for row in batch]
    if isinstance(rows[0], dict):
        return {key: np.stack([row[key] for row in rows]) for key in rows[0]}
    return np.stack(rows)


def _transforms(env: Any) -> list[Callable[[Any], Any]]:
    """From the innermost wrapper out."""
    if isinstance(env, gym.Wrapper):
        own = [partial(_row_by_row, env)] if isinstance(env, gym.ObservationWrapper) else []
        return [*_transforms(env.env), *own]
    if "venv" in vars(env):  # an SB3 wrapper, such as VecNormalize
        return [*_transforms(env.venv), *([env.normalize_obs] if hasattr(type(env), "normalize_obs") else [])]
    if isinstance(env, gym.vector.VectorObservationWrapper):
        raise ValueError("vector observation wrappers cannot be replayed; pass a single env with the same wrappers")
    if isinstance(env, gym.vector.VectorWrapper):
        return _transforms(env.env)
    return _transforms(env.envs[0]) if "envs" in vars(env) else []


def adapted(agent: Agent, env: Any) -> Agent:
    """The agent, seeing what it would see through `env`. cat-gym's own agents always take the plain observation."""
    if not callable(getattr(agent, "predict", None)):
        raise ValueError(f"an agent needs a predict method, which {type(agent).__name__} lacks")
    return agent if isinstance(agent, ScoringAgent) else _Adapted(agent, _transforms(env))


def task_through(env: EnvOrTask) -> Task:
    """The env's task, with any time limit as its `max_items`."""
    return layers_of(env).limited_task()


def wrapper_names(env: EnvOrTask) -> list[str]:
    """The wrappers that change a test, from the inside out. Time limits are left to `task_through`."""
    return layers_of(env).names(REWARD, *SEEN_BY_AGENT)
