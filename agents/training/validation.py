"""The examinees that choose a run's best checkpoint. They are never those of an evaluation."""

import math
from collections.abc import Callable

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.agents.lookahead.tasks import random_task
from cat_gym.episode.rewards import paper_reward
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import VALIDATION, draw_sample
from cat_gym.wrapping import Layers, adapted

_GENERATED_TASKS = 20


class Validation:
    """The real people whom the task sets aside, or else simulated ones. A general policy gets banks of its own."""

    def __init__(
        self, task: Task, examinees: int, general: bool, stop_penalty: float = 0.0, layers: Layers | None = None
    ) -> None:
        self._layers = layers if layers is not None and layers.changing_test() else None
        self._error_weight = stop_penalty / task.threshold
        rng = np.random.default_rng(VALIDATION)
        if task.rewards_held_out and not task.population.validation_share:
            raise ValueError("a reward on held-out answers needs real people to validate on: set validation_share")
        own = task if task.population.validation_share else task.without_answers()
        tasks = [random_task(rng) for _ in range(_GENERATED_TASKS)] if general else [own]
        count = -(-examinees // len(tasks))
        self._cases = [(case, draw_sample(case, count, seed, VALIDATION)) for seed, case in enumerate(tasks)]
        self._by_cost = task.reward is paper_reward and not task.exposure_penalty and task.fixed_length is None
        self._by_cost &= self._layers is None or not self._layers.changing_rewards()

    def measure(self, make_agent: Callable[[Task], Agent], is_rule: bool = False) -> dict[str, float]:
        """Means over the examinees. A higher `score` is better: it follows what the task rewards."""
        results = []
        for task, sample in self._cases:
            agent = make_agent(task.without_answers())
            if self._layers is not None:
                agent = adapted(agent, self._layers, in_training=True, is_rule=is_rule)
            results.append((task, play(agent, task, sample)))
        cost = float(np.mean([played.cost.mean() for _, played in results]))
        length = float(np.mean([played.length.mean() for _, played in results]))
        variance = float(np.mean([played.variance.mean() for _, played in results]))
        reward = float(np.mean([played.reward.mean() for _, played in results]))
        # At a fixed length the paper's reward can be the same for every agent, so the variance decides.
        fixed = results[0][0].fixed_length is not None and results[0][0].reward is paper_reward
        fixed &= not results[0][1].reward_is_changed
        # An agent that is charged for error must not have its checkpoint chosen for trading error away.
        charged_cost = cost * math.exp(self._error_weight * variance)
        return {
            "cost": cost,
            "length": length,
            "success_rate": float(np.mean([played.success.mean() for _, played in results])),
            "target_variance": variance,
            "reward": reward,
            "score": -charged_cost if self._by_cost else -variance if fixed else reward,
        }
