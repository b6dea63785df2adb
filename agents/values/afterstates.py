"""The states that each answer to each candidate would lead to, as the network's inputs."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from cat_gym.baselines.best import Appraisal, BestRule
from cat_gym.episode.batch import Observation

_MOST_FACTORS_WITH_CORRELATIONS = 8
_SURE = 1e-4
_OTHER_FEATURES = 8
MOST_ITEMS_WITH_TOKENS = 32  # in a larger bank, what is learned about each item is more noise than help


class Afterstates(NamedTuple):
    """For n tests, c candidates and s scores. A token is an item given, a passage entered, or the passage open."""

    items: np.ndarray  # (n, c); −1 where too few are allowed
    rule_scores: np.ndarray  # (n, c); the best is 1
    prices: np.ndarray  # (n, c): what the step adds to `cost` for certain
    unit: np.ndarray  # (n,) the worth of the rule's own step, by which costs compare with its scores
    chances: np.ndarray  # (n, c, s)
    features: np.ndarray  # (n, c, s, features)
    ceiling: np.ndarray  # (n, c, s): the most that the cost still to come can be
    is_last: np.ndarray  # (n,) whether this step is the last that `max_items` allows
    tokens: np.ndarray  # (n, tokens) bool: those that every candidate keeps
    new_tokens: np.ndarray  # (n, c, 3): those that each adds; a spare last one stands for none
    spent: Any = None  # (n,) so far
    tolls: Any = 0.0  # (n, c): what the rule charges each for a cohort or a blueprint, in `unit`s


class AfterstateDescriber:
    def __init__(self, rule: BestRule) -> None:
        self.rule, self.task = rule, rule.task
        factors = self.task.bank.n_factors
        self._pairs = np.tril_indices(factors if factors <= _MOST_FACTORS_WITH_CORRELATIONS else 0, -1)
        self.feature_count = 2 * factors + len(self._pairs[0]) + len(self.task.targets) + _OTHER_FEATURES
        self._item_tokens = self.task.bank.n_items * (self.task.bank.n_items <= MOST_ITEMS_WITH_TOKENS)
        self.token_count = self._item_tokens + 2 * len(self.task.passages) + 1

    def afterstates(self, observation: Observation) -> Afterstates:
        task, referee = self.task, self.task.referee
        appraisal = self.rule.appraise(observation, covariances=len(self._pairs[0]) > 0)
        state, after, prices = appraisal.state, appraisal.after, appraisal.prices
        spent = (state.spent[:, None] + prices)[..., None]
        favourite = (np.arange(len(prices)), np.where(appraisal.items >= 0, appraisal.scores, -9).argmax(axis=1))
        if referee.goals:
            ceiling, unit = (referee.most_cost - spent).clip(0) * (1 - appraisal.finishes), prices[favourite]
        else:
            ceiling, prices = after.variance[..., list(task.targets)].mean(axis=-1), np.zeros(prices.shape)
            # Later items make up for most of what one item fails to remove.
            now = state.variance.mean(axis=1)
            unit = (now - (after.chances * ceiling).sum(axis=2)[favourite]).clip(1e-6) * (1 + state.items_given) / 12
        numbers = (appraisal.scores, prices, unit, after.chances, self._features(appraisal, spent), ceiling)
        is_last = state.items_given + 1 >= min(task.max_items, task.bank.n_items)
        parts = (*(array.astype(np.float32) for array in numbers), is_last, *self._tokens(appraisal))
        return Afterstates._make((appraisal.items, *parts, state.spent, appraisal.tolls))

    def _features(self, appraisal: Appraisal, spent: np.ndarray) -> np.ndarray:
        """The numbers here only bring each feature near 1."""
        task, after, bank = self.task, appraisal.after, self.task.bank
        deviation, prior = np.sqrt(after.variance), np.sqrt(np.diag(bank.prior_cov)).astype(np.float32)
        excess = np.log(after.variance[..., sorted(task.targets)] / task.threshold)  # the same in any order
        worst = excess.max(axis=-1, keepdims=True)
        steps = (appraisal.state.items_given[:, None, None, None] + 1) / min(task.max_items, bank.n_items)
        lean, doubt = np.zeros((2, 1), np.float32)
        if stop := task.referee.classification:
            lean = ndtri(after.pass_chance.clip(_SURE, 1 - _SURE))[..., None]
            doubt = 2 * np.sqrt((1 - np.abs(lean) / ndtri(stop.confidence)).clip(0)) - 1
        parts = [
            (after.mean - bank.prior_mean) / prior,
            2 * np.log(deviation / prior) + 1.5,
            2 * (after.covariances / (deviation[..., self._pairs[0]] * deviation[..., self._pairs[1]])).clip(-1, 1),
            np.arcsinh(4 * excess) - 1,
            *(2 * worst - 1, np.arcsinh(12 * worst) - 2, 2 * np.sqrt(excess.clip(0).sum(axis=-1, keepdims=True)) - 1.5),
            *(4 * steps - 1.5, 4 * spent[..., None] / task.referee.most_cost - 1.5, lean, doubt),
            self._left_in_passage(appraisal)[..., None, None],
        ]
        shape = after.chances.shape
        whole = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        return np.concatenate(whole, axis=-1, dtype=np.float32) * (after.chances[..., None] > 0)

    def _left_in_passage(self, appraisal: Appraisal) -> np.ndarray:
        """(n, c): the merit of the other items under each candidate's text, as a multiple of the best item's."""
        passages = self.task.passages
        if not passages:
            return np.zeros(appraisal.items.shape)
        squares = appraisal.merits.clip(0) ** 2
        sums = squares @ (passages.of_item[:, None] == np.arange(len(passages) + 1))  # the last, for none, is 0
        own = np.take_along_axis(squares, appraisal.items, axis=1)
        return 1.5 * np.sqrt((np.take_along_axis(sums, passages.of_item[appraisal.items], axis=1) - own).clip(0)) - 1

    def _tokens(self, appraisal: Appraisal) -> tuple[np.ndarray, np.ndarray]:
        passages, given, spare = self.task.passages, appraisal.state.given, self.token_count - 1
        items, count = appraisal.items.clip(0), self._item_tokens
        kept = np.zeros((len(given), self.token_count), bool)
        kept[:, :count], kept[:, count : count + len(passages)] = given[:, :count], passages.entered(given)
        passage = passages.of_item[items]
        is_entered = np.take_along_axis(kept, count + passage, axis=1)
        entering = np.where((passage < 0) | is_entered, spare, count + passage)
        opening = np.where(passage < 0, spare, count + len(passages) + passage)
        return kept, np.stack([np.where(items < count, items, spare), entering, opening], axis=2)


Describer = AfterstateDescriber  # as release 0.2.0's pickles name it
