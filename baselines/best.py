"""`best-rule`: the strongest one-step rule that we know, aware of a task's costs, cuts and chance of finishing."""

import json
import numbers
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from cat_gym.agent_interface import ScoringAgent, spread_over_bank
from cat_gym.baselines.shadow import relative
from cat_gym.baselines.steering import Steering
from cat_gym.checks import one_of, whole_number
from cat_gym.envs.tasks import family_name, short_name, tasks_on
from cat_gym.episode.batch import Observation
from cat_gym.episode.families.family import TaskFamily, one_bank
from cat_gym.episode.parts import Constraint
from cat_gym.episode.state import State, Trail, moments_of, state_from
from cat_gym.episode.stops import BUILT_IN_STOPS
from cat_gym.episode.task import EnvOrTask, Task, task_of
from cat_gym.features.belief import BeliefModel
from cat_gym.features.outcomes import FINISH_BLUR, NextMoments, next_moments
from cat_gym.items.coding import code_of
from cat_gym.per_bank import PerBank
from cat_gym.posterior.lattice import default_size

_SETTINGS_FILES = {None: "tuned.json", "0.2.0": "tuned-0.2.0.json"}
_TUNED_FOR = ("targets", "threshold", "fixed_length", "stop", "costs", "passages")  # and the bank
CANDIDATES = 16
_POINTS_FOR_CUTS = 1024
_BRANCHES_AT_ONCE = 512
_TINY = 1e-12
_OPENER_LEAD = 1.05  # small, so that a learner that starts from the rule's scores can overrule it
_WEIGHT_RANGE = (0, 1_000)
# Beyond these, powers overflow or a setting means its opposite.
_RANGES = {"others": (-1_000, 1_000), "focus": (0, 50), "curve": (-10, 10), "price_power": (0, 5), "follow_on": (0, 1)}


@dataclass(frozen=True)
class RuleSettings:
    """An item's score is its merit over its price. The parts of the merit are each relative to the best item's.

    :param progress: the weight of the expected fall in the distance to the goal.
    :param finish: the weight of the chance that the item ends the test with its goal met.
    :param removed: the weight of the targets' expected fall in variance.
    :param others: the weight of the same for the other factors.
    :param focus: a target's fall counts in proportion to this power of its variance; distances add up as such a norm.
    :param curve: the shape of the distance. At 1 it is the information that is lacking, and at 0 a logarithm.
    :param overshoot: how much progress past the goal counts.
    :param price_power: the power of the price.
    :param follow_on: in pricing a passage, how much each further item of it counts against the one before.
    :param stay: a factor on the scores of the open passage.
    :param opener: the number of the item to give first, wherever the mask allows it.
    """

    progress: float = 1.0
    finish: float = 0.5
    removed: float = 0.5
    others: float = 0.0
    focus: float = 4.0
    curve: float = 0.5
    overshoot: float = 0.25
    price_power: float = 1.0
    follow_on: float = 0.7
    stay: float = 1.2
    opener: int | None = None

    def __post_init__(self) -> None:
        weights = dict(vars(self))
        if (opener := weights.pop("opener")) is not None:
            whole_number(opener, "best-rule's opener", 0)
        for name, value in weights.items():
            low, high = _RANGES.get(name, _WEIGHT_RANGE)
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
                raise ValueError(f"best-rule's {name} must be a number from {low:,} to {high:,}, not {value!r}")


@cache
def _tuned(release: str | None) -> dict[str, dict[str, Any]]:
    return json.loads(Path(__file__).with_name(_SETTINGS_FILES[release]).read_text("utf-8"))


def settings_for(env: EnvOrTask, release: str | None = None) -> RuleSettings:
    """The settings tuned for the registered task with this bank, targets, stop and costs; otherwise the defaults.

    :param env: an env or a `Task`. Its `max_items`, observation, constraints and people may be any. A registered
        family has one tuning for all its banks.
    :param release: `"0.2.0"` gives the settings that the registered task had then.
    """
    if release is not None:
        one_of(release, "release", [name for name in _SETTINGS_FILES if name])
    task = task_of(env)
    if isinstance(task, TaskFamily):
        return RuleSettings(**_tuned(release).get(family_name(task) or "", {}))
    tuned, purpose = _tuned(release), _purpose(task)
    alike = [each for each in tasks_on(task.bank) if short_name(str(each.id)) in tuned and _purpose(each) == purpose]
    if not alike:
        return RuleSettings()
    nearest = min(alike, key=lambda each: abs((each.exposure_cap or 1) - (task.exposure_cap or 1)))
    return RuleSettings(**tuned[short_name(str(nearest.id))])


def _purpose(task: Task) -> list[Any]:
    return list(map(task.describe().get, _TUNED_FOR))


class Appraisal(NamedTuple):
    """The rule's view of a batch of tests."""

    state: State
    items: np.ndarray  # (people, candidates); −1 where too few are allowed
    prices: np.ndarray  # (people, candidates)
    scores: np.ndarray  # (people, candidates); the best is 1
    after: NextMoments
    finishes: np.ndarray  # (people, candidates, scores): the chance that the goal is then met
    merits: np.ndarray  # (people, items), from `gain` alone; 0 where masked
    quick_scores: np.ndarray  # (people, items): those for their price, by which the candidates were chosen
    tolls: Any = 0.0  # (people, candidates): what a cohort or a blueprint took off their scores


class BestRule(ScoringAgent):
    """Lists the items with the most `gain` for their price, and ranks those by the exact effect of each answer.

    :param task: the `Task` to serve, or its env.
    :param settings: by default `settings_for(task)`.
    """

    reads_rules = True
    _per_bank: PerBank | None = None

    def __init__(self, task: EnvOrTask, settings: RuleSettings | None = None) -> None:
        if not isinstance(settings, RuleSettings | None):
            raise ValueError(f"best-rule's settings must be a RuleSettings, not a {type(settings).__name__}")
        task = task_of(task)
        self.made_for = self.task = task
        self.settings = settings or settings_for(task)
        if self.settings.opener is not None:
            whole_number(self.settings.opener, "best-rule's opener", 0, task.bank.n_items - 1)
        self._per_bank = (
            PerBank(partial(BestRule, settings=self.settings), task) if isinstance(task, TaskFamily) else None
        )
        self._targets, self._keys = (
            list(task.targets),
            task.observation_space().keys() - {"history", "psi", "steps_left", "rule_totals"},
        )
        self._is_other = ~np.isin(np.arange(task.bank.n_factors), self._targets)
        self._cuts = np.full(task.bank.n_factors, -np.inf)
        if stop := task.referee.classification:
            self._cuts[self._targets] = stop.cuts
        passage_of = task.passages.of_item
        self._passages = [np.flatnonzero(passage_of == passage) for passage in range(len(task.passages))]

    @cached_property
    def _model(self) -> BeliefModel:
        task = self.task
        if task.referee.classification is None or task.posterior != "qmc":
            return task.model
        return BeliefModel(task.bank, points=max(default_size(task.bank), _POINTS_FOR_CUTS))

    @cached_property
    def _steering(self) -> Steering | None:
        return Steering(self.task) if self.task.blueprint or self.task.cohort else None

    @cached_property
    def _asks_referee(self) -> bool:
        """Whether a part of the user's has a say in when the goal is reached."""
        goals = self.task.referee.goals
        own = [each for each in self.task.constraints if each is not self.task.blueprint]
        delays = any(type(each).complete is not Constraint.complete for each in own)
        return any(delays or type(goal) not in BUILT_IN_STOPS for goal in goals)

    def scores(self, observation: Observation) -> np.ndarray:
        if self._per_bank is not None:
            return self._per_bank.scores(observation)
        appraisal = self.appraise(observation)
        return spread_over_bank(appraisal.items, appraisal.scores.clip(-1), relative(appraisal.quick_scores) - 3)

    def appraise(self, observation: Observation, covariances: bool = False) -> Appraisal:
        """The candidates, their scores, and the posterior after each of their answers.

        :param observation: the env's dict observation, with a batch axis.
        :param covariances: also work out the covariances between factors.
        """
        task, settings = one_bank(self.task, "appraise"), self.settings
        if not self._keys <= observation.keys() or observation["responses"].shape[1] != task.bank.n_items:
            raise ValueError(f"best-rule needs the whole observation of its task, which has {task.bank.n_items} items")
        observation = task.with_posterior(observation)
        state, allowed = task.state_of(observation), observation["action_mask"] > 0
        variance = observation["posterior_cov"].diagonal(axis1=1, axis2=2).clip(_TINY)
        weights = np.zeros(variance.shape, np.float32)
        weights[:, self._targets] = relative(self._urgency(observation, state))
        removed = relative(np.einsum("pjk,pk->pj", observation["gain"], weights) * allowed)
        if settings.others and self._is_other.any():
            others = relative(observation["gain"][..., self._is_other].sum(axis=2) * allowed)
        else:
            others = np.zeros_like(removed)
        prices = np.broadcast_to(task.referee.prices.of_all(state.open_passage), allowed.shape)
        quick = removed + settings.others * others
        per_price = self._per_price(quick, prices, state) if task.referee.needs_spent else np.ones_like(quick)
        quick_scores = np.where(allowed, quick * per_price, -1)
        if steer := self._steering and self._steering.steer(observation, quick_scores):
            allowed, quick_scores = steer.allowed, steer.listing()
        opener = -1 if settings.opener is None else settings.opener
        opens = allowed & (state.items_given == 0)[:, None] & (np.arange(task.bank.n_items) == opener)
        items = self._candidates(np.where(opens, np.inf, quick_scores), allowed)
        after = next_moments(self._model, observation["responses"], variance, items, self._cuts, covariances)
        removed, others, prices, per_price = (
            np.take_along_axis(values, items, axis=1) for values in (removed, others, prices, per_price)
        )
        progress, finishes = self._toward_goal(state, after, items >= 0)
        if self._asks_referee:
            finishes = self._judged_finishes(state, items, after.chances)
        merits = settings.progress * progress + settings.finish * (after.chances * finishes).sum(axis=2)
        merits += settings.removed * removed + settings.others * others
        scores = relative(merits * per_price * (items >= 0))
        scores, tolls = steer.charged(items, scores) if steer else (scores, 0.0)
        if opens.any():
            scores = relative(np.where(np.take_along_axis(opens, items, axis=1) & (items >= 0), _OPENER_LEAD, scores))
        return Appraisal(state, items, prices, scores, after, finishes, quick, quick_scores, tolls)

    def _urgency(self, observation: Observation, state: State) -> np.ndarray:
        """(people, targets): what a share of each variance is worth."""
        variance = state.variance.astype(float).clip(_TINY)
        if self.task.referee.classification is None or self.task.referee.precision:
            return relative(variance) ** self.settings.focus
        # Most of all a target that is near its cut; and one that is surely failed decides the test alone.
        margins = (observation["posterior_mean"] - self._cuts)[:, self._targets] / np.sqrt(variance)
        return np.exp(-self.settings.focus / 8 * (margins.clip(0) ** 2 - margins.clip(0).min(axis=1)[:, None] ** 2))

    def _candidates(self, quick_scores: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        count = CANDIDATES * (2 if self.task.referee.classification else 1)
        if count >= allowed.shape[1]:
            return np.where(allowed, np.arange(allowed.shape[1]), -1)
        items = np.sort(np.argpartition(-quick_scores, count, axis=1)[:, :count], axis=1)
        return np.where(np.take_along_axis(allowed, items, axis=1), items, -1)

    def _per_price(self, merits: np.ndarray, prices: np.ndarray, state: State) -> np.ndarray:
        """What turns a merit into a score. A text's cost is spread over the items that are likely to follow."""
        settings, own = self.settings, self.task.referee.prices.items
        per_price = prices**-settings.price_power
        for passage, items in enumerate(self._passages):
            order = np.argsort(-merits[:, items] / own[items], axis=1)
            chances = settings.follow_on ** np.arange(len(items))
            gathered = (np.take_along_axis(merits[:, items], order, axis=1) * chances).cumsum(axis=1)
            rates = gathered / (self.task.passages.costs[passage] + (own[items][order] * chances).cumsum(axis=1))
            entering = (rates.max(axis=1) / np.maximum(rates[:, 0], _TINY)) ** settings.price_power
            per_price[:, items] *= np.where(state.open_passage == passage, settings.stay, entering)[:, None]
        return per_price

    def _toward_goal(self, state: State, after: NextMoments, is_listed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's expected progress, relative to the best, and the chance that each score finishes."""
        referee, variances = self.task.referee, after.variance[..., self._targets].astype(float)
        falls, finishes = [], np.zeros(after.chances.shape)
        if referee.precision or not referee.classification:
            falls.append(self._imprecision(state.variance)[:, None, None] - self._imprecision(variances))
        if referee.precision:
            finishes = expit(np.log(self.task.threshold / variances.max(axis=-1)) / FINISH_BLUR)
        if stop := referee.classification:
            chances = after.pass_chance.astype(float)
            now = (after.chances * chances).sum(axis=2, keepdims=True)  # on the same points, so errors cancel
            falls.append(self._doubt(now, stop.confidence) - self._doubt(chances, stop.confidence))
            finishes = np.maximum(finishes, expit((np.abs(chances - 0.5) + 0.5 - stop.confidence) / FINISH_BLUR))
        progress = [relative((after.chances * fall).sum(axis=2) * is_listed) for fall in falls]
        may_stop = state.items_given + 1 >= self.task.min_items
        if self.task.blueprint and referee.goals:
            may_stop &= self.task.blueprint.complete(state)
        if self.task.content.limits:
            may_stop &= ~self.task.content.owed(state.given).any(axis=1)
        return np.mean(progress, axis=0), finishes * may_stop[:, None, None]

    def _judged_finishes(self, state: State, items: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """1 where the referee would end the test with success. Each score takes an update of the posterior."""
        task, finishes, branches = self.task, np.zeros(chances.shape), np.argwhere(chances > 0)
        for start in range(0, len(branches), _BRANCHES_AT_ONCE):
            who, place, score = branches[start : start + _BRANCHES_AT_ONCE].T
            responses, given = state.responses[who].astype(np.int8), items[who, place]
            responses[np.arange(len(who)), given] = code_of(score)
            moments = moments_of(task, task.model.belief(responses, item_features=task.referee.needs_gain))
            available = state.available[who] & (responses == 0)
            after = state_from(task, responses, Trail(responses != 0, given), available=available, **moments)
            finishes[who, place, score] = task.referee.judge(after).success
        return finishes

    def _imprecision(self, variances: np.ndarray) -> np.ndarray:
        settings, threshold = self.settings, self.task.threshold
        if self.task.referee.precision is None:  # at curve 0 this is the mean variance, which is then the cost
            return _box_cox(variances.clip(_TINY), 1 - settings.curve).mean(axis=-1)
        lacking = -_box_cox(threshold / variances.clip(_TINY), settings.curve)
        norm = 1 + (settings.focus - 1) / 5
        distance = (lacking.clip(0) ** norm).sum(axis=-1) ** (1 / norm)
        return distance + settings.overshoot * lacking.clip(-1, 0).mean(axis=-1)

    def _doubt(self, pass_chance: np.ndarray, confidence: float) -> np.ndarray:
        """A concave function of the chance of passing, so that every answer is expected to lower it."""
        power = 0.3 + self.settings.curve
        doubt, bound = (
            np.exp(-power * ndtri(np.clip(chance, 1e-4, 1 - 1e-4)) ** 2) for chance in (pass_chance, confidence)
        )
        return np.maximum(doubt - bound, self.settings.overshoot * (doubt - bound))


def _box_cox(values: np.ndarray, power: float) -> np.ndarray:
    return np.log(values) if abs(power) < 1e-6 else (values**power - 1) / power
