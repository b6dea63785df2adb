"""A batch whose slots draw their own examinees: what the single and vector envs share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.examinees import ExamineeStream
from cat_gym.episode.held_out import hold_out
from cat_gym.episode.task import Task

_KEPT_SINCE_RELEASE_2 = ("generators", "_streams", "_identities", "_held_out", "history", "cap_relaxed")


class EnvBatch(EpisodeBatch):
    """Each slot has its own random stream, so its tests do not depend on the other slots."""

    def __init__(self, task: Task, slots: int) -> None:
        super().__init__(task, slots)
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

    def begin_next(self, rows: np.ndarray, options: Sequence[Mapping[str, Any] | None] | None = None) -> None:
        """Start a test for the next examinee of each slot."""
        if len(rows) == 0:
            return
        people = []
        for row, wish in zip(rows.tolist(), options or [None] * len(rows), strict=True):
            people.append(self._streams[row].next(self.generators[row], wish))
            self._identities[row] = people[-1].identity
        answers, seeds = np.array([each.answers for each in people]), np.array([each.sampling_seed for each in people])
        share = self.task.population.held_out
        offered, held = hold_out(answers, share, seeds) if share else (answers, None)
        self.begin(rows, offered, seeds, held)

    def imagine(self, traits: np.ndarray, generator: np.random.Generator) -> None:
        """Cut a copy of one slot loose from the people and the random stream of its original."""
        self.generators, self._identities = [generator], [{"theta": traits}]
        self._streams = [ExamineeStream(self.task.population)]

    def outcome(self, row: int) -> dict[str, Any]:
        outcome = {**super().outcome(row), **self._identities[row]}
        if (stop := self.referee.classification) is not None and "theta" in outcome:
            outcome["is_correct"] = outcome["passed"] == bool(stop.passes(outcome["theta"][list(self.task.targets)]))
        return outcome
