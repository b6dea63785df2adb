"""Fitted value iteration on afterstates, along the agent's own tests."""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agents.networks import Tensors
from cat_gym.agents.planner import PlanningAlgorithm, check_minimises_cost, check_one_posterior
from cat_gym.agents.values.afterstates import MOST_ITEMS_WITH_TOKENS
from cat_gym.agents.values.policy import ValuePolicy
from cat_gym.agents.values.rollout import AfterstateCollector
from cat_gym.checks import real_number, whole_number
from cat_gym.episode.task import Task

_TRUST_ON_FEW_ITEMS, _TRUST_ON_MANY = 1.0, 0.5
_TRUST_STEPS = 20_000  # over which the network takes over from the rule


def check_task(task: Task) -> None:
    check_one_posterior(task, "value-lookahead")
    check_minimises_cost(task, "value-lookahead")


class ValueLookahead(PlanningAlgorithm):
    """Learns the cost to come after an answer, and gives the item for which its expectation is least.

    It minimises the task's `cost` under any stop, and takes no other reward.

    :param policy: `"ValuePolicy"`.
    :param env: a cat-gym env, with no wrappers that change it.
    :param learning_rate: Adam's, or a schedule.
    :param n_steps: steps in each env between updates.
    :param batch_size: of a gradient step.
    :param n_epochs: how often a step is drawn, on average.
    :param kept_rollouts: how many of the latest rollouts are drawn from.
    :param trace_decay: λ: how far a target follows the real path rather than the network.
    :param trust: the network's share in a choice, against `best-rule`'s. By default 1 on a bank of up to 32 items,
        where it learns about each of them, and otherwise 0.5.
    :param temperature: of the noise on the scores while training, in units of one step's cost.
    :param exploration_rate: the share of training steps that take any candidate at random.
    :param stats_window_size: how many of the latest tests the logs average.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param policy_kwargs: arguments of the policy.
    :param verbose: 1 prints the logs.
    :param seed: for the env, the first weights and exploration.
    :param device: where the networks run.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "ValuePolicy": ValuePolicy,
        "MultiInputPolicy": ValuePolicy,
    }
    policy: ValuePolicy
    _check_task, _needs_whole_tests = check_task, True

    def __init__(
        self,
        policy: str | type[ValuePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = 4e-3,
        n_steps: int = 8,
        batch_size: int = 256,
        n_epochs: int = 10,
        kept_rollouts: int = 16,
        trace_decay: float = 0.7,
        trust: float | None = None,
        temperature: float = 0.05,
        exploration_rate: float = 0.1,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        logs = {"stats_window_size": stats_window_size, "tensorboard_log": tensorboard_log, "verbose": verbose}
        super().__init__(
            policy, env, learning_rate, n_steps, n_epochs, policy_kwargs=policy_kwargs, seed=seed, device=device, **logs
        )
        self.batch_size = whole_number(batch_size, "batch_size", 1)
        self.kept_rollouts = whole_number(kept_rollouts, "kept_rollouts", 1)
        self.trace_decay = real_number(trace_decay, "trace_decay", allow_zero=True, high=1)
        self.trust = None if trust is None else real_number(trust, "trust", allow_zero=True, high=1)
        self.temperature = real_number(temperature, "temperature", allow_zero=True)
        self.exploration_rate = real_number(exploration_rate, "exploration_rate", allow_zero=True, high=1)
        if _init_setup_model:
            self._setup_model()

    def _collectors(self, env: VecEnv, rng: np.random.Generator) -> list[AfterstateCollector]:
        return [AfterstateCollector(env, self._last_obs, self, rng)]

    def _learn_from(self, collectors: list[AfterstateCollector], iteration: int, rng: np.random.Generator) -> None:
        self.train(collectors[0].drain(self.policy, self.trace_decay), len(collectors[0].rollouts))
        is_small = self.policy.describer.task.bank.n_items <= MOST_ITEMS_WITH_TOKENS
        trust = (_TRUST_ON_FEW_ITEMS if is_small else _TRUST_ON_MANY) if self.trust is None else self.trust
        self.policy.trust.fill_(trust * min(self.num_timesteps / _TRUST_STEPS, 1))

    def train(self, experience: Tensors, rollouts: int) -> None:
        """Take the gradient steps that follow one rollout.

        :param experience: the states that the kept rollouts reached, with their targets.
        :param rollouts: how many are kept.
        """
        policy, count = self.policy, len(experience["target"])
        scale = experience["ceiling"].mean().clamp(min=1e-9)
        for _ in range(-(-self.n_epochs * count // (rollouts * self.batch_size))):
            rows = torch.randint(count, (self.batch_size,))
            features, tokens, ceiling, target = (values[rows] for values in experience.values())
            predicted = ceiling * policy.share_of_ceiling(features, tokens.float() @ policy.from_tokens)
            self._descend(((predicted - target) / scale).square().mean())
