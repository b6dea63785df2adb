"""What the learners that look ahead share: a policy that holds its task and ranks a few candidates, and their loop."""

import copy
import time
import warnings
from abc import abstractmethod
from collections.abc import Callable, Collection
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback, Schedule
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agent_interface import require_keys, spread_over_bank
from cat_gym.agents.greedy import ScoringPolicy
from cat_gym.agents.settings_check import (
    NamingUnusedObjects,
    follow_changed_settings,
    note_set_up,
    refuse_unread_settings,
)
from cat_gym.agents.training.envs import users_env
from cat_gym.bank import ItemBank
from cat_gym.checks import listed, whole_number
from cat_gym.envs.tasks import registered_task
from cat_gym.episode.batch import Observation
from cat_gym.episode.description import stored_arguments, without_people
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.rewards import cost_reward, paper_reward
from cat_gym.episode.task import Task, task_of
from cat_gym.wrapping import Layers, layers_of

_UNREAD = {"history", "psi"}
Stepped = tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]  # actions, rewards, dones and infos


def _task_values(task: Task) -> dict[str, Any]:
    """A task as plain values: `save` pickles them, and any release must read them. A user's parts are only named."""
    if isinstance(task, TaskFamily):
        registered = {"id": task.id} if task.id else {"parts": [f"the family {task.describe()['family']['name']}"]}
        return registered | {"bank": {}}
    description = without_people(task.without_answers().describe())
    parts = {"parts": list(description["parts"])} if "parts" in description else {}
    return {**stored_arguments(description), **parts, "reward": None, "bank": task.bank.arguments()}


def _check_parts(values: dict[str, Any], given: Collection[str] = ()) -> None:
    if missing := [name for name in values.get("parts", ()) if name not in given]:
        raise ValueError(f"the agent was trained with {listed(missing)}: load it with an env that has the same")


def as_task(task: Task | dict[str, Any]) -> Task:
    if isinstance(task, Task):
        return task
    _check_parts(task)
    if "id" in task:
        return registered_task(task["id"])
    return Task(**{**task, "bank": ItemBank(**task["bank"])})


def check_one_posterior(task: Task, algorithm: str) -> None:
    """For the learners that read the posterior of one bank."""
    if isinstance(task, TaskFamily):
        raise ValueError(f"{algorithm} learns on one bank, but this task draws many; use planner or maskable-ppo")
    if task.observation == "answers":
        raise ValueError(f"{algorithm} needs the posterior, which this task hides; use attention-dqn or maskable-ppo")


def check_minimises_cost(task: Task, algorithm: str) -> None:
    if task.exposure_penalty or task.reward not in (paper_reward, cost_reward):
        raise ValueError(
            f"{algorithm} minimises the task's cost, so it cannot take another reward or an exposure penalty; use "
            "maskable-ppo"
        )


class PlanningPolicy(ScoringPolicy):
    """Scores a few candidates, from what its `describer` works out about their answers."""

    describer: Any
    reads_rules = True

    @property
    def made_for(self) -> Task:  # type: ignore[override]
        """The task that it serves."""
        return self.describer.task

    @abstractmethod
    def _serve(self, task: Task) -> None:
        """Make the `describer`."""

    @abstractmethod
    def _network_arguments(self) -> dict[str, Any]:
        """The constructor's, after `task`."""

    @abstractmethod
    def _candidate_scores(self, observation: Observation) -> tuple[np.ndarray, np.ndarray]:
        """The items and their scores, each (people, candidates)."""

    def _make_optimizer(self, lr_schedule: Schedule) -> None:
        self.optimizer = torch.optim.Adam(self.parameters(), lr=lr_schedule(1), betas=(0.9, 0.99), fused=True)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces_ = {"observation_space": self.observation_space, "action_space": self.action_space}
        values = _task_values(task := self.describer.task)
        # A policy is loaded without an env, so a user's parts must go into its pickle.
        own = {"task": task.without_answers() if "parts" in values else values, **self._network_arguments()}
        return {**spaces_, "lr_schedule": self._dummy_schedule, **own}

    def for_task(self, task: Task) -> Self:
        """The same weights serving another task. Only a general policy can change banks.

        :param task: the task to serve.
        """
        twin = copy.copy(self)
        twin._serve(task)
        return twin

    @torch.no_grad()
    def scores(self, observation: Observation) -> np.ndarray:
        """Those of the candidates, and −∞ for the other items.

        :param observation: the env's dict observation, with a batch axis.
        """
        items, scores = self._candidate_scores(observation)
        return spread_over_bank(items, scores, np.full(observation["action_mask"].shape, -np.inf))


class PlanningAlgorithm(NamingUnusedObjects, BaseAlgorithm):
    """Takes turns to collect `n_steps` from each of its collectors, and to learn from them."""

    _check_task: ClassVar[Callable[[Task], None]]
    _needs_whole_tests: ClassVar[bool] = False
    policy: PlanningPolicy

    def __init__(self, policy: Any, env: Any, learning_rate: Any, n_steps: int, n_epochs: int, **options: Any) -> None:
        options |= {"support_multi_env": True, "supported_action_spaces": (spaces.Discrete,)}
        super().__init__(policy, env, learning_rate, **options)
        self.goal: dict[str, Any] = {}
        self.n_steps, self.n_epochs = whole_number(n_steps, "n_steps", 1), whole_number(n_epochs, "n_epochs", 1)

    @abstractmethod
    def _collectors(self, env: VecEnv, rng: np.random.Generator) -> list[Any]:
        """Those that `learn` starts with. Each has an `env`, its last `observation`, and `step(policy)`."""

    @abstractmethod
    def _learn_from(self, collectors: list[Any], iteration: int, rng: np.random.Generator) -> None:
        """Train on what they have collected. The list may be changed."""

    def _setup_model(self, **defaults: Any) -> None:
        refuse_unread_settings(self)
        note_set_up(self)
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        if self.env is not None:
            given = task_of(self.env)
            _check_parts(self.goal, [*given.own_parts, *_task_values(given).get("parts", ())])
        task = {**self.goal, "bank": self.bank_arguments} if self.env is None else self._take_task(self.env)
        options = {"task": task, **defaults, **self.policy_kwargs}
        policy_class: Any = self.policy_class
        self.policy = policy_class(self.observation_space, self.action_space, self.lr_schedule, **options)
        self.policy.to(self.device)

    def _take_task(self, env: VecEnv) -> Task:
        """The env's task as the policy needs it. Its values are kept for `save`."""
        task = task_of(env).replace(responses=None, people=None, reward=None)
        self.goal = _task_values(task)
        self.bank_arguments: dict[str, Any] = self.goal.pop("bank")
        return task

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        super().set_env(env, force_reset)
        assert self.env is not None
        self.policy._serve(self._take_task(self.env))

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        assert self.env is not None, "set an env before learning"
        follow_changed_settings(self)
        type(self)._check_task(task_of(self.env))
        require_keys(
            self.observation_space, task_of(self.env).observation_space().keys() - _UNREAD, type(self).__name__
        )
        if not hasattr(self.env.unwrapped, "remotes"):
            self._check_wrappers(layers_of(users_env(self.env)))
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name or type(self).__name__, progress_bar
        )
        callback.on_training_start(locals(), globals())
        rng = np.random.default_rng(torch.randint(2**62, ()).item())  # type: ignore[arg-type]
        collectors, iteration = self._collectors(self.env, rng), 0
        while self.num_timesteps < total_timesteps and self._collect(collectors, callback):
            iteration += 1
            self._update_current_progress_remaining(self.num_timesteps, total_timesteps)
            self._update_learning_rate(self.policy.optimizer)
            self._learn_from(collectors, iteration, rng)
            self.logger.record("train/n_updates", self._n_updates)
            if log_interval is not None and iteration % log_interval == 0:
                self.dump_logs()
        callback.on_training_end()
        return self

    def _check_wrappers(self, layers: Layers) -> None:
        name = type(self).__name__
        if masks := listed(layers.giving_masks()):
            raise ValueError(f"{name} cannot plan under the mask of {masks}; write a cat_gym.Constraint")
        normalisers = [key.partition(".")[0] for key in layers.running_moments() if ".obs_rms." in key]
        if refused := listed(dict.fromkeys([*layers.changing_actions(), *normalisers])):
            raise ValueError(f"{name} plans on the task's own items and posterior, which {refused} changes")
        if self._needs_whole_tests and layers.limited_task() is not layers.task:
            raise ValueError(f"{name} needs the cost of every test, which a TimeLimit cuts off; set max_items instead")
        if others := listed(each for each in layers.changing_test() if each not in ("VecNormalize", "NormalizeReward")):
            warnings.warn(f"{name} works out costs from the task itself, and not as {others} has them", stacklevel=3)

    def _collect(self, collectors: list[Any], callback: BaseCallback) -> bool:
        """One rollout. False if a callback stopped it."""
        n_steps = self.n_steps  # read first, as SB3 does
        callback.on_rollout_start()
        for collector in collectors:
            for _ in range(n_steps):
                actions, rewards, dones, infos = collector.step(self.policy)
                new_obs, env = collector.observation, collector.env
                self.num_timesteps += len(dones)
                self._episode_num += int(dones.sum())
                self._update_info_buffer(infos, dones)
                callback.update_locals(locals())
                goes_on = callback.on_step()
                if env is self.env:
                    self._last_obs = new_obs
                if not goes_on:
                    return False
        callback.on_rollout_end()
        return True

    def _descend(self, loss: torch.Tensor) -> None:
        self.policy.optimizer.zero_grad()
        loss.backward()
        self.policy.optimizer.step()
        self._n_updates += 1
        self.logger.record_mean("train/loss", loss.item())

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[np.ndarray, Any]:
        """The policy's best allowed item. Takes SB3's arguments and `action_masks`."""
        return self.policy.predict(observation, *args, **kwargs)

    def dump_logs(self) -> None:
        if self.ep_info_buffer:
            for name, key in (("ep_len_mean", "l"), ("ep_rew_mean", "r")):
                self.logger.record(f"rollout/{name}", np.mean([episode[key] for episode in self.ep_info_buffer]))
        if self.ep_success_buffer:
            self.logger.record("rollout/success_rate", np.mean(self.ep_success_buffer))
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/time_elapsed", int(seconds), exclude="tensorboard")
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_set_up_with"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []
