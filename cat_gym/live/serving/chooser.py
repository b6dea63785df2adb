"""The next item or the end, and the estimate, for many tests at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.task import Task
from cat_gym.live.sittings import Log, Sittings, checked_min_gain
from cat_gym.live.skips import SkipRules
from cat_gym.live.store import rounded
from cat_gym.scores import accurate_model
from cat_gym.wrapping import adapted

MOST_AT_ONCE = 32  # more would save little, and keep the first of them waiting


class Standing(NamedTuple):
    """Where a test is after its log."""

    asked: int | None
    outcome: dict[str, Any] | None
    spent: float
    cap_relaxed: bool
    mean: list[float]
    sd: list[float]
    pass_chance: float | None


class Chooser:
    """It keeps nothing about any test. An agent with a memory is shown each test again from its start."""

    def __init__(self, agent: Agent, task: Task, min_gain: float | None = None) -> None:
        if task.cohort and (task.blueprint or task.content.has_minimums):
            raise ValueError(
                "served tests run at once, so in a cohort one could take the last use of an item that another needs "
                "for its blueprint or its minimums; use an exposure cap, which gives way"
            )
        self.task, self.min_gain = task, checked_min_gain(min_gain, task)
        self._agent, self._batch = adapted(agent, task), Sittings(task, MOST_AT_ONCE)
        self._model = accurate_model(task.bank)

    def rehearse(self) -> None:
        """Compile the kernels and try the agent now, so that no person waits for that or meets its failure."""
        unused = np.zeros(self.task.bank.n_items, np.int64)
        if (first := self.advance([[]], 1, unused)[0].asked) is None:
            raise ValueError("every test would end before its first item: lower min_gain")
        self.advance([[(first, 0)]], 1, unused)

    def advance(
        self, logs: Sequence[Log], tests: int, uses: np.ndarray, rules: Sequence[SkipRules] = ()
    ) -> list[Standing]:
        """`tests` have begun, these among them. `uses` counts the tests that showed each item, and is added to.

        Logs with skips need `rules`, one each.
        """
        batch, cap, cohort = self._batch, self.task.exposure_cap, self.task.cohort
        most = min(cohort.uses if cohort else np.inf, np.inf if cap is None else cap * tests - 1e-9)
        rows = waiting = batch.restore(logs, rules or [SkipRules()] * len(logs))
        asked: dict[int, int] = {}
        outcomes: dict[int, dict[str, Any] | None] = {}
        while len(waiting):
            batch.apply_exposure(waiting, tests, uses)
            outcomes.update(zip(waiting.tolist(), batch.endings(waiting, self.min_gain), strict=True))
            going = [row for row in waiting.tolist() if outcomes[row] is None]
            taken: set[int] = set()
            for row, item in zip(going, self._choose(np.array(going)) if going else [], strict=True):
                # Another test of this round may have had the item's last use. Then this one chooses again.
                if item not in taken or uses[item] < most:
                    asked[row] = item
                    taken.add(item)
                    uses[item] += 1
            waiting = np.array([row for row in going if row not in asked])
        means, sds, classifies = [], [], self.task.referee.classification is not None
        for _, cloud in self._model.clouds(batch.state.responses[rows]):
            means += rounded(cloud.mean)
            sds += rounded(np.sqrt(cloud.cov.diagonal(axis1=1, axis2=2)))
        return [
            Standing(
                asked.get(row),
                outcomes[row],
                float(batch.state.spent[row]),
                row in asked and bool(batch.cap_relaxed[row]),
                means[row],
                sds[row],
                float(batch.state.pass_chance[row]) if classifies else None,
            )
            for row in rows.tolist()
        ]

    def _choose(self, rows: np.ndarray) -> list[int]:
        actions = self._agent.predict(self._batch.observe(rows), deterministic=True)[0]
        items = self._batch.checked_items(actions, len(rows))
        if not (allowed := self._batch.verdict.mask[rows, items]).all():
            raise ValueError(f"the agent chose item {items[~allowed][0]}, which may not be given")
        return items.tolist()
