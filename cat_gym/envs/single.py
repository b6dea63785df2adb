"""CATEnv-v0."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from cat_gym.bank import BankSource, ItemBank
from cat_gym.envs.masks import taking_bool_masks
from cat_gym.envs.render import RENDER_METADATA, check_render_mode, render
from cat_gym.envs.spec import resolve_task, storable
from cat_gym.episode.batch import Observation
from cat_gym.episode.cohort_batch import env_batch
from cat_gym.episode.env_batch import EnvBatch
from cat_gym.episode.families.batches import begun_on_next_bank
from cat_gym.episode.families.family import Generator, TaskFamily
from cat_gym.episode.task import Task
from cat_gym.frozen import FixedTask
from cat_gym.items.coding import scores_of
from cat_gym.scores import Posterior


class CATEnv(gym.Env[Any, Any]):
    """Multidimensional adaptive testing: give items one at a time until the target traits are known well enough.

    ## Action Space

    `Discrete(J)`: the item to give next. A masked item is a wasted step, or an error with `strict=True`.

    ## Observation Space

    A dict, for J items and K factors. It never reveals the true trait or an answer not yet given.

    | Key | Shape | Type | Meaning |
    |---|---|---|---|
    | `history` | (max_items, K+2 or K+6) | float32 | The paper's tuples (C1, C2, C3), padded with zero rows |
    | `psi` | (J, 11) | float32 | Ψ: mean, variance and deciles of each item's expected share of its top score |
    | `action_mask` | (J,) | int8 | 1 where the item may be given |
    | `responses` | (J,) | int8 | 0 not given, −1 wrong (a score of 0), else the score |
    | `posterior_mean` | (K,) | float32 | Posterior mean |
    | `posterior_cov` | (K, K) | float32 | Posterior covariance |
    | `gain` | (J, K) | float32 | Expected share of each factor's variance that the item would remove |

    Some tasks add keys. Shares are of the most that a test can cost, which under a `Budget` is at most the budget.

    | Key | Shape | Type | With | Meaning |
    |---|---|---|---|---|
    | `cost_share` | (J,) | float32 | Costs, passages or a budget | What each item would cost now, with its passage |
    | `spent_share` | (1,) | float32 | The same | What the test has cost so far |
    | `open_passage` | (J,) | int8 | Passages | 1 for the items of the open passage |
    | `pass_chance` | (1,) | float32 | `Classification` | The posterior chance of passing |
    | `steps_left` | (1,) | float32 | `finite_horizon` | `max_items` less the steps taken |
    | `rule_totals` | (totals,) | float32 | A blueprint | Each count or sum that its rules bound, so far |
    | `uses_left` | (J,) | float32 | A cohort | How often each item may still be given |
    | `people_left` | (1,) | float32 | A cohort | How many come after this person |

    `observation="answers"` leaves only `responses`, `action_mask`, `steps_left` and the keys about costs and passages.
    `observation="bank"` adds `loadings`, `intercepts`, `threshold`, `item_costs`, `passage` and `passage_costs`.

    ## Rewards

    By default −1 while the largest target variance is above `threshold`, and 0 on the step that reaches it.
    With costs, passages, another `stop` or a finite horizon, the rewards of a test add up to minus its `cost`.

    ## Episode End

    Terminated: a `stop` is met (by default the precision), or no item is left.
    Truncated: `max_items` steps have passed, unless the horizon is finite.

    ## Information

    Every step has `masked_action` and `max_variance`. The last also has `reason` (`precision`, `fixed_length`,
    `budget`, `small_gain`, `classification`, `no_items`, `max_items` or your goal's), `cost`, `length`, `is_success`,
    and the true `theta` or the replayed `examinee` row. Costs add `spent`. A classification adds `passed`,
    `pass_chance` and, where the trait is known, `is_correct`. A family adds the `bank`'s number, and
    `observation="answers"` takes `max_variance` away. A blueprint adds `is_valid`.

    In a cohort, the step that ends a test shows the next person. Every step has the coded `answer`, `test_ended` and
    that test's `test_cost`. The last has the `reason` `cohort`, the mean `cost`, all `test_costs`, the whole `length`,
    and `is_success` if every test was one.

    :param bank: an `ItemBank`, a built-in name or a path; `"paper-sim"` by default.
    :param task: a ready `Task`, which `bank` and the `settings` amend; or a `TaskFamily`, or its generator. The env's
        `task` is then the current bank's, and its `family` the whole.
    :param render_mode: `"ansi"` or `"rgb_array"`, to show each factor's posterior.
    :param settings: any other argument of `Task`.
    """

    metadata = RENDER_METADATA
    task: Task = FixedTask()  # type: ignore[assignment]
    family: TaskFamily | None = None

    def __init__(
        self,
        bank: BankSource | None = None,
        *,
        task: Task | Generator | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(task := resolve_task(bank, task, settings), TaskFamily):
            self.family, task = task, task._first
        vars(self)["task"] = task
        self.render_mode = check_render_mode(render_mode)
        self.observation_space = self.task.observation_space()
        self.action_space = taking_bool_masks(self.task.action_space())
        self._batch = env_batch(self.task, 1)
        self._started = self._ended = False
        self._given: list[int] = []

    @property
    def spec(self) -> EnvSpec | None:
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        vars(self)["spec"] = storable(spec)

    @property
    def bank(self) -> ItemBank:
        """The task's items."""
        return self.task.bank

    @property
    def targets(self) -> tuple[int, ...]:
        """The numbers of the factors to measure."""
        return self.task.targets

    @property
    def threshold(self) -> float:
        """The variance that every target must reach."""
        return self.task.threshold

    @property
    def max_items(self) -> int:
        """The steps after which a test is truncated."""
        return self.task.max_items

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin a test of the next examinee, and give the first observation and `info`.

        :param seed: the same seed gives the same examinees, with the same answers.
        :param options: `theta` (a trait), `responses` (a score or NaN for each item) or both; or `examinee` (a row of
            the replayed answers). A family also takes `bank`, a number within its split.
        """
        super().reset(seed=seed)
        if options:  # Minari hands its own option on
            options = {name: value for name, value in options.items() if name != "minari_autoseed"}
        if self.family is not None:
            batch = self._batch = begun_on_next_bank(self.family, self.np_random, options)
            vars(self)["task"] = batch.task
        else:
            if (batch := self._batch).generators[0] is not self.np_random:
                batch.reseed(0, self.np_random)
            batch.begin_next(batch.all_rows, [options])
        self._started, self._ended, self._given = True, False, []
        return batch.observe(0), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Give an item, and update the posterior with its answer.

        :param action: the item's number, from 0.
        """
        if not self._is_under_way():
            raise gym.error.ResetNeeded("no test is under way: call reset() first")
        batch = self._batch
        reward, terminated, truncated, masked = (values.item() for values in batch.step(batch.all_rows, action))
        info = {"masked_action": masked} | {key: values.item() for key, values in batch.step_infos().items()}
        if not batch.state.steps[0]:  # a cohort's next person has come
            self._given = []
        elif not masked:
            self._given.append(np.asarray(action).item())
        if terminated or truncated:
            self._ended = True
            info.update(batch.outcome(0))
        return batch.observe(0), reward, terminated, truncated, info

    def _is_under_way(self) -> bool:
        return self._started and not self._ended

    def _go_on_from(self, batch: EnvBatch, traits: np.ndarray, generator: np.random.Generator) -> None:
        """For `cat_gym.planning`: take over a copied test, whose examinee has these traits."""
        batch.imagine(traits, generator)
        self._batch, self.np_random, self._given = batch, generator, np.flatnonzero(batch.state.responses[0]).tolist()
        self._started, self._ended = True, False

    def action_masks(self) -> np.ndarray:
        """True where the item may be given."""
        return self._batch.verdict.mask[0].copy()

    def posterior(self) -> Posterior:
        """The posterior so far, with its SUN parameters and exact sampling."""
        return Posterior(self.bank, self._given, scores_of(self._batch.state.responses[0, self._given]))

    def render(self) -> Any:
        if not self._started:
            raise gym.error.ResetNeeded("there is nothing to render: call reset() first")
        return render(self._batch, 0, self.render_mode)
