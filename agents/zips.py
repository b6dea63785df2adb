"""Agents from the files that Stable-Baselines3's `save` writes. They are pickles: opening one runs its code."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.save_util import load_from_zip_file

from cat_gym import CATEnv, Task
from cat_gym.agent_interface import Agent, row_of
from cat_gym.agents.registry import RECIPES
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.wrappers import FlatObservation
from cat_gym.wrapping.policy_agent import PolicyAgent


class _Flattened:
    """Shows a policy what `FlatObservation` would."""

    def __init__(self, agent: PolicyAgent, wrapper: FlatObservation) -> None:
        self._agent, self._wrapper, self.is_recurrent = agent, wrapper, agent.is_recurrent
        self.mask_tally = agent.mask_tally

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        mask = observation["action_mask"]
        if mask.ndim == 1:
            flat = self._wrapper.observation(observation)
        else:
            flat = np.stack([self._wrapper.observation(row_of(observation, row)) for row in range(len(mask))])
        return self._agent.predict(flat, state, episode_start, True, mask if action_masks is None else action_masks)


def _policy(path: str, task: Task) -> Any:
    stored: Any = load_from_zip_file(path, device="cpu")
    settings, weights, _ = stored
    if hasattr(kind := settings["policy_class"], "for_task"):  # only its algorithm knows how to give it a task
        algorithms = (recipe.algorithm for recipe in RECIPES.values())
        algorithm = next(each for each in algorithms if issubclass(kind, tuple(each.policy_aliases.values())))
        if "parts" in settings["goal"]:  # the task must bring them, though its max_items may differ
            env = CATVecEnv(1, task=task)
            return algorithm.load(path, env, "cpu", {"observation_space": env.observation_space}).policy
        return algorithm.load(path, device="cpu").policy
    policy = kind(settings["observation_space"], settings["action_space"], lambda _: 0.0, **settings["policy_kwargs"])
    policy.load_state_dict(weights["policy"])
    return policy


def load_zip(path: str, task: Task) -> Agent:
    """Call this only for a file that the user trusts."""
    try:
        policy = _policy(path, task)
    except Exception as error:  # a pickle can raise anything
        raise ValueError(f"cannot load {path} as a Stable-Baselines3 model: {error!r}"[:500]) from None
    if policy.action_space != task.action_space():
        raise ValueError(f"{path} chooses from {policy.action_space}, but this task has {task.bank.n_items} items")
    agent = PolicyAgent(policy.for_task(task) if hasattr(policy, "for_task") else policy)
    if isinstance(policy.observation_space, spaces.Dict):
        return agent
    wrapper = FlatObservation(CATEnv(task=task))
    if (shape := policy.observation_space.shape) != wrapper.observation_space.shape:
        raise ValueError(
            f"{path} takes observations of shape {shape}, but this task's flat ones have "
            f"{wrapper.observation_space.shape}. For other wrappers, load it in a module:Class of your own"
        )
    return _Flattened(agent, wrapper)
