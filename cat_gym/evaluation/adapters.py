"""Let an agent that was trained behind observation wrappers act on plain batched observations."""

from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.episode.batch import Observation
from cat_gym.selection import Agent, ScoringAgent


class _BehindWrappers:
    def __init__(self, agent: Agent, wrappers: list[gym.ObservationWrapper]) -> None:
        self.agent, self.wrappers = agent, wrappers

    def predict(self, observation: Observation, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        rows: list[Any] = [
            dict(zip(observation, values, strict=True)) for values in zip(*observation.values(), strict=True)
        ]
        for wrapper in self.wrappers:
            rows = [wrapper.observation(row) for row in rows]
        batch = (
            {key: np.stack([row[key] for row in rows]) for key in rows[0]}
            if isinstance(rows[0], dict)
            else np.stack(rows)
        )
        return self.agent.predict(batch, *args, **kwargs)


def adapted(agent: Agent, env: Any) -> Agent:
    """The agent, seeing what it would see through `env`. cat-gym's own agents always take the plain observation."""
    if not callable(getattr(agent, "predict", None)):
        raise ValueError(f"an agent needs a predict method, which {type(agent).__name__} lacks")
    wrappers: list[gym.ObservationWrapper] = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.ObservationWrapper):
            wrappers.insert(0, env)
        env = env.env
    return _BehindWrappers(agent, wrappers) if wrappers and not isinstance(agent, ScoringAgent) else agent
