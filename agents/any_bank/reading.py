"""Which tasks the planner serves, and their observations as its search needs them."""

import numpy as np

from cat_gym.agents.any_bank.arrays import Described, Tests
from cat_gym.agents.any_bank.features import describe
from cat_gym.episode.batch import Observation
from cat_gym.episode.costs import Prices
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.stops import Precision
from cat_gym.episode.task import Task
from cat_gym.episode.views import BankNumbers
from cat_gym.features.stacked import stacked_cloud

_PAST_THE_GOAL = 0.8  # a test that is made to go on aims at this share of its variance


def check_served(task: Task) -> None:
    others = {
        "items with more than two scores": task.bank.top_scores.max() > 1,
        "parameter draws": task.bank.n_draws,
        "any stop but a precision": [type(stop) for stop in task.stops] != [Precision],
        "min_items": task.min_items > 1,
        "content limits or enemies": bool(task.content),
        "constraints": task.constraints,
        "an exposure cap": task.exposure_cap,
        "a cohort": task.cohort,
        "an observation of answers alone": task.observation == "answers",
        "posterior='sun'": task.posterior == "sun",
    }
    if refused := [name for name, is_set in others.items() if is_set]:
        raise ValueError(
            "the planner serves right-or-wrong items with prices, passages and a precision stop, so it cannot take "
            + " or ".join(refused)
        )


class Reader:
    """For one task, or for a family of probit banks."""

    def __init__(self, task: Task) -> None:
        self.task, bank = task, task.bank
        self._prior = np.array([bank.prior_mean, np.diag(bank.prior_cov)])
        self._is_target = np.isin(np.arange(bank.n_factors), task.targets)

    def tests(self, observation: Observation) -> tuple[Tests, np.ndarray]:
        """Also gives the unit of their costs, which is each bank's mean item price."""
        task, responses = self.task, np.ascontiguousarray(observation["responses"], np.int8)
        if responses.shape[1] != task.bank.n_items:
            raise ValueError(f"the planner was loaded for {task.bank.n_items} items, not {responses.shape[1]}")
        if isinstance(task, TaskFamily):
            banks = BankNumbers(*(observation[key] for key in BankNumbers._fields[:6]))
            cloud = stacked_cloud(task._first.model, banks.loadings, banks.intercepts, responses)
        else:
            banks = BankNumbers(*(values.repeat(len(responses), axis=0) for values in task.numbers[:6]))
            cloud = task.model.posterior.cloud(responses)
        passage, unit = banks.passage.astype(np.int64), banks.item_costs.mean(axis=1, keepdims=True)
        order = passage.argsort(axis=1, kind="stable")
        opens = np.diff(np.take_along_axis(passage, order, axis=1), prepend=-1) > 0
        most = Prices.ceilings(
            banks.item_costs, np.take_along_axis(banks.passage_costs, order, 1) * opens, task.max_items
        )
        steps_left = observation.get("steps_left", task.max_items - (responses != 0).sum(axis=1, keepdims=True))[:, 0]
        spent = most * observation["spent_share"][:, 0] if task.referee.needs_spent else task.max_items - steps_left
        variance = observation["posterior_cov"].diagonal(axis1=1, axis2=2).astype(np.float32)
        worst, threshold = variance[:, self._is_target].max(axis=1), banks.threshold[:, 0]
        threshold = np.where(worst < 0.999 * threshold, _PAST_THE_GOAL * worst, threshold)
        limits = np.column_stack([threshold, (most - spent) / unit[:, 0], steps_left.clip(1)])
        prices = (banks.item_costs / unit, banks.passage_costs / unit)
        numbers = np.stack(np.broadcast_arrays(banks.intercepts, task.bank.lower, task.bank.upper, *prices), axis=2)
        opened = np.where(observation.get("open_passage", 0) > 0, passage, -1).max(axis=1)
        loadings, numbers, limits = (
            np.array(each, np.float32, order="C") for each in (banks.loadings, numbers, limits)
        )
        arrays = (passage, order, observation["action_mask"] > 0, opened, limits, variance, cloud.points, cloud.weights)
        return Tests(loadings, numbers, *map(np.ascontiguousarray, arrays)), unit[:, 0]

    def describe(self, tests: Tests, roots: np.ndarray, paths: np.ndarray) -> Described:
        return describe(tests, self._prior, self._is_target, self.task.bank.link == "logit", roots, paths)
