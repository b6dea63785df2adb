"""Everything that defines a test, checked once."""

import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from gymnasium import Env, Wrapper, spaces
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from cat_gym.bank import BankSource, load_bank
from cat_gym.checks import listed, one_of, real_number, whole_number
from cat_gym.episode import stops as stopping
from cat_gym.episode.blueprints.blueprint import blueprint_among, displaced_blueprint
from cat_gym.episode.blueprints.served import ServedBlueprint
from cat_gym.episode.constraints.cohort import Cohort
from cat_gym.episode.constraints.content import ContentConstraints, ContentLimits, Enemies
from cat_gym.episode.constraints.exposure import ExposureCap
from cat_gym.episode.constraints.passages import Passages, PassageSource
from cat_gym.episode.costs import CostSource, Prices
from cat_gym.episode.description import describe, difference, own_parts, rules_of, stored_arguments
from cat_gym.episode.examinees import People, Population
from cat_gym.episode.parts import Constraint, Part, checked_part, one_or_several, serving
from cat_gym.episode.passing import pass_chances, passing_model
from cat_gym.episode.referee import Referee
from cat_gym.episode.rewards import Reward, cost_reward, held_out_reward, resolve_reward
from cat_gym.episode.state import State, before_any_item, recalled
from cat_gym.episode.stops import FixedLength, Precision, SmallGain, Stops
from cat_gym.episode.views import BOUND, HIDDEN_WITH_ANSWERS, OBSERVATIONS, BankNumbers, ShownBank, StepsLeft
from cat_gym.features.belief import BeliefModel, check_points
from cat_gym.features.direct import PSI_COLUMNS
from cat_gym.fingerprints import fingerprint
from cat_gym.frozen import Frozen
from cat_gym.items.history import history_width
from cat_gym.posterior.sun import probit_stand_in

DEFAULT_MAX_ITEMS = 60
MOST_STEPS = 20_000
_OF_THE_MODEL = frozenset(
    {"loadings", "intercepts", "link", "kinds", "lower", "upper", "prior_mean", "prior_cov", "groups"}
)


class Task(Frozen):
    """A bank, a goal and the rules of the test. Its arguments are those of `CATEnv-v0`. It cannot be changed in place.

    :param bank: an `ItemBank`, a built-in name or a path.
    :param targets: the factors to measure, by 0-based number or by name; the bank's own by default.
    :param threshold: the test stops when no target's variance is above this (τ²); the bank's own by default.
    :param max_items: the steps after which a test is truncated (H); 60 by default.
    :param posterior: `"qmc"` integrates the posterior on fixed points; `"sun"` uses exact independent draws.
    :param points: how many points or draws; by default enough for the stated accuracy, or 1,000 draws.
    :param strict: raise on a masked action, instead of wasting the step.
    :param responses: real answers to replay: a matrix of scores and NaN, a file, or `Responses`.
    :param population_mean: the mean of simulated traits; the prior's by default.
    :param population_cov: the covariance of simulated traits; the prior's by default.
    :param reward: `"paper"`, `"cost"`, `"shaped"`, `"variance-reduction"`, `"held-out"`, or a function of a
        `Transition`. The default is `"cost"` with costs, passages, a finite horizon or a `stop` other than
        `Precision`, and otherwise `"paper"`.
    :param fixed_length: give exactly this many items, whatever the precision.
    :param min_items: never stop for precision, a small gain or a classification before this many items.
    :param content_limits: `{group: (minimum, maximum)}`; None leaves a side open.
    :param enemies: sets of items, by number or name, of which a test may hold only one.
    :param exposure_cap: the largest share of tests in which an item may appear.
    :param exposure_penalty: this times the item's exposure rate so far is taken off the reward.
    :param stop: one of `cat_gym.stops` or a `Goal` of your own, or several, of which the first met ends the test.
        Beside it, `threshold` adds a `Precision` and `fixed_length` a `FixedLength`.
    :param costs: each item's cost, such as its seconds: a list in the bank's order, `{item: cost}`, or a file.
    :param passages: items under a shared text: a list or a dict of `(items, cost of the text)`, or a file.
    :param held_out: the share of each real person's answers that a test never offers. `compare` measures how well they
        are predicted, and `reward="held-out"` pays for it.
    :param validation_share: the share of the real people whom only a training run's validation tests.
    :param constraints: your own `Constraint`s.
    :param people: a function `(rng, bank, n)` that gives the traits (n, factors) and the scores (n, items) of n
        simulated people, who need not follow the bank's model. A score is from 0, or NaN where there is none.
    :param observation: `"posterior"`; `"answers"`, for the answers, the mask and the steps left, with no posterior; or
        `"bank"`, for the posterior, the items' parameters, the threshold and the prices.
    :param finite_horizon: make `max_items` part of the problem. The observation then has `steps_left`, and a test that
        runs out of them terminates.
    :param blueprint: what `load_blueprint` returns, which may also stand among the `constraints`. Its length is the
        `fixed_length`, unless a stop is given. Beside a goal, that length is the most.
    :param cohort: `(size, uses)`: an episode is then `size` people in turn, among whom no item is given more than
        `uses` times. Its `cost` is their mean, and its horizon is finite.
    """

    id: str | None = None  # of a registered task
    blueprint: ServedBlueprint | None = None
    cohort: Cohort | None = None

    def __init__(
        self,
        bank: BankSource = "paper-sim",
        targets: Sequence[int | str] | int | str | None = None,
        threshold: float | None = None,
        max_items: int | None = None,
        posterior: str = "qmc",
        *,
        points: int | None = None,
        strict: bool = False,
        responses: Any = None,
        population_mean: ArrayLike | None = None,
        population_cov: ArrayLike | None = None,
        reward: str | Reward | None = None,
        fixed_length: int | None = None,
        min_items: int = 0,
        content_limits: ContentLimits | None = None,
        enemies: Enemies | None = None,
        exposure_cap: float | None = None,
        exposure_penalty: float = 0.0,
        stop: Stops | None = None,
        costs: CostSource | None = None,
        passages: PassageSource | None = None,
        held_out: float | None = None,
        validation_share: float | None = None,
        constraints: Constraint | Iterable[Constraint] | None = None,
        people: People | None = None,
        observation: str = "posterior",
        finite_horizon: bool = False,
        blueprint: Constraint | None = None,
        cohort: Sequence[int] | Mapping[str, int] | None = None,
    ) -> None:
        scope = locals()  # not iterated: a debugger adds names to it meanwhile
        given = {name: scope[name] for name in _ARGUMENTS}
        bank = load_bank(bank)
        self.bank = bank = probit_stand_in(bank) if posterior == "sun" else bank
        self.history_width = history_width(bank.n_factors, bank.is_two_parameter)
        self.targets = bank.targets if targets is None else bank.factor_indices(targets)
        stop = stopping.stops_in(stop) or None
        listed_constraints = tuple(
            checked_part(each, Constraint, "constraints") for each in one_or_several(constraints)
        )
        rules_given, own = blueprint_among(listed_constraints, blueprint)
        if rules_given is not None:
            if stop is None and threshold is None and fixed_length is None:
                fixed_length = rules_given.length_within(max_items)
            if fixed_length is None and not any(isinstance(each, FixedLength) for each in stop or ()):
                max_items = rules_given.longest_within(max_items)
        stops = stopping.resolve_stops(stop, threshold, fixed_length, bank, self.targets)
        threshold = next((part.threshold for part in stops if isinstance(part, Precision)), threshold)
        self.threshold = real_number(bank.threshold if threshold is None else threshold, "threshold")
        self.max_items = whole_number(DEFAULT_MAX_ITEMS if max_items is None else max_items, "max_items", 1, MOST_STEPS)
        length = next((part.n for part in stops if isinstance(part, FixedLength)), None)
        if length is not None:
            longest = bank.n_items if max_items is None else min(bank.n_items, max_items)
            self.max_items = whole_number(length, "fixed_length", 1, longest)
        self.fixed_length = length if len(stops) == 1 else None  # only where every test has that length
        self.min_items = whole_number(min_items, "min_items", 0, min(self.max_items, bank.n_items))
        check_points(posterior, points)
        self.posterior, self.points, self.strict = posterior, points, bool(strict)
        people_from = (population_mean, population_cov, responses, held_out, validation_share, people)
        self.population = Population(bank, *people_from)
        self.content = ContentConstraints(bank, content_limits, enemies, self.max_items)
        self.exposure_cap = None if exposure_cap is None else real_number(exposure_cap, "exposure_cap", high=1)
        self.exposure_penalty = real_number(exposure_penalty, "exposure_penalty", allow_zero=True)
        if rules_given is not None:
            rules_given.check_items(bank)
        self.passages = Passages(bank, rules_given.passages_of() if rules_given and passages is None else passages)
        prices = Prices(bank, costs, self.passages)
        self.costs = None if costs is None else prices.items
        self.stops = self._served_by(stops)
        self.blueprint = None if rules_given is None else rules_given.for_task(self)
        self.cohort = None if cohort is None else Cohort.of(cohort).for_task(self)
        self.constraints = (*([self.blueprint] if self.blueprint else []), *self._served_by(own))
        capped = (*self.constraints, *([ExposureCap(self.exposure_cap)] if self.exposure_cap else []))
        if not isinstance(finite_horizon, bool | np.bool_):
            raise ValueError(f"finite_horizon must be true or false, not {finite_horizon!r}")
        finite_horizon = finite_horizon or self.cohort is not None
        self.observation, self.finite_horizon = one_of(observation, "observation", OBSERVATIONS), bool(finite_horizon)
        views: list[Part] = [StepsLeft(self.max_items)] if finite_horizon or observation == "answers" else []
        views += self._served_by([ShownBank()] if observation == "bank" else [])
        rules = (self.stops, self.threshold, self.max_items, self.min_items, self.content, prices, capped)
        quotas = [self.cohort] if self.cohort else []
        self.referee = Referee(*rules, quotas=quotas, views=views, finite_horizon=self.finite_horizon)
        if reward is None:
            is_papers = not self.referee.needs_spent and (stop is None or stops == (Precision(self.threshold),))
            reward = "paper" if is_papers and not finite_horizon else "cost"
        self.reward = resolve_reward(reward)
        if self.cohort and self.reward is not cost_reward and self.cohort.can_leave_nothing(self):
            raise ValueError("in this cohort no item may be left for someone, which only the reward 'cost' charges")
        if self.reward is held_out_reward and held_out is None:
            raise ValueError("the reward 'held-out' needs responses, and held_out: the share of answers to hold out")
        self.rewards_held_out = held_out is not None and (self.reward is held_out_reward or callable(reward))
        self._reward_name = reward if isinstance(reward, str) else getattr(reward, "__name__", type(reward).__name__)
        self._own_parts = own_parts(own, stops, people)
        # Taken now, because code that keeps a tally would look different later.
        self._reward_identity = None if isinstance(reward, str) else fingerprint(reward)
        self._part_marks = {name: fingerprint(part) for name, part in self._own_parts.items()}
        # What was checked takes the place of what was given, which its owner might change.
        self._arguments = given | {"bank": bank, "stop": stop, "constraints": listed_constraints, "costs": self.costs}
        self._arguments |= {"blueprint": None if blueprint is None else rules_given, "cohort": self.cohort}
        self._arguments |= {"content_limits": self.content.limits, "enemies": self.content.enemy_sets}
        self._arguments["targets"] = None if targets is None else self.targets
        self._arguments["passages"] = None if passages is None else self.passages.describe()
        for name, checked in (("population_mean", self.population.mean), ("population_cov", self.population.cov)):
            self._arguments[name] = None if given[name] is None else checked
        self._check_prior()
        self._freeze(*_ARGUMENTS)
        vars(bank)["_fixed"] = _OF_THE_MODEL

    def _served_by(self, parts: Iterable[Part]) -> tuple[Any, ...]:
        return tuple(serving(part, self) for part in parts)

    @property
    def own_parts(self) -> dict[str, Any]:
        """The user's constraints, stops and people, under the names that tables and errors give them."""
        return dict(self._own_parts)

    @property
    def people_an_episode(self) -> int:
        """A cohort's size, or else 1."""
        return self.cohort.size if self.cohort else 1

    @property
    def _has_short_form(self) -> bool:
        """Whether `threshold` and `fixed_length` say all about the stop."""
        return len(self.stops) == 1 and type(self.stops[0]) in (Precision, FixedLength)

    def _check_prior(self) -> None:
        prior, referee = np.diag(self.bank.prior_cov)[list(self.targets)], self.referee
        if (referee.precision or self._has_short_form) and prior.max() <= self.threshold:
            raise ValueError(
                f"the prior already meets the threshold {self.threshold:g}: its largest target variance is "
                f"{prior.max():g}, so there is nothing to test"
            )
        if any(isinstance(stop, SmallGain) and stop.amount >= prior.mean() for stop in self.stops):
            raise ValueError(f"SmallGain's amount must be below the prior's mean target variance, {prior.mean():g}")
        if referee.classification is not None and not self.min_items:
            chance = self.pass_chance(np.zeros((1, self.bank.n_items), np.int8))[0]
            if max(chance, 1 - chance) >= referee.classification.confidence:
                is_near = min(chance, 1 - chance) > 0.001  # else min_items would only put off the same decision
                advice = "raise the confidence, or set min_items" if is_near else "cuts are values of θ, so check them"
                raise ValueError(
                    f"the prior already meets the confidence {referee.classification.confidence:g}: its chance of "
                    f"passing is {chance:.3f}, so there is nothing to test; {advice}"
                )
        if self.constraints and not referee.judge(before_any_item(self, referee.needs_gain)[1]).mask.any():
            raise ValueError(f"no first item is allowed by {listed(type(each).__name__ for each in self.constraints)}")

    def replace(self, **changes: Any) -> "Task":
        """A copy with some of the constructor's arguments changed. It keeps its `id` only if nothing differs.

        `responses=None` also takes away the settings that need real answers.

        :param changes: arguments of `Task`.
        """
        if "responses" in changes and changes["responses"] is None:
            reward = {"reward": None} if self.rewards_held_out else {}
            changes = {"held_out": None, "validation_share": None, **reward, **changes}
        changed = Task(**stopping.changed_stops(displaced_blueprint(self._arguments, changes), changes))
        if self.id is not None and changed.describe(complete=True) == self.describe(complete=True):
            vars(changed)["id"] = self.id
        return changed

    def without_answers(self) -> "Task":
        """The task as an agent may know it: simulated people take the place of any real ones."""
        return self if self.population.answers is None else self.replace(responses=None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("model", "_passing_model", "numbers")}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "constraints" in stored:
            vars(self).update(stored)
        else:  # pickled by release 2, whose pieces were others
            vars(self)["id"] = stored.get("id")
            Task.__init__(self, **stored["_arguments"])

    @cached_property
    def model(self) -> BeliefModel:
        """What computes the posterior, Ψ and `gain` from answers."""
        thresholds = np.full(self.bank.n_factors, np.inf)
        thresholds[list(self.targets)] = self.threshold
        return BeliefModel(self.bank, self.posterior, self.points, thresholds)

    @cached_property
    def numbers(self) -> BankNumbers:
        """What `observation="bank"` shows, with one row."""
        return BankNumbers.of(self)

    @cached_property
    def _passing_model(self) -> BeliefModel:
        return passing_model(self.bank, self.posterior, self.points)

    def pass_chance(self, responses: np.ndarray, seeds: np.ndarray | None = None) -> np.ndarray:
        """The posterior chance of passing the task's `Classification`.

        :param responses: (people, items), coded as in an observation.
        :param seeds: one a person, for the `"sun"` posterior.
        """
        if (stop := self.referee.classification) is None:
            raise ValueError("this task has no Classification among its stops, so nobody passes or fails")
        return pass_chances(self._passing_model, stop, self.targets, responses, seeds)

    def with_posterior(
        self, observation: Mapping[str, np.ndarray], item_features: bool = True
    ) -> dict[str, np.ndarray]:
        """The observation with what `observation="answers"` leaves out, apart from `history`. Rules need that.

        :param observation: with a batch axis.
        :param item_features: False saves time, and leaves the added `psi` and `gain` without rows.
        """
        if self.observation != "answers" or "posterior_mean" in observation:
            return dict(observation)
        responses = observation["responses"]
        mean, cov, psi, gain = self.model.belief(responses, seeds := np.zeros(len(responses), np.int64), item_features)
        is_new = ~responses.any(axis=1)
        mean[is_new], cov[is_new] = self.bank.prior_mean, self.bank.prior_cov
        added = {"posterior_mean": mean, "posterior_cov": cov, "psi": psi, "gain": gain}
        added |= {"pass_chance": self.pass_chance(responses, seeds)[:, None]} if self.referee.classification else {}
        return {**observation, **{key: values.astype(np.float32, copy=False) for key, values in added.items()}}

    def state_of(self, observation: Mapping[str, np.ndarray]) -> State:
        """What `referee` needs, as far as an agent can see it: wasted steps are not counted.

        :param observation: with a batch axis.
        """
        return recalled(self, observation)[0]

    def target_variances(self, cov: np.ndarray) -> np.ndarray:
        """(people, targets): the targets' variances.

        :param cov: (people, factors, factors) covariances.
        """
        return cov.diagonal(axis1=1, axis2=2).take(self.targets, axis=1)

    def describe(self, *, complete: bool = False) -> dict[str, Any]:
        """The settings as JSON values, without the bank's numbers or anyone's answers.

        :param complete: add what else tells this task from others. Suites name their stored results without it.
        """
        return describe(self, complete)

    @staticmethod
    def arguments_from(description: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments, all but the bank, of a stored task.

        :param description: a stored `describe()`.
        """
        if family := description.get("family"):
            raise ValueError(f"a stored task holds no code, so the family {family['name']} must be given again")
        if parts := description.get("parts"):
            raise ValueError(f"a stored task holds no code, so {listed(parts)} must be given again")
        return stored_arguments(description)

    def as_stored(self, description: dict[str, Any]) -> "Task":
        """This task, with its bank converted to probit if the stored task's was, as in release 0.1.0.

        :param description: a stored `describe()`.
        """
        bank = self.bank.as_stored(description.get("bank_fingerprint", ""))
        if bank is self.bank:
            return self
        warnings.warn(f"this began with {bank.name} converted to probit, and goes on under that curve", stacklevel=3)
        return self.replace(bank=bank)

    def difference_from(self, description: dict[str, Any], *, complete: bool = False) -> str | None:
        """The first way in which a stored `describe()` is not this task, in words. A bank's name may differ.

        :param description: the stored one.
        :param complete: whether it was made with `complete`, so that a key that it lacks was at its default.
        """
        return difference(description, self.describe(complete=True), complete)

    def action_space(self) -> spaces.Discrete:
        """The env's: one action for each item."""
        return spaces.Discrete(self.bank.n_items)

    def observation_space(self) -> spaces.Dict:
        """The env's, with the keys that the task's parts add."""
        items, factors = self.bank.loadings.shape
        keys: dict[str, spaces.Space] = {
            "history": spaces.Box(-BOUND, BOUND, (self.max_items, self.history_width), np.float32),
            "psi": spaces.Box(0, 1, (items, PSI_COLUMNS), np.float32),
            "action_mask": spaces.MultiBinary(items),
            "responses": spaces.Box(-1, int(self.bank.top_scores.max()), (items,), np.int8),
            "posterior_mean": spaces.Box(-BOUND, BOUND, (factors,), np.float32),
            "posterior_cov": spaces.Box(-BOUND, BOUND, (factors, factors), np.float32),
            "gain": spaces.Box(0, 1, (items, factors), np.float32),
        }
        for part in self.referee.parts:
            if taken := keys.keys() & (added := part.spaces(self)).keys():
                raise ValueError(f"{type(part).__name__} adds {listed(taken)}, which the observation has already")
            keys |= added
        hidden = HIDDEN_WITH_ANSWERS if self.observation == "answers" else ()
        return spaces.Dict({key: space for key, space in keys.items() if key not in hidden})


_ARGUMENTS = tuple(inspect.signature(Task).parameters)


class SB3VecEnv(Protocol):
    """A Stable-Baselines3 vector env, described without importing torch."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]: ...


EnvOrTask = Task | Env | VectorEnv | SB3VecEnv
"""A `Task`, or a cat-gym env of any kind: single, wrapped or vectorised."""


def task_of(env: EnvOrTask) -> Task:
    """The task, or the family, behind a cat-gym env: single, wrapped, or vectorised by any of the two libraries."""
    if isinstance(env, Task):
        return env
    inner: Any = getattr(env, "unwrapped", env)
    if isinstance(family := getattr(inner, "__dict__", {}).get("family"), Task):
        return family
    task = getattr(inner, "task", None)
    label = env.get_wrapper_attr("task") if task is not None and isinstance(env, Wrapper) else task
    if isinstance(label, Task) and label is not task:
        raise ValueError("a task was set on this env's wrapper, but the env's own is fixed; make a new env from it")
    if task is None and hasattr(inner, "get_attr"):
        task, *others = map(task_of, inner.envs) if "envs" in vars(inner) else tasks_in_processes(inner)
        if any(other is not task and rules_of(other) != rules_of(task) for other in others):
            raise ValueError(f"the envs in this {type(inner).__name__} differ in their tasks; pass one of them")
    if not isinstance(task, Task):
        raise ValueError(f"expected a CATEnv-v0 env or a Task, not {type(env).__name__}")
    return task


def tasks_in_processes(envs: SB3VecEnv) -> list[Any]:
    tasks = envs.get_attr("task")
    if not isinstance(tasks[0], Task) or tasks[0].observation != "bank":
        return tasks
    return [family or task for family, task in zip(envs.get_attr("family"), tasks, strict=True)]
