"""Fitted value iteration along the planner's own tests, on many banks at once."""

from collections import deque
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.vec_env import VecEnv

from cat_gym.agents.any_bank.arrays import Described
from cat_gym.agents.any_bank.policy import PlannerPolicy, Searched, items_of
from cat_gym.agents.any_bank.reading import Reader, check_served
from cat_gym.agents.planner import PlanningAlgorithm, Stepped, check_minimises_cost
from cat_gym.agents.vec_env import CATVecEnv
from cat_gym.checks import real_number, whole_number
from cat_gym.envs.tasks import RECIPES
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.families.recipes import BankRecipe
from cat_gym.episode.task import Task, task_of

# Each has its `max_items`, and its envs as a share of the run's own.
_OTHER_BANKS = (
    (RECIPES["RandomPassages30"], 30, 1 / 2),
    (RECIPES["RandomPassages10"], 10, 1 / 2),
    (RECIPES["RandomItems10"], 10, 1 / 4),
    (RECIPES["RandomPassages150"], 150, 1 / 10),
    (BankRecipe(62, 4, 2.0, 2.0), 30, 1 / 10),
    (BankRecipe(24, 0, 2.0, 1.2, factors=1, targets=1), 50, 1 / 16),
    (BankRecipe(20, 2, 1.5, 1.4, factors=3, targets=1), 40, 1 / 16),
    (BankRecipe(60, 0, 2.0, 1.7, factors=4, targets=3), 40, 1 / 16),
)
_KEPT_ROLLOUTS = 4
_EXPLORATION = 0.05
_SOFTNESS = 0.01  # of the logits' targets: a candidate that costs this share more is liked e times less
_LEAST_SCALE = 3.0  # added to a cost that errors are measured against
_LOGITS_WEIGHT = 0.02


def check_task(task: Task) -> None:
    check_served(task)
    check_minimises_cost(task, "the planner")
    if isinstance(task, TaskFamily) and not task.bank.is_probit:
        raise ValueError("the planner serves any family of right-or-wrong items, but trains only on probit ones")


class Lesson(NamedTuple):
    """States, and what their search and their sequel taught."""

    described: Described
    places: np.ndarray
    costs: np.ndarray
    targets: np.ndarray


class _Collector:
    def __init__(self, env: VecEnv, observation: Any, model: "BankPlanner", rng: np.random.Generator) -> None:
        self.env, self.observation, self._model, self._rng = env, observation, model, rng
        self._reader, self._next = Reader(task_of(env)), None
        self._steps: list[tuple[Searched, np.ndarray, np.ndarray]] = []

    def _searched(self, policy: PlannerPolicy) -> Searched:
        return policy.search(self._reader, self._reader.tests(self.observation)[0], [self._model.candidates], self._rng)

    def step(self, policy: PlannerPolicy) -> Stepped:
        found, self._next = self._next or self._searched(policy), None
        people, noise = np.arange(len(found.costs)), self._rng.random(found.costs.shape)
        explores = (self._rng.random(len(people)) < _EXPLORATION)[:, None] & (found.places >= 0)
        slots = np.where(explores, noise, found.costs).argmin(axis=1)
        items = items_of(found)[people, slots]
        self.observation, rewards, dones, infos = self.env.step(items)
        is_right = self.observation["responses"][people, items] > 0
        self._steps.append((found, found.to_come[people, slots, is_right.astype(int)], dones))
        return items, rewards, dones, infos

    def drain(self, policy: PlannerPolicy, trace_decay: float) -> list[Lesson]:
        self._next = self._searched(policy)  # type: ignore[assignment]
        lessons, later = [], self._next.costs.min(axis=1)  # type: ignore[attr-defined]
        for found, foreseen, dones in reversed(self._steps):
            # Of the real path, only what the network failed to foresee counts: the luck of the answer is left out.
            later = found.costs.min(axis=1) + trace_decay * (later - foreseen) * (~dones & (foreseen > 0))
            lessons.append(Lesson(found.described, found.places, found.costs, later.astype(np.float32)))
        self._steps = []
        return lessons


def _joined(lessons: tuple[Lesson, ...]) -> Lesson:
    starts = np.cumsum([0, *(len(each.described.items) for each in lessons)])
    places = [np.where(each.places >= 0, each.places + start, -1) for each, start in zip(lessons, starts, strict=False)]
    described = Described(*map(np.concatenate, zip(*(each.described for each in lessons), strict=True)))
    costs, targets = (np.concatenate([each[field] for each in lessons]) for field in (2, 3))
    return Lesson(described, np.concatenate(places), costs, targets)


class BankPlanner(PlanningAlgorithm):
    """Learns the cost to come as a function of the items on offer, so that its weights serve any bank.

    It minimises the task's `cost` under a precision stop, and takes no other reward.

    :param policy: `"PlannerPolicy"`.
    :param env: a cat-gym env of one bank or of a family, with no wrappers that change it.
    :param learning_rate: Adam's, or a schedule.
    :param n_steps: steps in each env between updates. One step of all envs makes the batch of a gradient step.
    :param n_epochs: how often a step is drawn, on average.
    :param candidates: how many items are tried at each step of training.
    :param trace_decay: λ: how far a target follows the real path rather than the network.
    :param other_banks: also train on families of other sizes, factors and passages, in somewhat more envs again.
    :param stats_window_size: how many of the latest tests the logs average.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param policy_kwargs: arguments of the policy.
    :param verbose: 1 prints the logs.
    :param seed: for the env, the first weights and exploration.
    :param device: where the networks run.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "PlannerPolicy": PlannerPolicy,
        "MultiInputPolicy": PlannerPolicy,
    }
    policy: PlannerPolicy
    _check_task, _needs_whole_tests = check_task, True

    def __init__(
        self,
        policy: str | type[PlannerPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = 2e-3,
        n_steps: int = 8,
        n_epochs: int = 2,
        candidates: int = 4,
        trace_decay: float = 0.7,
        other_banks: bool = False,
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
        self.candidates, self.other_banks = whole_number(candidates, "candidates", 2, 64), other_banks
        self.trace_decay = real_number(trace_decay, "trace_decay", allow_zero=True, high=1)
        if _init_setup_model:
            self._setup_model()

    def steps_a_round(self) -> int:
        """How many env steps one step of every env makes."""
        return self.n_envs + sum(envs for *_, envs in self._other_banks())

    def _other_banks(self) -> list[tuple[BankRecipe, int, int]]:
        """Each recipe but the run's own, with its `max_items` and its envs."""
        own = getattr(self.policy.made_for, "generator", None)
        others = [each for each in _OTHER_BANKS if self.other_banks and each[0] != own]
        return [(recipe, max_items, max(round(share * self.n_envs), 1)) for recipe, max_items, share in others]

    def _collectors(self, env: VecEnv, rng: np.random.Generator) -> list[_Collector]:
        self._lessons: deque[Lesson] = deque(maxlen=_KEPT_ROLLOUTS * self.n_steps)
        collectors = [_Collector(env, self._last_obs, self, rng)]
        for recipe, max_items, envs in self._other_banks():
            other = CATVecEnv(envs, task=TaskFamily(recipe, max_items=max_items))
            other.seed(int(rng.integers(2**31)))
            collectors.append(_Collector(other, other.reset(), self, rng))
        return collectors

    def _learn_from(self, collectors: list[_Collector], iteration: int, rng: np.random.Generator) -> None:
        fresh = list(
            map(_joined, zip(*(each.drain(self.policy, self.trace_decay) for each in collectors), strict=True))
        )
        self._lessons.extend(fresh)
        for place in rng.integers(len(self._lessons), size=self.n_epochs * len(fresh)):
            self._descend(self._loss(self._lessons[place]))

    def _loss(self, lesson: Lesson) -> torch.Tensor:
        to_come, logits = self.policy.network(lesson.described)
        places, costs, targets = (torch.as_tensor(array, device=self.device) for array in lesson[1:])
        least = costs.amin(dim=1, keepdim=True)
        error = ((to_come - targets) / (to_come.detach() + _LEAST_SCALE)).square().mean()
        wanted = ((least - costs) / (_SOFTNESS * (least + _LEAST_SCALE))).softmax(dim=1)
        chosen = logits[places].masked_fill(places < 0, -1e4).log_softmax(dim=1)
        self.logger.record_mean("train/value_loss", error.item())
        return error - _LOGITS_WEIGHT * (wanted * chosen).sum(dim=1).mean()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_lessons"]
