"""A batch whose slots draw their own examinees: what the single and vector envs share."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cat_gym.episode.batch import EpisodeBatch, OutcomeParts
from cat_gym.episode.examinees import ExamineeStream
from cat_gym.episode.held_out import hold_out
from cat_gym.episode.referee import Verdict
from cat_gym.episode.rewards import cost_reward, paper_reward
from cat_gym.episode.state import set_rows
from cat_gym.episode.stops import Precision
from cat_gym.episode.task import Task
from cat_gym.numerics.rows import largest_in_rows

Options = Sequence[Mapping[str, Any] | None] | None
_KEPT_SINCE_RELEASE_2 = ("generators", "_streams", "_identities", "_held_out", "history", "cap_relaxed")


class EnvBatch(EpisodeBatch):
    """Each slot has its own random stream, so its tests do not depend on the other slots.

    With `screens`, a posterior that nobody sees is worked out exactly only where the test might stop.
    """

    _screens = False

    def __init__(self, task: Task, slots: int, screens: bool = False) -> None:
        super().__init__(task, slots)
        is_only_for_stop = task.reward in (paper_reward, cost_reward) and not task.constraints
        is_precision = [type(goal) for goal in task.referee.goals] == [Precision]
        self._screens = screens and task.observation == "answers" and is_only_for_stop and is_precision
        self.generators = [np.random.default_rng() for _ in range(slots)]
        self._streams = [ExamineeStream(task.population) for _ in range(slots)]
        self._identities: list[dict[str, Any]] = [{} for _ in range(slots)]

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "state" in stored:
            return vars(self).update(stored)
        # Pickled by release 2, whose arrays were others: the tests are set up again from their answers.
        EnvBatch.__init__(self, stored["task"], len(stored["all_rows"]))
        given, passage = stored["responses"] != 0, stored["task"].passages.of_item
        order = np.argsort(~given + (passage == stored["open_passage"][:, None]) / 2, axis=1)
        items = np.where(np.take_along_axis(given, order, axis=1), order, -1)
        self.set_tests(self.all_rows, items, stored["hidden_answers"], stored["sampling_seeds"])
        vars(self).update({name: stored[name] for name in _KEPT_SINCE_RELEASE_2})
        self.state.steps[:] = stored["length"]
        if stored["ledger"] is not None:
            self.state.uses[:], self.state.tests[:] = stored["ledger"].uses, stored["ledger"].tests
        self._follow(self.all_rows)

    def reseed(self, row: int, generator: np.random.Generator) -> None:
        """Start the slot over: what follows depends on `generator` alone."""
        self.generators[row] = generator
        self._streams[row].restart()
        if self.state.uses is not None:
            self.state.uses[row] = self.state.tests[row] = 0

    def begin_next(self, rows: np.ndarray, options: Options = None) -> None:
        """Start a test for the next examinee of each slot."""
        if len(rows) == 0:
            return
        answers, seeds, held = self._draw_next(rows, options)
        if not (self._is_quick_to_follow and answers.all()):
            return self.begin(rows, answers, seeds, held)
        self._clear(rows, answers, seeds, held)
        set_rows(self.verdict, rows, self._first_verdict)

    @cached_property
    def _first_verdict(self) -> Verdict:
        """Of anyone who can be given every item."""
        return self.referee.judge(self._first._replace(bank=None if self.state.bank is None else self.all_rows[:1]))

    def _draw_next(self, rows: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        population, slots = self.task.population, rows.tolist()
        if population.answers is None and population.people is None and not any(options or ()):
            seeds, traits, answers = population.one_from_each([self.generators[row] for row in slots])
            identities = [{"theta": theta} for theta in traits]
        else:
            wishes = zip(slots, options or [None] * len(rows), strict=True)
            people = [self._streams[row].next(self.generators[row], wish) for row, wish in wishes]
            answers, seeds = (np.array([each[field] for each in people]) for field in range(2))
            identities = [each.identity for each in people]
        for row, identity in zip(slots, identities, strict=True):
            self._identities[row] = identity
        offered, held = hold_out(answers, population.held_out, seeds) if population.held_out else (answers, None)
        return offered, seeds, held

    def _update_belief(self, rows: np.ndarray) -> None:
        update = self.task.model.update_for_stop if self._screens else self.task.model.update
        update(self.belief, self.state.responses, rows, self.trail.seeds)

    def imagine(self, traits: np.ndarray, generator: np.random.Generator) -> None:
        """Cut a copy of one slot loose from the people and the random stream of its original."""
        self.generators, self._identities = [generator], [{"theta": traits}]
        self._streams = [ExamineeStream(self.task.population)]

    def outcome_parts(self, rows: np.ndarray) -> OutcomeParts:
        columns, others = super().outcome_parts(rows)[0], [self._identities[row] for row in rows.tolist()]
        if (stop := self.referee.classification) is not None:
            for place, (own, passed) in enumerate(zip(others, columns["passed"].tolist(), strict=True)):
                if "theta" in own:
                    passes = bool(stop.passes(own["theta"][list(self.task.targets)]))
                    others[place] = own | {"is_correct": passed == passes}
        return columns, others

    def step_infos(self) -> dict[str, np.ndarray]:
        """What every step's `info` tells of the posterior."""
        return {} if self.task.observation == "answers" else {"max_variance": largest_in_rows(self.state.variance)}

    def masks(self) -> np.ndarray:
        return self.verdict.mask.copy()

    def steps(self) -> np.ndarray:
        return self.state.steps

    def task_in(self, row: int) -> Task:
        return self.task

    def for_rendering(self, row: int) -> tuple[EpisodeBatch, int]:
        """A batch that has this slot's test, with its own task and its exact posterior, and its row there."""
        twin = self.taken(np.array([row]))
        twin.task, twin._screens = self.task_in(row), False
        twin.referee, twin.state = twin.task.referee, twin.state._replace(bank=None)
        if self._screens and twin.state.items_given[0]:
            twin._update_belief(twin.all_rows)
            twin._follow(twin.all_rows)
        return twin, 0
