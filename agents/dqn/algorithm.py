"""Double Q-learning with action masks (the paper's Algorithm 1)."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_pkl
from stable_baselines3.common.type_aliases import GymEnv, RolloutReturn, Schedule
from torch.nn import functional

from cat_gym.agent_interface import as_batch, best_allowed
from cat_gym.agents.dqn.experience import EncodedExperience, ShortlistExperience, WholeExperience
from cat_gym.agents.dqn.networks import ShortlistQNetwork
from cat_gym.agents.dqn.policies import AttentionPolicy, DeepSetsPolicy, LightPolicy, PaperPolicy, ShortlistPolicy
from cat_gym.agents.dqn.replay import NStepReplay, Transitions, normalized_keys
from cat_gym.agents.dqn.shortlist_features import TINY_BANK_ITEMS
from cat_gym.agents.networks import uncompiled
from cat_gym.agents.planner import check_one_posterior
from cat_gym.agents.settings_check import NamingUnusedObjects, follow_changed_settings, note_set_up
from cat_gym.checks import listed, one_of, real_number, whole_number
from cat_gym.episode.task import Task, task_of
from cat_gym.wrappers import is_paid_in_full
from cat_gym.wrapping import layers_of
from cat_gym.wrapping.vec_env import apply_masks

_LOSSES = {"huber": functional.smooth_l1_loss, "squared": functional.mse_loss}
_MOST_SHRINKAGE = 4.0
_SURPRISE_WEIGHT = 20.0  # of the log loss of predicted answers, beside squared errors in steps
# What an argument left at None becomes: with the shortlist network, and with any other.
_SHORTLIST_DEFAULTS = {
    **{"batch_size": 512, "train_freq": 4, "gamma": 0.97, "n_steps": 1, "buffer_size": 300_000},
    **{"target_update_interval": 1_024, "exploration_final_eps": 0.4, "exploration_steps": 10_000},
}
_WHOLE_BANK_DEFAULTS = {
    **{"batch_size": 128, "train_freq": 1, "gamma": 0.95, "n_steps": 3, "buffer_size": 100_000},
    **{"target_update_interval": 6_400, "exploration_final_eps": 0.03, "exploration_steps": 60_000},
}
_PRIOR_STEPS, _WEAK_PRIOR_STEPS = 600_000, 10_000


class MaskedDoubleDQN(NamingUnusedObjects, OffPolicyAlgorithm):
    """A DQN that reads `action_mask` from the observation in warm-up, exploration, greedy choice and targets.

    Arguments that are left at None take the values that suit the network.

    :param policy: `"DeepSetsPolicy"`, `"ShortlistPolicy"`, `"LightPolicy"`, `"PaperPolicy"` or `"AttentionPolicy"`.
    :param env: a cat-gym env with the dict observation.
    :param learning_rate: the optimiser's, or a schedule.
    :param buffer_size: the steps that the replay buffer holds.
    :param learning_starts: env steps before the first update.
    :param batch_size: of a gradient step.
    :param gamma: the discount.
    :param train_freq: steps of the vector env between updates, or a count and its unit as in SB3.
    :param gradient_steps: for each update.
    :param n_steps: the steps of reward in each target.
    :param double: let the online network choose the next item and the target network value it.
    :param target_update_interval: env steps, summed over envs, between copies to the target network.
    :param target_update_episodes: copy after this many episodes instead.
    :param exploration_initial_eps: ε at the start.
    :param exploration_final_eps: ε after `exploration_steps`.
    :param exploration_steps: env steps over which ε falls. It follows the step counter, so resuming never raises it.
    :param loss: `"squared"` or `"huber"`. Huber's loss tracks the median of these skewed returns, and does worse.
    :param max_grad_norm: the norm at which gradients are clipped.
    :param stats_window_size: how many of the latest tests the logs average.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param policy_kwargs: arguments of the policy.
    :param verbose: 1 prints the logs.
    :param seed: for the env, the first weights and exploration.
    :param device: where the networks run.
    :param control_variate: with the shortlist network, take the luck of each answer out of the errors. That is unbiased
        only if examinees come from the prior, so by default it is on just then.
    :param prior_steps: with the shortlist network, shrink the advantages towards a multiple of `target-variance`'s
        score, as if this many env steps had shown them to be so. 0 shrinks nothing. By default 600,000, and 10,000
        where the rule is a poor guide: with costs, passages, cuts or at most 16 items.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "AttentionPolicy": AttentionPolicy,
        "DeepSetsPolicy": DeepSetsPolicy,
        "LightPolicy": LightPolicy,
        "MultiInputPolicy": LightPolicy,
        "PaperPolicy": PaperPolicy,
        "ShortlistPolicy": ShortlistPolicy,
    }
    policy: LightPolicy
    replay_buffer: Any
    target_update_interval: int
    exploration_final_eps: float
    exploration_steps: int

    def __init__(
        self,
        policy: str | type[LightPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = 1e-3,
        buffer_size: int | None = None,
        learning_starts: int = 1_000,
        batch_size: int | None = None,
        gamma: float | None = None,
        train_freq: int | tuple[int, str] | None = None,
        gradient_steps: int = 1,
        n_steps: int | None = None,
        double: bool = True,
        target_update_interval: int | None = None,
        target_update_episodes: int | None = None,
        exploration_initial_eps: float = 1.0,
        exploration_final_eps: float | None = None,
        exploration_steps: int | None = None,
        loss: str = "squared",
        max_grad_norm: float = 10.0,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
        *,
        control_variate: bool | None = None,
        prior_steps: int | None = None,
    ) -> None:
        super().__init__(
            policy,
            env,  # type: ignore[arg-type]
            learning_rate,
            learning_starts=whole_number(learning_starts, "learning_starts", 0),
            gradient_steps=gradient_steps,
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
        self.target_update_episodes, self.exploration_initial_eps = target_update_episodes, exploration_initial_eps
        vars(self).update(buffer_size=buffer_size, exploration_steps=exploration_steps)
        vars(self).update(batch_size=batch_size, gamma=gamma, train_freq=train_freq, n_steps=n_steps)
        vars(self).update(target_update_interval=target_update_interval, exploration_final_eps=exploration_final_eps)
        self.control_variate = control_variate
        self.prior_steps = None if prior_steps is None else whole_number(prior_steps, "prior_steps", 0)
        self._target_copies = 0
        if _init_setup_model:
            self._setup_model()

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self._rng = np.random.default_rng()
        self.set_random_seed(self.seed)
        policy_class: Any = self.policy_class
        options = self.policy_kwargs
        if issubclass(policy_class, ShortlistPolicy) and normalized_keys(self._vec_normalize_env):
            options = {"inputs": None, **options}  # the shortlist needs the moments as they are
        self.policy = policy_class(self.observation_space, self.action_space, self.lr_schedule, **options)
        self.policy = self.policy.to(self.device)
        self._defaulted = [name for name in _WHOLE_BANK_DEFAULTS if getattr(self, name) is None]
        self._suit_network()
        self._suit_env()

    def set_random_seed(self, seed: int | None = None) -> None:
        super().set_random_seed(seed)
        if seed is not None:
            self._rng = np.random.default_rng(seed)

    @property
    def q_net(self) -> Any:
        """The policy's online network, as in SB3's `DQN`. It may be replaced by its `torch.compile`."""
        return self.policy.q_net

    @q_net.setter
    def q_net(self, network: Any) -> None:
        self.policy.q_net = network

    @property
    def _shortlists(self) -> bool:
        return isinstance(uncompiled(self.policy.q_net), ShortlistQNetwork)

    def get_parameters(self) -> dict[str, dict]:
        parameters = super().get_parameters()
        parameters["policy"] = {name.replace("_orig_mod.", ""): value for name, value in parameters["policy"].items()}
        return parameters

    def _suit_network(self) -> None:
        """Settle what depends on the network, which loading weights can replace."""
        defaults = _SHORTLIST_DEFAULTS if self._shortlists else _WHOLE_BANK_DEFAULTS
        vars(self).update({name: defaults[name] for name in self._defaulted})
        for name in ("batch_size", "buffer_size", "exploration_steps", "n_steps", "target_update_interval"):
            whole_number(getattr(self, name), name, 1)
        real_number(self.gamma, "gamma", allow_zero=True, high=1)
        if (self.control_variate or self.prior_steps) and not self._shortlists:
            raise ValueError("control_variate and prior_steps need the shortlist network, and so the whole observation")
        usual = EncodedExperience if hasattr(self.policy.q_net, "encode") else WholeExperience
        self._experience = (ShortlistExperience if self._shortlists else usual)(self.policy)
        space = self._experience.space()
        self.replay_buffer = NStepReplay(self.buffer_size, space, list(space), self.n_envs, self.n_steps, self.gamma)
        self._convert_train_freq()
        note_set_up(self)

    def _suit_env(self) -> None:
        follow_changed_settings(self)
        if self._shortlists != isinstance(self._experience, ShortlistExperience):
            self._suit_network()
        encodes = isinstance(self._experience, EncodedExperience)
        raw = self.policy.q_net.keys if encodes else ("action_mask", "gain", "history")
        if spoiled := normalized_keys(self._vec_normalize_env) & set(raw) & set(self.policy.q_net.keys):
            raise ValueError(f"this network needs {listed(sorted(spoiled))} unchanged: leave them out of norm_obs_keys")
        self._task, self._wrappers_mask = task, _ = _task_and_masking(self.env)
        if task is not None and self._shortlists:
            check_one_posterior(task, "ShortlistPolicy")
            for network in (self.policy.q_net, self.policy.q_net_target):
                network.describer.aim(task)
        suits = task is not None and task.population.is_prior
        self._usual_prior_steps = _PRIOR_STEPS if task is None or _suits_the_rule(task) else _WEAK_PRIOR_STEPS
        self._removes_luck = suits if self.control_variate is None else self.control_variate

    @property
    def exploration_rate(self) -> float:
        """ε at the present step."""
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
        if deterministic:
            actions = best_allowed(self.policy.scores(batch), batch["action_mask"])
        else:
            actions = WholeExperience(self.policy).choose(batch, self.exploration_rate, self._rng)
        return actions if batched else actions[0], state

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> tuple[Any, Any]:
        epsilon = 1.0 if self.num_timesteps < learning_starts else self.exploration_rate
        actions = self._experience.choose(self._last_obs, epsilon, self._rng)  # type: ignore[arg-type]
        return actions, actions

    def _setup_learn(
        self, total_timesteps: int, callback: Any = None, reset_num_timesteps: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        self._suit_env()
        if reset_num_timesteps or self._last_obs is None:
            self.replay_buffer.interrupt()
        self._convert_train_freq()
        started = super()._setup_learn(total_timesteps, callback, reset_num_timesteps, *args, **kwargs)
        self._apply_wrappers_masks(self._last_obs, self._last_original_obs)
        return started

    def _apply_wrappers_masks(self, *observations: Any) -> None:
        for each in observations if self._wrappers_mask and self.env is not None else ():
            apply_masks(each, self.observation_space, self.env.env_method("action_masks"))  # type: ignore[union-attr]

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> RolloutReturn:
        rollout = super().collect_rollouts(*args, **kwargs)
        if not rollout.continue_training:
            self._last_obs = None  # SB3 dropped the last step, so this observation and its mask are stale
        return rollout

    def _store_transition(
        self, replay_buffer: Any, buffer_action: Any, new_obs: Any, reward: Any, dones: Any, infos: Any
    ) -> None:
        before, after = self._last_obs, new_obs
        if (env := self._vec_normalize_env) is not None:  # its statistics move, so samples are normalised when drawn
            reward = env.get_original_reward()
            if normalized_keys(env):
                before, after, last = self._last_original_obs, env.get_original_obs(), "terminal_observation"
                infos = [{**info, last: env.unnormalize_obs(info[last])} if last in info else info for info in infos]
        self._apply_wrappers_masks(new_obs, after)
        for info in infos:
            if self._task is not None and info.get("TimeLimit.truncated") and is_paid_in_full(self._task, info):
                info["TimeLimit.truncated"] = False
        self._last_obs, self._last_original_obs = new_obs, after
        before, after, actions, infos = self._experience.stored(before, after, buffer_action, infos)
        replay_buffer.add(before, after, actions, reward, dones, infos)

    def load_replay_buffer(self, path: str | Path | io.BufferedIOBase, truncate_last_traj: bool = True) -> None:
        """Take the buffer that `save_replay_buffer` wrote. It is a pickle, so load only your own.

        :param path: the file.
        :param truncate_last_traj: treat the tests that were under way as cut short. Pass False only if the envs
            go on from where the buffer ends.
        """
        self._suit_env()
        loaded, wanted = load_from_pkl(path, self.verbose), self.replay_buffer.layout()
        if not isinstance(loaded, NStepReplay):
            raise ValueError(f"{path} holds a {type(loaded).__name__}, not the replay buffer of a MaskedDoubleDQN")
        if loaded.layout() != wanted:
            raise ValueError(f"the buffer in {path} holds {loaded.layout()}, but this model needs {wanted}")
        if truncate_last_traj:
            loaded.interrupt()
        self.replay_buffer = loaded

    def _on_step(self) -> None:
        if self.target_update_episodes is None:
            due = self.num_timesteps // self.target_update_interval
        else:
            due = self._episode_num // self.target_update_episodes
        if due != self._target_copies:
            self._target_copies = due
            uncompiled(self.policy.q_net_target).load_state_dict(uncompiled(self.policy.q_net).state_dict())
        self.logger.record("rollout/exploration_rate", self.exploration_rate)

    @torch.no_grad()
    def targets(self, batch: Transitions) -> torch.Tensor:
        """r + γ Q_target(s′, argmax over allowed items of Q(s′, ·)). Nothing is bootstrapped after termination.

        :param batch: transitions from the replay buffer.
        """
        following = batch.next_observations
        chooser = self.policy.q_net if self.double else self.policy.q_net_target
        # The mask picks the item but never enters its value, so a fully masked last state gives no NaN.
        items = chooser(following).masked_fill(following["action_mask"] == 0, -torch.inf).argmax(dim=1)
        return batch.returns + batch.discounts * self.policy.q_net_target(following, items)[:, 0]

    def train(self, gradient_steps: int, batch_size: int = 128) -> None:
        if self.replay_buffer.size() < min(self.learning_starts, (self.replay_buffer.slots - 1) * self.n_envs):
            return  # a resumed run refills its buffer first
        self._update_learning_rate(self.policy.optimizer)
        self.replay_buffer.n_steps, self.replay_buffer.gamma = self.n_steps, self.gamma  # which a user may have set
        parameters = [each for group in self.policy.optimizer.param_groups for each in group["params"]]
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size, self._rng, self.device, self._vec_normalize_env)
            values, loss = self._values_and_loss(batch)
            self.policy.optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(parameters, self.max_grad_norm, foreach=True)
            self.policy.optimizer.step()
            self.logger.record_mean("train/loss", loss.item())
            self.logger.record_mean("train/q_mean", values.mean().item())
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates)

    def _values_and_loss(self, batch: Transitions) -> tuple[torch.Tensor, torch.Tensor]:
        if hasattr(self.policy.q_net, "values_and_surprise"):
            # After a test's end, the next observation is another person's.
            answers = batch.next_observations["responses"].gather(1, batch.actions[:, None])[:, 0] * (
                batch.discounts > 0
            )
            values, surprise = self.policy.q_net.values_and_surprise(batch.observations, batch.actions, answers)
            self.logger.record_mean("train/answer_loss", surprise.item())
            return values, _LOSSES[self.loss](values, self.targets(batch)) + _SURPRISE_WEIGHT * surprise
        if not self._shortlists:
            values = self.policy.q_net(batch.observations, batch.actions)[:, 0]
            return values, _LOSSES[self.loss](values, self.targets(batch))
        fit = self.policy.q_net.fitted(batch.observations, batch.actions)
        error = _LOSSES[self.loss](fit.values + fit.luck if self._removes_luck else fit.values, self.targets(batch))
        prior = self._usual_prior_steps if self.prior_steps is None else self.prior_steps
        return fit.values, error + min(prior / max(self.num_timesteps, 1), _MOST_SHRINKAGE) * fit.departure.mean()

    def _update_learning_rate(self, optimizers: Any) -> None:
        super()._update_learning_rate(optimizers)
        for group in self.policy.optimizer.param_groups:
            group["lr"] *= group.get("rate_factor", 1)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_rng", "_experience", "_task", "_wrappers_mask", "_set_up_with"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []


def _task_and_masking(env: Any) -> tuple[Task | None, bool]:
    """The env's task, if it has one, and whether a wrapper masks its items."""
    task, masks = None, False
    with suppress(AttributeError, ValueError):
        task = task_of(env)
        masks = hasattr(env.unwrapped, "remotes") or layers_of(env).masks_items()  # other processes cannot be asked
    return task, masks


def _suits_the_rule(task: Task) -> bool:
    return not (task.referee.needs_spent or task.referee.classification or task.bank.n_items <= TINY_BANK_ITEMS)
