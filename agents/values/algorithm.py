"""Fitted value iteration on afterstates, along the agent's own tests."""

from collections import deque
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule

from cat_gym.agents.networks import Tensors
from cat_gym.agents.planner import PlanningAlgorithm
from cat_gym.agents.values.afterstates import FEW_ITEMS, Afterstates
from cat_gym.agents.values.policy import ValuePolicy, task_values
from cat_gym.checks import real_number, whole_number
from cat_gym.episode.rewards import cost_reward, paper_reward
from cat_gym.episode.task import Task, task_of

Step = dict[str, np.ndarray]
_TRUST_ON_FEW_ITEMS, _TRUST_ON_MANY = 1.0, 0.5
_TRUST_STEPS = 20_000  # over which the network takes over from the rule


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
        logging: dict[str, Any] = {"stats_window_size": stats_window_size, "tensorboard_log": tensorboard_log}
        accepted: dict[str, Any] = {"support_multi_env": True, "supported_action_spaces": (spaces.Discrete,)}
        super().__init__(
            policy, env, learning_rate, policy_kwargs, verbose=verbose, device=device, seed=seed, **logging, **accepted
        )
        self.n_steps, self.n_epochs = whole_number(n_steps, "n_steps", 1), whole_number(n_epochs, "n_epochs", 1)
        self.batch_size = whole_number(batch_size, "batch_size", 1)
        self.kept_rollouts = whole_number(kept_rollouts, "kept_rollouts", 1)
        self.trace_decay = real_number(trace_decay, "trace_decay", allow_zero=True, high=1)
        self.trust = None if trust is None else real_number(trust, "trust", allow_zero=True, high=1)
        self.temperature = real_number(temperature, "temperature", allow_zero=True)
        self.exploration_rate = real_number(exploration_rate, "exploration_rate", allow_zero=True, high=1)
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        if self.env is not None:
            self.goal = task_values(task_of(self.env))
            self.bank_arguments = self.goal.pop("bank")
        options = {"task": {**self.goal, "bank": self.bank_arguments}, **self.policy_kwargs}
        policy_class: Any = self.policy_class
        self.policy = policy_class(self.observation_space, self.action_space, self.lr_schedule, **options)
        self.policy.to(self.device)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str = "ValueLookahead",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        assert self.env is not None, "set an env before learning"
        check_task(task_of(self.env))
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        callback.on_training_start(locals(), globals())
        rng = np.random.default_rng(torch.randint(2**62, ()).item())  # type: ignore[arg-type]
        usual_trust = _TRUST_ON_FEW_ITEMS if task_of(self.env).bank.n_items <= FEW_ITEMS else _TRUST_ON_MANY
        rollouts: deque[Tensors] = deque(maxlen=self.kept_rollouts)
        after, iteration = self.policy.describer.afterstates(self._last_obs), 0  # type: ignore[arg-type]
        while self.num_timesteps < total_timesteps and (collected := self._collect(after, callback, rng)):
            after, iteration = collected[1], iteration + 1
            rollouts.append(collected[0])
            self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
            self.train({key: torch.cat([each[key] for each in rollouts]) for key in rollouts[0]}, len(rollouts))
            self.policy.trust.fill_(
                (usual_trust if self.trust is None else self.trust) * min(self.num_timesteps / _TRUST_STEPS, 1)
            )
            if log_interval is not None and iteration % log_interval == 0:
                self.dump_logs()
        callback.on_training_end()
        return self

    def _collect(
        self, after: Afterstates, callback: BaseCallback, rng: np.random.Generator
    ) -> tuple[Tensors, Afterstates] | None:
        """A rollout's afterstates with their targets, and where it ended. None if a callback stopped it."""
        callback.on_rollout_start()
        steps = []
        for _ in range(self.n_steps):
            step, rewards, dones, infos = self._step(after, rng)
            steps.append(step)
            after = self.policy.describer.afterstates(self._last_obs)  # type: ignore[arg-type]
            self.num_timesteps += len(dones)
            self._episode_num += int(dones.sum())
            self._update_info_buffer(infos, dones)
            callback.update_locals({"rewards": rewards, "dones": dones, "infos": infos})
            if not callback.on_step():
                return None
        callback.on_rollout_end()
        scores, costs, _ = self.policy.appraise(after)
        later = costs[np.arange(len(costs)), scores.argmax(axis=1)]
        for step in reversed(steps):
            # Of the real path, only what the network failed to foresee counts: the luck of the answer is left out.
            step["target"] = np.where(step["done"], step["at_end"], later).astype(np.float32)
            later = step["greedy_cost"] + self.trace_decay * (step["target"] - step["foreseen"])
        keys, device = ("features", "tokens", "ceiling", "target"), self.device
        return {key: torch.as_tensor(np.concatenate([s[key] for s in steps]), device=device) for key in keys}, after

    def _step(self, after: Afterstates, rng: np.random.Generator) -> tuple[Step, Any, np.ndarray, list[dict[str, Any]]]:
        assert self.env is not None
        scores, costs, to_come = self.policy.appraise(after)
        people, noise = np.arange(len(scores)), rng.gumbel(size=scores.shape)
        explores = (rng.random(len(scores)) < self.exploration_rate)[:, None] & (after.items >= 0)
        slots = np.where(explores, noise, scores + self.temperature * noise).argmax(axis=1)
        items = after.items[people, slots]
        self._last_obs, rewards, dones, infos = self.env.step(items)  # type: ignore[assignment]
        answers, at_end = self._last_obs["responses"][people, items], np.zeros(len(people))  # type: ignore[index]
        has_goal = bool(self.policy.describer.task.referee.goals)
        for row in np.flatnonzero(dones):
            info = infos[row]
            answers[row] = info["terminal_observation"]["responses"][items[row]]
            at_end[row] = info["cost"] - has_goal * info.get("spent", info["length"])
        reached, tokens = (people, slots, answers.clip(0)), after.tokens.copy()
        np.put_along_axis(tokens, after.new_tokens[people, slots], True, axis=1)
        step = {"features": after.features[reached], "ceiling": after.ceiling[reached], "foreseen": to_come[reached]}
        step |= {"tokens": tokens, "greedy_cost": costs[people, scores.argmax(axis=1)], "done": dones, "at_end": at_end}
        return step, rewards, dones, infos

    def train(self, experience: Tensors, rollouts: int) -> None:
        """Take the gradient steps that follow one rollout.

        :param experience: the states that the kept rollouts reached, with their targets.
        :param rollouts: how many are kept.
        """
        self._update_learning_rate(self.policy.optimizer)
        policy, count = self.policy, len(experience["target"])
        scale = experience["ceiling"].mean().clamp(min=1e-9)
        for _ in range(-(-self.n_epochs * count // (rollouts * self.batch_size))):
            rows = torch.randint(count, (self.batch_size,))
            features, tokens, ceiling, target = (values[rows] for values in experience.values())
            predicted = ceiling * policy.share_of_ceiling(features, tokens.float() @ policy.from_tokens)
            loss = ((predicted - target) / scale).square().mean()
            policy.optimizer.zero_grad()
            loss.backward()
            policy.optimizer.step()
            self._n_updates += 1
            self.logger.record_mean("train/loss", loss.item())
        self.logger.record("train/n_updates", self._n_updates)


def check_task(task: Task) -> None:
    if task.exposure_penalty or task.reward not in (paper_reward, cost_reward):
        raise ValueError(
            "value-lookahead minimises the task's cost, so it cannot take another reward or an exposure penalty; use "
            "dqn or maskable-ppo"
        )
