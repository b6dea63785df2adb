"""An evolution strategy with mirrored trials (Salimans et al., 2017), in which both trials meet the same people."""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agent_interface import best_allowed
from cat_gym.agents.evolution.policies import CorrectedRulePolicy, LinearPolicy
from cat_gym.agents.planner import (
    PlanningAlgorithm,
    Stepped,
    check_minimises_cost,
    check_one_posterior,
)
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.checks import real_number
from cat_gym.episode.task import Task, task_of


def check_task(task: Task) -> None:
    check_one_posterior(task, "evolution")
    check_minimises_cost(task, "evolution")


class _Trials:
    """Each env plays one episode with weights of its own."""

    def __init__(self, env: VecEnv) -> None:
        self.env = env

    def begin(self, weights: np.ndarray, seed: int) -> None:
        self.env.seed(seed)
        self.observation, self._weights = self.env.reset(), weights
        self.costs = np.full(self.env.num_envs, np.nan)

    def step(self, policy: LinearPolicy) -> Stepped:
        observation: Any = self.observation
        items = best_allowed(policy.trial_scores(observation, self._weights), observation["action_mask"])
        self.observation, rewards, dones, infos = self.env.step(items)
        for row in np.flatnonzero(dones & np.isnan(self.costs)):
            self.costs[row] = infos[row]["cost"]
        return items, rewards, dones, infos


class EvolutionStrategy(PlanningAlgorithm):
    """Moves the weights toward the cheaper of each two opposite trials.

    It needs no value of a step, so it suits long episodes. It minimises the task's `cost`, and takes no other reward.
    As many envs again play the opposite trials.

    :param policy: `"LinearPolicy"`, which starts from nothing, or `"CorrectedRulePolicy"`.
    :param env: a cat-gym env, with no wrappers that change it.
    :param learning_rate: Adam's, or a schedule.
    :param spread: the standard deviation of a trial's change to each weight.
    :param n_steps: steps in each env between looks at whether all trials have ended.
    :param stats_window_size: how many of the latest episodes the logs average.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param policy_kwargs: arguments of the policy.
    :param verbose: 1 prints the logs.
    :param seed: for the people, the first weights and the trials.
    :param device: where the weights are kept.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "LinearPolicy": LinearPolicy,
        "CorrectedRulePolicy": CorrectedRulePolicy,
        "MultiInputPolicy": LinearPolicy,
    }
    policy: LinearPolicy
    _check_task, _needs_whole_tests = check_task, True

    def __init__(
        self,
        policy: str | type[LinearPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = 0.05,
        spread: float = 0.1,
        n_steps: int = 10,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        logs = {"stats_window_size": stats_window_size, "tensorboard_log": tensorboard_log, "verbose": verbose}
        others = {"policy_kwargs": policy_kwargs, "seed": seed, "device": device}
        super().__init__(policy, env, learning_rate, n_steps, n_epochs=1, **logs, **others)
        self.spread = real_number(spread, "spread")
        if _init_setup_model:
            self._setup_model()

    def _collectors(self, env: VecEnv, rng: np.random.Generator) -> list[_Trials]:
        sides = [_Trials(env), _Trials(CATVecEnv(env.num_envs, task=task_of(env)))]
        self._begin_trials(sides, rng)
        return sides

    def _begin_trials(self, sides: list[_Trials], rng: np.random.Generator) -> None:
        weights, seed = self.policy.weights.detach().cpu().numpy(), int(rng.integers(2**31))
        self._changes = rng.normal(0, self.spread, (self.n_envs, *weights.shape))
        for side, sign in zip(sides, (1, -1), strict=True):
            side.begin(weights + sign * self._changes, seed)

    def _learn_from(self, collectors: list[_Trials], iteration: int, rng: np.random.Generator) -> None:
        dearer = np.log(collectors[0].costs / collectors[1].costs)
        if np.isnan(dearer).any():
            return
        if dearer.any():
            slope = np.tensordot(dearer / np.sqrt(np.mean(dearer**2)), self._changes, axes=1) / len(dearer)
            self._descend((self.policy.weights * self.policy.weights.new_tensor(slope)).sum())
        self._begin_trials(collectors, rng)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_changes"]
