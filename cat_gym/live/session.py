"""A live test on the same episode code as the env."""

import os
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import numpy as np

from cat_gym.checks import real_number
from cat_gym.choice import Agent
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.task import EnvOrTask, Task, task_of
from cat_gym.evaluation.adapters import adapted, task_through
from cat_gym.evaluation.layers import layers_of
from cat_gym.io.storage import PathLike, damaged, refuse_existing
from cat_gym.items.coding import code_of
from cat_gym.live.store import SavedTest, Step, read_test, write_test
from cat_gym.scores import Posterior


class LiveTest:
    """Ask `next_item()`, then `record(answer)` or `skip()`, until `finished`.

    :param agent: anything with `predict`. A state that it returns is given back to it for the next item.
    :param env: an env or a `Task`: the bank, the goal, `min_items`, `max_items` and any content limits.
    :param path: a JSON file that is rewritten after every question and answer, for `LiveTest.resume`.
    :param min_gain: stop when no allowed item is expected to remove this share of an unmet target's variance.
    :param notes: JSON values to keep in the file, such as who was tested.
    :param overwrite: replace a file that is at `path` already.
    """

    def __init__(
        self,
        agent: Agent,
        env: EnvOrTask,
        path: PathLike | None = None,
        *,
        min_gain: float | None = None,
        notes: dict[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        self._begin(task_through(env))
        self.min_gain = min_gain
        self.notes = notes or {}
        self.started: str | None = _now()
        self._agent = adapted(agent, env)
        self._state: Any = None
        self._asked: int | None = None
        self._steps: list[Step] = []
        self._path = None if path is None else Path(path).absolute()
        if path is not None:
            refuse_existing([path], overwrite)
        self.save()

    def _begin(self, task: Task) -> None:
        if task.exposure_cap is not None:
            raise ValueError(
                "a live test does not know of other tests, so it cannot keep exposure_cap; use Randomesque"
            )
        self.task = task
        self._batch = EpisodeBatch(task, 1)
        self._batch.begin(self._batch.all_rows, np.ones((1, task.bank.n_items), np.int8))

    @classmethod
    def resume(cls, agent: Agent, env: EnvOrTask, path: PathLike) -> Self:
        """The test as it was saved, with the same question open if one was.

        :param agent: it is shown the test so far, one item at a time, which restores any state that it keeps.
        :param env: an env or a `Task` with the test's settings.
        :param path: the test's file, which goes on being written.
        """
        saved = read_test(path)
        test = cls(agent, env, min_gain=saved.min_gain, notes=saved.notes)
        task = test.task
        if saved.started is None and saved.task["max_items"] != task.max_items:
            task = task_of(env)  # a test of version 1 began without its env's time limit
        if (task := task.as_stored(saved.task)) is not test.task:
            test._begin(task)
            test._agent = adapted(agent, replace(layers_of(env), task=task))
        if difference := task.difference_from(saved.task):
            raise ValueError(f"cannot resume {path}: {difference}")
        for step in saved.steps:
            test._reopen(step.item, path)
            with damaged(path):
                test._checked_answer(step.item, step.answer)
                if {len(part or ()) for part in (step.mean, step.sd)} not in ({0}, {task.bank.n_factors}):
                    raise ValueError(f"an estimate must have a mean and an sd for {task.bank.n_factors} factor(s)")
            test._apply(step)
        if saved.asked is not None:
            test._reopen(saved.asked, path)
        # Through a link, the answers belong in the file that holds the earlier ones.
        test.started, test._path = saved.started, Path(os.path.realpath(path))
        return test

    def _reopen(self, item: int, path: PathLike) -> None:
        with damaged(path):
            if self.length >= self.task.max_items:
                raise ValueError(f"it goes on past its {self.task.max_items} items")
            self._asked = self._allowed(item, "it lists")
        self._state = self._choose()[1]

    @property
    def min_gain(self) -> float | None:
        return self._min_gain

    @min_gain.setter
    def min_gain(self, share: float | None) -> None:
        self._min_gain = None if share is None else real_number(share, "min_gain", high=1)

    @property
    def reason(self) -> str | None:
        """Why the test is over: the env's reasons or `no_helpful_item`. None while it goes on."""
        batch, task = self._batch, self.task
        if any(flags[0] for flags in batch.ended(batch.all_rows)):
            return str(batch.outcome(0)["reason"])
        if self.min_gain is None or task.fixed_length is not None or not batch.minimums_met[0]:
            return None
        unmet = np.array(task.targets)[batch.variance[0] > task.threshold]
        return "no_helpful_item" if batch.belief.gain[0, batch.mask[0]][:, unmet].max() < self.min_gain else None

    @property
    def finished(self) -> bool:
        return self.reason is not None

    @property
    def length(self) -> int:
        """The items answered; skips do not count."""
        return int(self._batch.length[0])

    @property
    def log(self) -> list[tuple[int, int | None]]:
        """(item, answer) in order; None is a skip."""
        return [(step.item, step.answer) for step in self._steps]

    @property
    def steps(self) -> list[Step]:
        """Each answer's `item`, `answer` and `time`, and the `mean` and `sd` of every factor after it."""
        self._steps = self._estimated(self._steps)
        return list(self._steps)

    def next_item(self) -> int:
        """The number of the item to ask. It stays the same until an answer or a skip is recorded."""
        if self._asked is None:
            if self.finished:
                raise RuntimeError(f"the test is finished ({self.reason})")
            choice, state = self._choose()
            item = self._allowed(np.ravel(choice)[0], "the agent chose")
            self._steps = self._write(self._steps, item)
            self._asked, self._state = item, state
        return self._asked

    def record(self, answer: bool | int | None) -> None:
        """Record the answer to the open item. It is on disk when this returns.

        :param answer: a score from 0 to the item's `bank.top_scores[item]`, or None for a skip. A right-or-wrong item
            also takes True or False.
        """
        if self._asked is None:
            raise RuntimeError("no question is open: call next_item() first")
        step = Step(self._asked, self._checked_answer(self._asked, answer), _now())
        self._apply(self._write([*self._steps, step], None)[-1])

    def skip(self) -> None:
        """Drop the open item. It says nothing about the person and is not asked again."""
        self.record(None)

    def save(self) -> None:
        """Write the file now, as after a change to `notes` or `min_gain`. Questions and answers save themselves."""
        self._steps = self._write(self._steps, self._asked)

    def estimate(self) -> Posterior:
        """The posterior so far: `mean`, `sd` and `interval(level)`."""
        return self._posterior(self._steps)

    def _posterior(self, steps: list[Step]) -> Posterior:
        answers = {step.item: step.answer for step in steps if step.answer is not None}
        return Posterior(self.task.bank, list(answers), list(answers.values()))

    def _estimated(self, steps: list[Step]) -> list[Step]:
        """Estimates cost more than the rest of a step, so each is worked out when it is first saved or asked for."""
        steps = list(steps)
        for index, step in enumerate(steps):
            if not step.mean:
                posterior = self._posterior(steps[: index + 1])
                mean, sd = ((part.astype(float).round(6) + 0.0).tolist() for part in (posterior.mean, posterior.sd))
                steps[index] = step._replace(mean=mean, sd=sd)
        return steps

    def _choose(self) -> tuple[Any, Any]:
        # An agent that keeps no state need not take these two.
        memory = {} if self._state is None else {"state": self._state, "episode_start": np.zeros(1, bool)}
        return self._agent.predict(self._batch.observe(self._batch.all_rows), deterministic=True, **memory)

    def _allowed(self, item: Any, who: str) -> int:
        index = self.task.bank.item_index(item)
        if not self._batch.mask[0, index]:
            raise ValueError(f"{who} item {index}, which may not be given")
        return index

    def _checked_answer(self, item: int, answer: Any) -> int | None:
        if answer is None:
            return None
        top, value = int(self.task.bank.top_scores[item]), np.asarray(answer)
        if value.size != 1 or value.dtype.kind not in ("iufb" if top == 1 else "iuf") or value not in range(top + 1):
            scores = "1 or True, 0 or False" if top == 1 else f"a score from 0 to {top}"
            name = self.task.bank.item_names[item]
            raise ValueError(f"an answer to {name} is {scores}, or None for a skip, not {answer!r}")
        return int(value.item())

    def _apply(self, step: Step) -> None:
        batch = self._batch
        if step.answer is None:
            batch.withdraw(batch.all_rows, np.array([step.item]))
        else:
            batch.hidden_answers[0, step.item] = code_of(step.answer)
            batch.step(batch.all_rows, step.item)
        self._steps.append(step)
        self._asked = None

    def _write(self, steps: list[Step], asked: int | None) -> list[Step]:
        """Save this state, and give the steps as they were saved."""
        if self._path is not None:
            steps = self._estimated(steps)
            saved = SavedTest(self.task.describe(complete=True), self.min_gain, self.notes, self.started, steps, asked)
            write_test(self._path, saved, self.task.bank.item_names)
        return steps


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
