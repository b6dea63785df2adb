"""What a training run must do differently for each family of algorithms."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.policies import BasePolicy

from cat_gym.agent_interface import Agent
from cat_gym.agents.greedy import PolicyAgent
from cat_gym.agents.lookahead import algorithm as lookahead
from cat_gym.agents.values import algorithm as values
from cat_gym.episode.task import Task, task_of
from cat_gym.fingerprints import is_from_library
from cat_gym.wrapping import Layers

_STOCK_EXPLORATION_STEPS = 60_000


class Hooks:
    """For an algorithm that learns as it steps, and follows the step counter by itself."""

    def check(self, task: Task, layers: Layers) -> None:
        """Refuse a task or wrappers that the algorithm cannot honour."""

    def prepare(self, model: Any, options: dict[str, Any], decay: Callable[[], float]) -> None:
        """Ready a model, whose counters are set, for a run that may be resumed or extended."""

    def is_general(self, model: Any) -> bool:
        """Whether its policy serves any bank."""
        return False

    def validation(self, model: Any) -> tuple[bool, float]:
        """Whether to validate on generated banks, and the charge on error that counts in choosing a checkpoint."""
        return False, 0.0

    def agent(self, model: Any, task: Task) -> Agent:
        return PolicyAgent(model.policy)

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        """The next rollout's `n_steps`, or None for an algorithm that can stop at any step without loss."""
        return None

    def start_rollout(self, model: Any) -> None:
        """Act on a changed `n_steps`."""

    def policy_alone(self, model: Any) -> BasePolicy:
        """The policy of a model that is not set up, without the buffers that only learning needs."""
        if not is_from_library(type(model)._setup_model):
            return _set_up_small(model)
        sde = {"use_sde": model.use_sde} if model.use_sde and "use_sde" not in model.policy_kwargs else {}
        arguments = (model.observation_space, model.action_space, lambda _: 0.0)
        return model.policy_class(*arguments, **sde, **model.policy_kwargs)


def _set_up_small(model: Any) -> BasePolicy:
    model.buffer_size = model.n_steps = 1
    type(model)._setup_model(model)
    return model.policy


class StockOffPolicyHooks(Hooks):
    def prepare(self, model: Any, options: dict[str, Any], decay: Callable[[], float]) -> None:
        if hasattr(model, "learning_starts"):
            model.learning_starts += model.num_timesteps  # the buffer is not saved, so it is filled again first
        if not hasattr(model, "exploration_schedule"):
            return
        stock = next(kind for kind in type(model).__mro__ if is_from_library(kind))
        usual = inspect.signature(stock).parameters.get("exploration_fraction")
        if usual is not None and "exploration_fraction" not in options and model.exploration_fraction == usual.default:
            # SB3 ties ε to the share of the total, which makes it jump when a run is extended.
            first, final = model.exploration_initial_eps, model.exploration_final_eps
            model.exploration_schedule = lambda _: (
                final + (first - final) * max(1 - model.num_timesteps / _STOCK_EXPLORATION_STEPS, 0)
            )
        model.exploration_rate = model.exploration_schedule(model._current_progress_remaining)


class OnPolicyHooks(Hooks):
    """The last rollout is cut to the budget, and learned from."""

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        steps = -(-steps_left // model.n_envs)
        # A minibatch of one has no spread by which to scale its advantage.
        while steps < usual and 1 in (steps * model.n_envs, steps * model.n_envs % (_batch_size(model) or 1)):
            steps += 1
        return min(steps, usual)

    def start_rollout(self, model: Any) -> None:
        buffer = model.rollout_buffer
        if buffer.buffer_size != model.n_steps:
            buffer.buffer_size = model.n_steps
            if hasattr(buffer, "hidden_state_shape"):
                buffer.hidden_state_shape = (model.n_steps, *buffer.hidden_state_shape[1:])
            buffer.reset()


def _batch_size(model: Any) -> int | None:
    return getattr(model, "batch_size", None)


class PlanningHooks(Hooks):
    """For algorithms that ask the task for next states, and whose policies therefore hold it."""

    check_task = staticmethod(values.check_task)

    def check(self, task: Task, layers: Layers) -> None:
        self.check_task(task)
        if names := layers.changing_test():
            raise ValueError(
                f"a lookahead algorithm works out costs and next states from the task itself, so it cannot train "
                f"through {', '.join(names)}; use dqn or maskable-ppo"
            )

    def agent(self, model: Any, task: Task) -> Agent:
        return model.policy.for_task(task)

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        return min(usual, -(-steps_left // (model.n_envs * max(getattr(model, "generated_banks", 0), 1))))

    def policy_alone(self, model: Any) -> BasePolicy:
        return _set_up_small(model)  # it has no buffers, and its policy needs the task


class LookaheadHooks(PlanningHooks):
    check_task = staticmethod(lookahead.check_task)

    def prepare(self, model: Any, options: dict[str, Any], decay: Callable[[], float]) -> None:
        if peak := model.lr_schedule(1) / decay():
            model.peak_learning_rate = peak  # so that resuming adds no entropy
        task = task_of(model.env)
        usual = Task(task.bank, task.targets, task.threshold).describe(complete=True)
        unused = [name for name, value in task.describe(complete=True).items() if usual.get(name) != value]
        if model.generated_banks and unused:
            warnings.warn(f"training on generated banks does not use the task's {', '.join(unused)}", stacklevel=5)

    def is_general(self, model: Any) -> bool:
        return model.policy.memory is None

    def validation(self, model: Any) -> tuple[bool, float]:
        return (True, 0.0) if model.generated_banks else (False, model.nominal_penalty)
