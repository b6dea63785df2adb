"""What an algorithm can do, and what a run must do for it: a kind of `Recipe` for each family of algorithms."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from cat_gym.agent_interface import Agent
from cat_gym.agents.any_bank import algorithm as any_bank
from cat_gym.agents.any_bank.policy import PlannerPolicy
from cat_gym.agents.dqn.networks import LightQNetwork
from cat_gym.agents.dqn.policies import LightPolicy, PaperPolicy, ShortlistPolicy
from cat_gym.agents.evolution import algorithm as evolution
from cat_gym.agents.lookahead import algorithm as lookahead
from cat_gym.agents.lookahead.policy import LookaheadPolicy
from cat_gym.agents.planner import check_one_posterior
from cat_gym.agents.rule_policy import RuleKeepingPolicy
from cat_gym.agents.schedules import PacedSchedule, ShareLeft, pace_schedules
from cat_gym.agents.values import algorithm as values
from cat_gym.episode.task import Task, task_of
from cat_gym.fingerprints import is_from_library
from cat_gym.wrapping import Layers
from cat_gym.wrapping.policy_agent import PolicyAgent

_FIRST_RULES = {
    ShortlistPolicy: "target-variance",
    LookaheadPolicy: "target-variance",
    RuleKeepingPolicy: "best-rule",
    PlannerPolicy: "a rough plan",
}
_STOCK_EXPLORATION_STEPS = 60_000


@dataclass(frozen=True)
class Recipe:
    """An algorithm with its policy and default settings. This kind learns as it steps, so it can stop at any step."""

    algorithm: type[BaseAlgorithm]
    policy: Any
    envs: int
    options: dict[str, Any] = field(default_factory=dict)
    decays: bool = True  # whether the learning rate falls over the budget
    has_chosen_policy: bool = False

    most_torch_threads: ClassVar[int] = 8
    reads_task: ClassVar[bool] = False  # whether its policy holds the task, and has costs and stops from there
    serves_any_bank: ClassVar[bool] = False  # also a new one in each test
    inputs_for_each: ClassVar[tuple[str, ...]] = ()  # the parts of a task whose number sets the network's size

    @property
    def starts_from(self) -> str | None:
        """The rule that the untrained agent follows on a task's whole observation, or None if it starts from nothing.

        That depends on the policy and its keywords, so ask a recipe `with_options`.
        """
        policy = self.algorithm.policy_aliases.get(self.policy, self.policy)
        keywords = self.options.get("policy_kwargs", {})  # `inputs` make `ShortlistPolicy` a light one
        if "inputs" in keywords or getattr(policy, "network_class", None) is LightQNetwork:
            is_light = isinstance(policy, type) and issubclass(policy, LightPolicy)
            return "summed gain" if is_light and "gain" in (keywords.get("inputs") or ["gain"]) else None
        return next((rule for kind, rule in _FIRST_RULES.items() if kind in getattr(policy, "__mro__", ())), None)

    def with_options(self, options: dict[str, Any]) -> Self:
        """With a run's `options` in place of the defaults. `policy_kwargs` are merged."""
        policy_kwargs = {**self.options.get("policy_kwargs", {}), **(options.get("policy_kwargs") or {})}
        displaced = {"target_update_episodes"} if "target_update_interval" in options else set()
        defaults = {name: value for name, value in self.options.items() if name not in displaced}
        return replace(self, options={**defaults, **options, "policy_kwargs": policy_kwargs})

    def check(self, task: Task, layers: Layers) -> None:
        """Refuse a task or wrappers that the algorithm cannot honour."""
        policy = self.algorithm.policy_aliases.get(self.policy, self.policy)
        if self.starts_from == _FIRST_RULES[ShortlistPolicy]:
            check_one_posterior(task, "dqn")
        elif task.observation == "answers" and policy in (LightPolicy, PaperPolicy, ShortlistPolicy):
            check_one_posterior(task, policy.__name__)

    def prepare(self, model: Any, options: dict[str, Any], share_left: ShareLeft) -> None:
        """Ready a model, whose counters are set, for a run that may be resumed or extended."""
        pace_schedules(model, share_left, self.decays)

    def is_general(self, model: Any) -> bool:
        """Whether its policy serves any bank."""
        return False

    def validation(self, model: Any) -> tuple[bool, float]:
        """Whether to validate on generated banks, and the charge on error that counts in choosing a checkpoint."""
        return False, 0.0

    def agent(self, model: Any, task: Task) -> Agent:
        return model.policy.for_task(task) if self.reads_task else PolicyAgent(model.policy)

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        """The next rollout's `n_steps`, or None for an algorithm that can stop at any step without loss."""
        return None

    def start_rollout(self, model: Any) -> None:
        """Act on a changed `n_steps`."""


class StockOffPolicyRecipe(Recipe):
    def prepare(self, model: Any, options: dict[str, Any], share_left: ShareLeft) -> None:
        super().prepare(model, options, share_left)
        if hasattr(model, "learning_starts"):
            model.learning_starts += model.num_timesteps  # the buffer is not saved, so it is filled again first
        if not hasattr(model, "exploration_schedule"):
            return
        stock = next(kind for kind in type(model).__mro__ if is_from_library(kind))
        usual = inspect.signature(stock).parameters.get("exploration_fraction")
        if usual is not None and "exploration_fraction" not in options and model.exploration_fraction == usual.default:
            # SB3 ties ε to the share of the total, which makes it jump when a run is extended.
            falling = LinearSchedule(model.exploration_initial_eps, model.exploration_final_eps, 1)
            model.exploration_schedule = PacedSchedule(
                falling, lambda: 1 - model.num_timesteps / _STOCK_EXPLORATION_STEPS
            )
        model.exploration_rate = model.exploration_schedule(share_left())


class OnPolicyRecipe(Recipe):
    """The last rollout is cut to the budget, and learned from."""

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        steps, batch_size = -(-steps_left // model.n_envs), getattr(model, "batch_size", None) or 1
        # A minibatch of one has no spread by which to scale its advantage.
        while steps < usual and 1 in (steps * model.n_envs, steps * model.n_envs % batch_size):
            steps += 1
        return min(steps, usual)

    def start_rollout(self, model: Any) -> None:
        buffer = model.rollout_buffer
        if buffer.buffer_size != model.n_steps:
            buffer.buffer_size = model.n_steps
            if hasattr(buffer, "hidden_state_shape"):
                buffer.hidden_state_shape = (model.n_steps, *buffer.hidden_state_shape[1:])
            buffer.reset()


class PlanningRecipe(Recipe):
    """For algorithms that ask the task for next states, and whose policies therefore hold it."""

    most_torch_threads = 1  # the env does the work
    reads_task = True
    check_task: ClassVar[Callable[[Task], None]]

    def check(self, task: Task, layers: Layers) -> None:
        type(self).check_task(task)
        if names := layers.changing_test():
            raise ValueError(
                f"a lookahead algorithm works out costs and next states from the task itself, so it cannot train "
                f"through {', '.join(names)}; use dqn or maskable-ppo"
            )

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        return min(usual, -(-steps_left // (model.n_envs * max(getattr(model, "generated_banks", 0), 1))))


class ValueLookaheadRecipe(PlanningRecipe):
    inputs_for_each = ("targets", "passages")
    check_task = values.check_task


class EvolutionRecipe(PlanningRecipe):
    check_task = evolution.check_task

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        return min(usual, -(-steps_left // (2 * model.n_envs)))


class BankPlannerRecipe(PlanningRecipe):
    serves_any_bank = True
    check_task = any_bank.check_task

    def is_general(self, model: Any) -> bool:
        return True

    def rollout_steps(self, model: Any, usual: int, steps_left: int) -> int | None:
        return min(usual, -(-steps_left // model.steps_a_round()))


class LookaheadRecipe(PlanningRecipe):
    check_task = lookahead.check_task

    def prepare(self, model: Any, options: dict[str, Any], share_left: ShareLeft) -> None:
        # Set now, so that resuming adds no entropy.
        model.peak_learning_rate = max(model.peak_learning_rate, model.lr_schedule(1))
        super().prepare(model, options, share_left)
        task = task_of(model.env)
        usual = Task(task.bank, task.targets, task.threshold).describe(complete=True)
        unused = [name for name, value in task.describe(complete=True).items() if usual.get(name) != value]
        if model.generated_banks and unused:
            warnings.warn(f"training on generated banks does not use the task's {', '.join(unused)}", stacklevel=5)

    def is_general(self, model: Any) -> bool:
        return model.policy.memory is None

    def validation(self, model: Any) -> tuple[bool, float]:
        return (True, 0.0) if model.generated_banks else (False, model.nominal_penalty)
