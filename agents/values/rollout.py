"""The afterstates that a policy's own tests reach, with the luck of each answer taken out of their targets."""

from collections import deque
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agents.networks import Tensors
from cat_gym.agents.planner import Stepped
from cat_gym.agents.values.policy import ValuePolicy


class AfterstateCollector:
    """Steps an env under the policy, with `ValueLookahead`'s exploration."""

    def __init__(self, env: VecEnv, observation: Any, model: Any, rng: np.random.Generator) -> None:
        self.env, self.observation, self._model, self._rng = env, observation, model, rng
        self.rollouts: deque[Tensors] = deque(maxlen=model.kept_rollouts)
        self._after = model.policy.describer.afterstates(observation)
        self._steps: list[dict[str, np.ndarray]] = []

    def step(self, policy: ValuePolicy) -> Stepped:
        after, rng = self._after, self._rng
        scores, costs, to_come = policy.appraise(after)
        people, noise = np.arange(len(scores)), rng.gumbel(size=scores.shape)
        explores = (rng.random(len(scores)) < self._model.exploration_rate)[:, None] & (after.items >= 0)
        slots = np.where(explores, noise, scores + self._model.temperature * noise).argmax(axis=1)
        items = after.items[people, slots]
        self.observation, rewards, dones, infos = self.env.step(items)
        answers, at_end = self.observation["responses"][people, items], np.zeros(len(people))
        has_goal = bool(policy.describer.task.referee.goals)
        ended = np.array([info.get("test_ended", done) for info, done in zip(infos, dones, strict=True)])
        for row in np.flatnonzero(ended):
            info = infos[row]
            if "test_cost" in info:  # a cohort's, whose observation shows the next person
                answers[row] = info["answer"]
                at_end[row] = info["test_cost"] - has_goal * (after.spent[row] + after.prices[row, slots[row]])
            else:
                answers[row] = info["terminal_observation"]["responses"][items[row]]
                at_end[row] = info["cost"] - has_goal * info.get("spent", info["length"])
        reached, tokens = (people, slots, answers.clip(0)), after.tokens.copy()
        np.put_along_axis(tokens, after.new_tokens[people, slots], True, axis=1)
        step = {"features": after.features[reached], "ceiling": after.ceiling[reached], "foreseen": to_come[reached]}
        step |= {"tokens": tokens, "greedy_cost": costs[people, scores.argmax(axis=1)], "done": ended, "at_end": at_end}
        self._steps.append(step)
        self._after = policy.describer.afterstates(self.observation)
        return items, rewards, dones, infos

    def drain(self, policy: ValuePolicy, trace_decay: float) -> Tensors:
        """End a rollout, and give the afterstates of all that are kept, with their targets."""
        steps, self._steps = self._steps, []
        scores, costs, _ = policy.appraise(self._after)
        later = costs[np.arange(len(costs)), scores.argmax(axis=1)]
        for step in reversed(steps):
            # Of the real path, only what the network failed to foresee counts: the luck of the answer is left out.
            step["target"] = np.where(step["done"], step["at_end"], later).astype(np.float32)
            later = step["greedy_cost"] + trace_decay * (step["target"] - step["foreseen"])
        keys = ("features", "tokens", "ceiling", "target")
        arrays = {key: np.concatenate([step[key] for step in steps]) for key in keys}
        self.rollouts.append({key: torch.as_tensor(array, device=policy.device) for key, array in arrays.items()})
        return {key: torch.cat([each[key] for each in self.rollouts]) for key in keys}
