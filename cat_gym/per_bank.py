"""An agent for a family of banks, from something that makes an agent for one bank."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cat_gym.agent_interface import Agent, ScoringAgent, mask_argument, require_keys
from cat_gym.episode.batch import Observation
from cat_gym.episode.families.family import HELD_OUT_BANKS, TaskFamily
from cat_gym.episode.task import Task


class PerBank(ScoringAgent):
    """Reads each test's bank from the observation, and asks the agent that `make` gives for that bank's task."""

    def __init__(self, make: Callable[[Task], Agent], family: TaskFamily) -> None:
        self._make, self._family = make, family
        self._agents: dict[bytes, Any] = {}

    def scores(self, observation: Observation) -> np.ndarray:
        keys, scores = list(self._family.numbers.as_keys()), np.empty(observation["action_mask"].shape)
        require_keys(observation, keys, "an agent for a family of banks")
        groups: dict[bytes, list[int]] = {}
        for row, numbers in enumerate(np.hstack([observation[key].reshape(len(scores), -1) for key in keys])):
            groups.setdefault(numbers.tobytes(), []).append(row)
        for mark, rows in groups.items():
            # Put last, so that the banks which have gone longest unseen come first.
            agent = self._agents.pop(mark, None) or self._make(self._family._task_shown(observation, rows[0]))
            self._agents[mark] = agent
            part = observation if len(groups) == 1 else {key: values[rows] for key, values in observation.items()}
            scores[rows] = _scores_of(agent, part)
        for mark in list(self._agents)[: -max(len(groups), HELD_OUT_BANKS)]:
            del self._agents[mark]
        return scores


def _scores_of(agent: Agent, observation: Observation) -> np.ndarray:
    if isinstance(agent, ScoringAgent):
        return agent.scores(observation)
    mask = observation["action_mask"]
    items, state = agent.predict(observation, deterministic=True, **mask_argument(agent, mask))
    if state is not None:
        raise ValueError("an agent that is made for each bank cannot have a recurrent state; give one agent for all")
    return np.arange(mask.shape[1]) == np.reshape(items, (-1, 1))


def for_any_task(make: Callable[[Task], Any], task: Task) -> Any:
    """What `make` gives for the task; or, for a family, for each of its banks."""
    return PerBank(make, task) if isinstance(task, TaskFamily) else make(task)
