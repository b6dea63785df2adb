"""Double Q-learning with action masks (the paper's Algorithm 1)."""

from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, RolloutReturn, Schedule
from torch.nn import functional

from cat_gym.agents.dqn.policies import LightPolicy, PaperPolicy
from cat_gym.agents.dqn.replay import NStepReplay, Transitions
from cat_gym.checks import one_of, real_number, whole_number
from cat_gym.choice import as_batch, best_allowed

_LOSSES = {"huber": functional.smooth_l1_loss, "squared": functional.mse_loss}


class MaskedDoubleDQN(OffPolicyAlgorithm):
    """A DQN that reads `action_mask` from the observation in warm-up, exploration, greedy choice and targets.

    :param policy: `"LightPolicy"` or `"PaperPolicy"`.
    :param n_steps: the steps of reward in each target.
    :param double: let the online network choose the next item and the target network value it.
    :param target_update_interval: env steps, summed over envs, between copies to the target network.
    :param target_update_episodes: copy after this many episodes instead.
    :param exploration_steps: env steps over which ε falls. It follows the step counter, so resuming never raises it.
    :param loss: `"squared"` or `"huber"`. Huber's loss tracks the median of these skewed returns, and does worse.

    The other arguments are those of SB3's DQN.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "LightPolicy": LightPolicy,
        "MultiInputPolicy": LightPolicy,
        "PaperPolicy": PaperPolicy,
    }
    policy: LightPolicy
    replay_buffer: Any

    def __init__(
        self,
        policy: str | type[LightPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = 1e-3,
        buffer_size: int = 100_000,
        learning_starts: int = 1_000,
        batch_size: int = 128,
        gamma: float = 0.95,
        train_freq: int | tuple[int, str] = 1,
        gradient_steps: int = 1,
        n_steps: int = 3,
        double: bool = True,
        target_update_interval: int = 6_400,
        target_update_episodes: int | None = None,
        exploration_initial_eps: float = 1.0,
        exploration_final_eps: float = 0.03,
        exploration_steps: int = 60_000,
        loss: str = "squared",
        max_grad_norm: float = 10.0,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(
            policy,
            env,  # type: ignore[arg-type]
            learning_rate,
            whole_number(buffer_size, "buffer_size", 1),
            whole_number(learning_starts, "learning_starts", 0),
            whole_number(batch_size, "batch_size", 1),
            gamma=real_number(gamma, "gamma", allow_zero=True, high=1),
            train_freq=train_freq,
            gradient_steps=gradient_steps,
            n_steps=whole_number(n_steps, "n_steps", 1),
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
            sde_support=False,
            supported_action_spaces=(spaces.Discrete,),
        )
        self.double, self.loss, self.max_grad_norm = double, one_of(loss, "loss", _LOSSES), max_grad_norm
        self.target_update_interval, self.target_update_episodes = target_update_interval, target_update_episodes
        self.exploration_initial_eps, self.exploration_final_eps = exploration_initial_eps, exploration_final_eps
        self.exploration_steps = whole_number(exploration_steps, "exploration_steps", 1)
        self._target_copies = 0
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self._rng = np.random.default_rng(self.seed)
        policy_class: Any = self.policy_class
        self.policy = policy_class(self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs)
        self.policy = self.policy.to(self.device)
        space: Any = self.observation_space
        keys = self.policy.q_net.keys
        self.replay_buffer = NStepReplay(self.buffer_size, space, keys, self.n_envs, self.n_steps, self.gamma)
        self._convert_train_freq()

    @property
    def exploration_rate(self) -> float:
        done = min(self.num_timesteps / self.exploration_steps, 1)
        return self.exploration_initial_eps + done * (self.exploration_final_eps - self.exploration_initial_eps)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """The best allowed item; unless `deterministic`, each env takes a random allowed one with probability ε."""
        batch, batched = as_batch(observation, action_masks)
        actions = self._epsilon_greedy(batch, 0.0 if deterministic else self.exploration_rate)
        return actions if batched else actions[0], state

    def _epsilon_greedy(self, batch: Any, epsilon: float) -> np.ndarray:
        mask = batch["action_mask"]
        if epsilon == 0:
            return best_allowed(self.policy.scores(batch), mask)
        explores = self._rng.random(len(mask)) < epsilon
        scores = np.zeros(mask.shape) if explores.all() else self.policy.scores(batch)
        scores[explores] = self._rng.random((explores.sum(), mask.shape[1]))
        return best_allowed(scores, mask)

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> tuple[Any, Any]:
        epsilon = 1.0 if self.num_timesteps < learning_starts else self.exploration_rate
        actions = self._epsilon_greedy(self._last_obs, epsilon)
        return actions, actions

    def _setup_learn(
        self, total_timesteps: int, callback: Any = None, reset_num_timesteps: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        if reset_num_timesteps or self._last_obs is None:
            self.replay_buffer.interrupt()
        return super()._setup_learn(total_timesteps, callback, reset_num_timesteps, *args, **kwargs)

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        rollout = super().collect_rollouts(*args, **kwargs)
        if not rollout.continue_training:
            self._last_obs = None  # SB3 dropped the last step, so this observation and its mask are stale
        return rollout

    def _store_transition(
        self, replay_buffer: Any, buffer_action: Any, new_obs: Any, reward: Any, dones: Any, infos: Any
    ) -> None:
        replay_buffer.add(self._last_obs, new_obs, buffer_action, reward, dones, infos)
        self._last_obs = new_obs

    def _on_step(self) -> None:
        if self.target_update_episodes is None:
            due = self.num_timesteps // self.target_update_interval
        else:
            due = self._episode_num // self.target_update_episodes
        if due != self._target_copies:
            self._target_copies = due
            self.policy.q_net_target.load_state_dict(self.policy.q_net.state_dict())
        self.logger.record("rollout/exploration_rate", self.exploration_rate)

    @torch.no_grad()
    def targets(self, batch: Transitions) -> torch.Tensor:
        """r + γ Q_target(s′, argmax over allowed items of Q(s′, ·)). Nothing is bootstrapped after termination."""
        following = batch.next_observations
        chooser = self.policy.q_net if self.double else self.policy.q_net_target
        # The mask picks the item but never enters its value, so a fully masked last state gives no NaN.
        items = chooser(following).masked_fill(following["action_mask"] == 0, -torch.inf).argmax(dim=1)
        return batch.returns + batch.discounts * self.policy.q_net_target(following, items)[:, 0]

    def train(self, gradient_steps: int, batch_size: int = 128) -> None:
        if self.replay_buffer.size() < min(self.learning_starts, (self.replay_buffer.slots - 1) * self.n_envs):
            return  # a resumed run refills its buffer first
        self._update_learning_rate(self.policy.optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size, self._rng, self.device)
            values = self.policy.q_net(batch.observations, batch.actions)[:, 0]
            loss = _LOSSES[self.loss](values, self.targets(batch))
            self.policy.optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.policy.q_net.parameters(), self.max_grad_norm, foreach=True)
            self.policy.optimizer.step()
            self.logger.record_mean("train/loss", loss.item())
            self.logger.record_mean("train/q_mean", values.mean().item())
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_rng"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []
