"""A blueprint as it serves one task: in the bank's order, and at the task's length."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import Space, spaces

from cat_gym.checks import listed, printable
from cat_gym.episode.blueprints import highs
from cat_gym.episode.blueprints.assembly import best_tests
from cat_gym.episode.blueprints.mask import ExactMask
from cat_gym.episode.blueprints.program import program_of
from cat_gym.episode.blueprints.rules import LENGTH, ORDER, Rule
from cat_gym.episode.blueprints.sequence import sequencing_of
from cat_gym.episode.parts import Constraint, Goal
from cat_gym.episode.state import State, Trail
from cat_gym.episode.stops import Budget

if TYPE_CHECKING:
    from cat_gym.episode.blueprints.blueprint import Blueprint
    from cat_gym.episode.task import Task

_LARGEST_TOTAL = 1e15


def refuse_impossible(rules: Sequence[Rule], passage: np.ndarray, passages: int) -> None:
    def is_possible(some: Sequence[Rule]) -> bool:
        program = program_of(some, passage, passages)
        return highs.solve(program, np.zeros(len(program.sizes)), program.sizes) is not None

    if not is_possible(rules):
        culprits = "".join(f"\n  {rule}" for rule in highs.conflict(rules, is_possible))
        raise ValueError(
            printable(f"no test can meet the blueprint. These conflict, and without any one would not:{culprits}")
        )


class ServedBlueprint(Constraint):
    """It counts an item that a live test has skipped: the test that is shown meets the rules."""

    needs = ()

    def __init__(
        self, source: "Blueprint", names: Sequence[str], passage: Sequence[int], fewest: int, most: int
    ) -> None:
        place = {name: row for row, name in enumerate(source.item_names)}
        rows = [place[name] for name in names]
        self.source, self.passage, self._passages = source, source.passage[rows], len(source.passage_names)
        self.rules = [
            rule if rule.on_passages else rule._replace(weights=rule.weights[:, rows]) for rule in source.rules
        ]
        self._take_length(fewest, most)
        self.program = program_of(self.rules, self.passage, self._passages)
        self.order = sequencing_of(self.rules, np.array(passage), self.passage)
        self._mask, self._fewest = ExactMask(self.program, self.order), fewest
        totalled = [rule for rule in self.rules if rule.kind != ORDER]
        pads = {True: (len(rows), 0), False: (0, self._passages)}
        self._totalling = np.vstack([np.pad(rule.weights, ((0, 0), pads[rule.on_passages])) for rule in totalled]).T
        nothing = np.zeros((1, len(rows)), bool)
        if not self._mask(nothing, ~nothing, np.array([-1])).any():
            refuse_impossible(self.rules, self.passage, self._passages)

    @staticmethod
    def of(source: "Blueprint", task: "Task") -> "ServedBlueprint":
        _check(source, task)
        has_goal = any(isinstance(stop, Goal) for stop in task.stops)
        fewest = max(task.min_items, 1) if has_goal else task.max_items
        passage = tuple(task.passages.of_item.tolist())
        served = _served(source, task.bank.item_names, passage, fewest, task.max_items)
        if task.population.answers is not None:
            served._check_people(task.population.answers != 0, task.population.ids)
        return served

    def _take_length(self, fewest: int, most: int) -> None:
        own = [rule for rule in self.rules if rule.kind == LENGTH and not rule.on_passages]
        if len({rule.low for rule in own}) > 1 or any(rule.low == fewest == most for rule in own):
            return
        text = f"{fewest} to {most} items, by its stop and limits" if fewest != most else f"{most} items"
        length = Rule("length", "the task's", text, LENGTH, False, np.ones((1, len(self.passage))), fewest, most)
        self.rules = [length, *(rule for rule in self.rules if rule.kind != LENGTH or rule.on_passages)]

    def _check_people(self, has_answer: np.ndarray, ids: Sequence[str]) -> None:
        some = np.flatnonzero(has_answer.any(axis=1) & ~has_answer.all(axis=1))
        values, nothing = np.zeros(has_answer[some].shape), np.zeros_like(has_answer[some])
        found = best_tests(self.program, self.order, values, nothing, has_answer[some], np.full(len(some), -1))
        if lacking := [ids[person] for person in some[~found.any(axis=1)]]:
            raise ValueError(
                f"no test of the items that they answered meets the blueprint; leave out {listed(lacking)}"
            )

    def could_share(self, share: float) -> bool:
        """False if no mixture of valid tests keeps every item within this share of them. True is no promise."""
        upper = np.where(np.arange(len(self.program.sizes)) < self.program.items, share, 1)
        return highs.solve(self.program, np.zeros(len(upper)), upper, is_whole=False) is not None

    def allowed(self, state: State) -> np.ndarray:
        return self._mask(_shown(state), state.available, _open_passage(state))

    def complete(self, state: State) -> np.ndarray:
        found = (shown := _shown(state)).sum(axis=1) >= self._fewest
        if found.any():
            found[found] = self.program.holds(self.counts(shown[found]))
        return found

    def counts(self, tests: np.ndarray) -> np.ndarray:
        """(n, columns): the items of some tests, then their passages."""
        counts = np.zeros((len(tests), len(self.program.sizes) + 1))
        test, item = np.nonzero(tests)
        counts[test, item] = counts[test, self.program.switch[item]] = 1
        return counts[:, :-1]

    def weights_by_item(self) -> np.ndarray:
        """(items, totals): what each adds to `rule_totals`, with its passage."""
        own, passages = self._totalling[: len(self.passage)], self._totalling[len(self.passage) :]
        return own + np.pad(passages, ((0, 1), (0, 0)))[self.passage]

    def best_tests(self, values: np.ndarray, state: State) -> np.ndarray:
        """(n, items) bool: the valid tests with the most of these values that tests can become, or nothing."""
        return best_tests(self.program, self.order, values, _shown(state), state.available, _open_passage(state))

    def spaces(self, task: "Task") -> dict[str, Space]:
        return {"rule_totals": spaces.Box(-_LARGEST_TOTAL, _LARGEST_TOTAL, self._totalling.shape[1:], np.float32)}

    def observe(self, task: "Task", state: State) -> dict[str, np.ndarray]:
        test, column = np.nonzero(self.counts(_shown(state)))
        totals = np.zeros((len(state.steps), self._totalling.shape[1]))
        np.add.at(totals, test, self._totalling[column])  # a product would round by the batch's size
        return {"rule_totals": totals}

    def _keep(self, task: "Task", state: State, trail: Trail) -> State:
        return state._replace(shown=trail.shown)

    def _outcome(self, state: State, rows: np.ndarray) -> dict[str, Any]:
        return {"is_valid": self.program.holds(self.counts(_shown(state)[rows]))}


_served = lru_cache(maxsize=16)(ServedBlueprint)


def _shown(state: State) -> np.ndarray:
    return state.given if state.shown is None else state.shown


def _open_passage(state: State) -> np.ndarray:
    return np.full(len(state.steps), -1) if state.open_passage is None else state.open_passage.astype(np.int64)


def _check(source: "Blueprint", task: "Task") -> None:
    if task.content:
        raise ValueError(
            "beside a blueprint, content_limits and enemies could leave no valid test; add them to its rows"
        )
    if task.population.held_out:
        raise ValueError("held_out could take away an answer that the blueprint needs, so they cannot go together")
    if any(isinstance(stop, Budget) for stop in task.stops):
        raise ValueError("a Budget could run out before a blueprint is met; bound the costs with a Sum among its rows")
    theirs = {
        frozenset(task.bank.item_names[item] for item in passage["items"]) for passage in task.passages.describe()
    }
    if source.passage_names and theirs != set(map(frozenset, source.passages_of().values())):
        raise ValueError("passages must group the items as the blueprint's STID does; it then adds only their costs")
