"""Proximal policy optimisation over the candidates of `LookaheadPolicy`."""

from typing import Any, ClassVar

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agents.lookahead.balance import USUAL_PENALTY, ErrorBalance
from cat_gym.agents.lookahead.policy import LookaheadPolicy
from cat_gym.agents.lookahead.rollout import CandidateCollector
from cat_gym.agents.lookahead.tasks import play_rule, random_task
from cat_gym.agents.networks import Tensors
from cat_gym.agents.planner import PlanningAlgorithm, check_one_posterior
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.checks import real_number, whole_number
from cat_gym.episode.parts import Stop
from cat_gym.episode.rewards import cost_reward, paper_reward
from cat_gym.episode.stops import BUILT_IN_STOPS, Precision
from cat_gym.episode.task import Task, task_of

_ROLLOUTS_PER_BANK = 10


def check_task(task: Task) -> None:
    check_one_posterior(task, "lookahead")
    others = [f"the stop {stop}" for stop in task.stops if type(stop) in BUILT_IN_STOPS and type(stop) is not Precision]
    others += [name for name, part in task.own_parts.items() if isinstance(part, Stop)]
    settings = {
        "item costs": (task.referee.prices.items != 1).any(),
        "passages": task.passages,
        "a cohort": task.cohort,
        "an exposure penalty": task.exposure_penalty,
        "another reward": task.reward not in (paper_reward, cost_reward),
    }
    if refused := others + [name for name, is_set in settings.items() if is_set]:
        raise ValueError(
            f"the lookahead algorithm minimises test length to a precision, so it cannot take {' or '.join(refused)}; "
            "use dqn or maskable-ppo"
        )


class LookaheadPPO(PlanningAlgorithm):
    """Learns a correction to `target-variance` that shortens tests. It takes no other reward.

    :param policy: `"LookaheadPolicy"`.
    :param env: a cat-gym env with a precision stop, and no wrappers that change it.
    :param learning_rate: the optimiser's, or a schedule.
    :param n_steps: steps in each env between updates.
    :param batch_size: of a gradient step.
    :param n_epochs: passes over each rollout.
    :param gae_lambda: how far returns follow the real path rather than the critic.
    :param clip_range: PPO's bound on the change in an action's probability.
    :param ent_coef: the entropy bonus, which falls with the learning rate.
    :param stop_penalty: the cost of the mean target variance at the stop, in typical test lengths for each `threshold`
        of it. At 0, tests are shortest, but they end closer to the threshold, and so with more error. By default it is
        tuned during training, until that variance equals `target-variance`'s.
    :param generated_banks: train on this many random banks at a time, each with as many envs as `env` has and replaced
        in turn. `env` then only sets the bank that `predict` serves.
    :param stats_window_size: how many of the latest tests the logs average.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param policy_kwargs: arguments of the policy.
    :param verbose: 1 prints the logs.
    :param seed: for the env, the first weights and exploration.
    :param device: where the networks run.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "LookaheadPolicy": LookaheadPolicy,
        "MultiInputPolicy": LookaheadPolicy,
    }
    policy: LookaheadPolicy
    _check_task = check_task

    def __init__(
        self,
        policy: str | type[LookaheadPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = 1.5e-3,
        n_steps: int = 16,
        batch_size: int = 1024,
        n_epochs: int = 2,
        gae_lambda: float = 0.8,
        clip_range: float = 0.2,
        ent_coef: float = 0.04,
        stop_penalty: float | None = None,
        generated_banks: int = 0,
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
        self.batch_size = whole_number(batch_size, "batch_size", 2)
        self.gae_lambda = real_number(gae_lambda, "gae_lambda", allow_zero=True, high=1)
        self.clip_range, self.ent_coef = real_number(clip_range, "clip_range"), ent_coef
        self.stop_penalty = None if stop_penalty is None else real_number(stop_penalty, "stop_penalty", allow_zero=True)
        self.generated_banks = whole_number(generated_banks, "generated_banks", 0)
        self.peak_learning_rate = 1e-12
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self, **defaults: Any) -> None:
        super()._setup_model(general=self.generated_banks > 0, **defaults)

    @property
    def nominal_penalty(self) -> float:
        """`stop_penalty`, or where its tuning starts."""
        return USUAL_PENALTY if self.stop_penalty is None else self.stop_penalty

    def _collectors(self, env: VecEnv, rng: np.random.Generator) -> list[CandidateCollector]:
        if self.generated_banks:
            return [self._generated_collector(rng) for _ in range(self.generated_banks)]
        collector = self._collector(env, self._last_obs, 256)
        if self.stop_penalty is None and (memory := self.policy.memory) is not None:
            collector.balance = ErrorBalance(collector.task, memory.stop_penalty, rng)
            collector.stop_penalty = memory.stop_penalty.item()
        return [collector]

    def _generated_collector(self, rng: np.random.Generator) -> CandidateCollector:
        env = CATVecEnv(self.n_envs, task=random_task(rng))
        env.seed(int(rng.integers(2**31)))
        return self._collector(env, env.reset(), 16)

    def _collector(self, env: VecEnv, observation: Any, trial_examinees: int) -> CandidateCollector:
        typical_length = float(play_rule(task_of(env), trial_examinees).steps.mean())
        return CandidateCollector(env, observation, typical_length, self.nominal_penalty)

    def _learn_from(self, collectors: list[CandidateCollector], iteration: int, rng: np.random.Generator) -> None:
        self.logger.record("train/stop_penalty", collectors[0].stop_penalty)
        parts = [collector.drain(self.gae_lambda) for collector in collectors]
        self.train({key: torch.cat([part[key] for part in parts]) for key in parts[0]})
        for place in range(iteration % _ROLLOUTS_PER_BANK, self.generated_banks, _ROLLOUTS_PER_BANK):
            collectors[place] = self._generated_collector(rng)

    def train(self, experience: Tensors) -> None:
        """Take the gradient steps for one rollout.

        :param experience: its inputs, choices and returns.
        """
        self.peak_learning_rate = max(self.peak_learning_rate, self.policy.optimizer.param_groups[0]["lr"])
        # Noise grows with the items left, so each state's advantage is taken relative to them.
        experience["scale"] = (experience["value"].clamp(min=0) + 3).sqrt()
        advantage = (experience["value"] - experience["return"]) / experience["scale"]
        experience["advantage"] = (advantage - advantage.mean()) / (advantage.std(correction=0) + 1e-6)
        for _ in range(self.n_epochs):
            for rows in torch.randperm(len(advantage)).split(self.batch_size):
                self._descend(self._loss({key: value[rows] for key, value in experience.items()}))
        self.logger.record("train/advantage_sd", advantage.std(correction=0).item())

    def _loss(self, batch: Tensors) -> torch.Tensor:
        log_chances = self.policy.logits(batch).log_softmax(dim=1)
        ratio = (log_chances.gather(1, batch["slot"])[:, 0] - batch["log_chance"]).exp()
        clipped = ratio.clamp(1 - self.clip_range, 1 + self.clip_range)
        policy_loss = -torch.minimum(ratio * batch["advantage"], clipped * batch["advantage"]).mean()
        entropy = -(log_chances.exp() * log_chances).sum(dim=1).mean()
        value_loss = ((self.policy.cost_to_come(batch) - batch["return"]) / batch["scale"]).square().mean()
        cooling = self.policy.optimizer.param_groups[0]["lr"] / self.peak_learning_rate
        self.logger.record_mean("train/value_loss", value_loss.item())
        self.logger.record_mean("train/entropy", entropy.item())
        return policy_loss - cooling * self.ent_coef * entropy + value_loss
