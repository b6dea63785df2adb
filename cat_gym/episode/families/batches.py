"""Batches in which each slot has a bank of its own."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from cat_gym.checks import whole_number
from cat_gym.episode.batch import Observation, OutcomeParts, StepResult
from cat_gym.episode.cohort_batch import env_batch
from cat_gym.episode.costs import Prices, Tariff
from cat_gym.episode.env_batch import EnvBatch, Options
from cat_gym.episode.examinees import one_row_from_each
from cat_gym.episode.families.family import TaskFamily
from cat_gym.episode.families.recipes import BankRecipe
from cat_gym.episode.referee import Referee
from cat_gym.episode.state import State, rows_of, set_rows
from cat_gym.episode.stops import Precision
from cat_gym.episode.task import Task
from cat_gym.episode.views import BankNumbers
from cat_gym.features.stacked import StackedModel
from cat_gym.numerics.rows import largest_in_rows


def batch_for(task: Task, slots: int) -> "EnvBatch | SeparateBatches":
    """What a vector env steps."""
    if not isinstance(task, TaskFamily):
        return env_batch(task, slots, screens=True)
    is_plain = isinstance(task.generator, BankRecipe) and task.settings.keys() <= {"max_items", "strict"}
    return StackedBatch(task, slots) if is_plain else SeparateBatches(task, slots)


def next_bank(family: TaskFamily, rng: np.random.Generator, wish: Mapping[str, Any] | None) -> tuple[int, Any]:
    """A bank's number, and the options that are left for the examinee."""
    number = int(rng.random() * family.size())
    if not wish or "bank" not in wish:
        return number, wish
    others = {name: value for name, value in wish.items() if name != "bank"}
    return whole_number(wish["bank"], "options['bank']", 0, family.size() - 1), others


def begun_on_next_bank(family: TaskFamily, rng: np.random.Generator, wish: Mapping[str, Any] | None) -> EnvBatch:
    """A batch of one."""
    number, wish = next_bank(family, rng, wish)
    batch = EnvBatch(family.task(number), 1)
    batch.generators[0] = rng
    batch.begin_next(batch.all_rows, [wish])
    batch._identities[0]["bank"] = number
    return batch


class SeparateBatches:
    """For any family: a batch of one for each slot, behind the methods that a vector env calls."""

    def __init__(self, family: TaskFamily, slots: int) -> None:
        self.family, self.all_rows = family, np.arange(whole_number(slots, "the number of envs", 1))
        self._slots = [EnvBatch(family._first, 1)] * slots
        self.generators = [np.random.default_rng() for _ in range(slots)]

    def reseed(self, row: int, generator: np.random.Generator) -> None:
        self.generators[row] = generator

    def begin_next(self, rows: np.ndarray, options: Options = None) -> None:
        for row, wish in zip(rows.tolist(), options or [None] * len(rows), strict=True):
            self._slots[row] = begun_on_next_bank(self.family, self.generators[row], wish)

    def step(self, rows: np.ndarray, actions: Any) -> StepResult:
        pairs = zip(rows, self._slots[0].checked_items(actions, len(rows)), strict=True)
        results = [self._slots[row].step(self._slots[row].all_rows, item) for row, item in pairs]
        return StepResult(*map(np.concatenate, zip(*results, strict=True)))

    def observe(self, rows: np.ndarray) -> Observation:
        return _joined([self._slots[row].observe(self._slots[row].all_rows) for row in rows])

    def outcomes(self, rows: np.ndarray) -> list[dict[str, Any]]:
        return [self._slots[row].outcome(0) for row in rows]

    def outcome_parts(self, rows: np.ndarray) -> OutcomeParts:
        return {}, self.outcomes(rows)

    def step_infos(self) -> dict[str, np.ndarray]:
        return _joined([slot.step_infos() for slot in self._slots])

    def masks(self) -> np.ndarray:
        return np.concatenate([slot.verdict.mask for slot in self._slots])

    def steps(self) -> np.ndarray:
        return np.concatenate([slot.state.steps for slot in self._slots])

    def task_in(self, row: int) -> Task:
        return self._slots[row].task

    def for_rendering(self, row: int) -> tuple[EnvBatch, int]:
        return self._slots[row], 0


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


class _PrecisionOfSlots(Precision):
    def __init__(self, numbers: BankNumbers) -> None:
        vars(self)["numbers"] = numbers

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        return largest_in_rows(state.variance) <= self.numbers.threshold[state.bank, 0]  # type: ignore[attr-defined]


class _PricesOfSlots(Prices):
    """A recipe's banks have their passages in the same places."""

    def __init__(self, first: Prices, numbers: BankNumbers, max_items: int) -> None:
        self.items, self.passages, self._numbers, self._max_items = first.items, first.passages, numbers, max_items
        self._openers = [np.argmax(first.passages.of_item == number) for number in range(len(first.passages))]
        self._texts = np.zeros((len(numbers.threshold), len(first.passages) + 1))
        self._wasted, self.most = np.zeros((2, len(numbers.threshold)))

    def follow(self, rows: np.ndarray) -> None:
        items = self._numbers.item_costs[rows]
        self._texts[rows, :-1] = self._numbers.passage_costs[rows][:, self._openers]
        self._wasted[rows], self.most[rows] = (
            items.mean(axis=1),
            self.ceilings(items, self._texts[rows], self._max_items),
        )

    def _tariff(self, task: Task, state: State) -> Tariff:
        prices = (self._numbers.item_costs, self._texts, self._wasted, self.most)
        return Tariff(*(each.take(state.bank, axis=0) for each in prices))


class StackedBatch(EnvBatch):
    """For a recipe: the one episode and the one referee, on arrays that have a bank for each slot."""

    def __init__(self, family: TaskFamily, slots: int) -> None:
        super().__init__(first := family._first, slots)
        self.family = family
        self.numbers = numbers = rows_of(first.numbers, np.zeros(slots, int))
        self.model = StackedModel(first.model, numbers.loadings, numbers.intercepts, numbers.threshold, first.targets)
        self._prices = _PricesOfSlots(first.referee.prices, numbers, first.max_items)
        rules = (first.threshold, first.max_items, first.min_items, first.content, self._prices)
        self.referee = Referee([_PrecisionOfSlots(numbers)], *rules, views=first.referee.views, finite_horizon=True)
        self.task = copy.copy(first)
        vars(self.task).update(referee=self.referee, model=self.model, numbers=numbers)
        self.state = self.state._replace(bank=self.all_rows.copy())
        self._observers = [(part, added) for part in self.referee.parts if (added := part.spaces(first))]

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        vars(self.task).update(model=self.model, numbers=self.numbers)  # a task is pickled without them

    def _draw_next(self, rows: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray, None]:
        family: Any = self.family
        generators, (items, factors) = [self.generators[row] for row in rows.tolist()], self.numbers.loadings.shape[1:]
        if options and any(options):
            alone = [begun_on_next_bank(family, rng, wish) for rng, wish in zip(generators, options, strict=True)]
            identities, answers = [it._identities[0] for it in alone], np.vstack([it.hidden_answers for it in alone])
            banks = np.array([identity["bank"] for identity in identities])
            drawn = family.generator.numbers(family._key(banks))
        else:  # the same draws, at once
            uniform, normal = one_row_from_each(generators, 2, factors + items)
            banks, traits = (uniform[:, 0] * family.size()).astype(np.int64), normal[:, :factors]
            drawn = family.generator.numbers(family._key(banks))
            predictors = np.einsum("pjk,pk->pj", drawn.loadings, traits) + drawn.intercepts
            answers = np.where(predictors > normal[:, factors:], np.int8(1), np.int8(-1))
            identities = [{"theta": theta, "bank": bank} for theta, bank in zip(traits, banks.tolist(), strict=True)]
        for row, identity in zip(rows.tolist(), identities, strict=True):
            self._identities[row] = identity
        set_rows(self.numbers, rows, drawn)
        self._prices.follow(rows)
        return answers, np.zeros(len(rows), np.int64), None

    def _clear(self, rows: np.ndarray, answers: np.ndarray, sampling_seeds: Any, held_out: Any) -> None:
        super()._clear(rows, answers, sampling_seeds, held_out)
        self.model.update(self.belief, self.state.responses, rows)

    def _history_rows(self, rows: np.ndarray, items: np.ndarray, answers: np.ndarray) -> np.ndarray:
        loadings, sign = self.numbers.loadings[rows, items], answers[:, None]
        scale = np.sqrt(1 + (loadings**2).sum(axis=1))
        return np.column_stack([sign * loadings, answers * self.numbers.intercepts[rows, items], scale])

    def cost(self, rows: Any) -> np.ndarray:
        most = self._prices.most[rows]
        return np.where(self.verdict.success[rows], self.state.spent[rows], most)

    def task_in(self, row: int) -> Task:
        return self.family.task(self._identities[row].get("bank", 0))
