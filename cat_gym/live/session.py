"""A live test on the same episode code as the env."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from cat_gym.agent_interface import Agent
from cat_gym.episode.description import difference, without_people
from cat_gym.episode.families.family import one_bank
from cat_gym.episode.task import EnvOrTask, Task
from cat_gym.io.storage import PathLike, damaged, refuse_existing
from cat_gym.live.decisions import decide
from cat_gym.live.sittings import Log, Sittings, checked_min_gain
from cat_gym.live.skips import SkipRules
from cat_gym.live.store import SavedTest, Step, now, read_test, rounded, write_test
from cat_gym.scores import Posterior
from cat_gym.wrapping import MakeEnv, adapted, layers_of


class LiveTest:
    """Ask `next_item()`, then `record(answer)` or `skip()`, until `finished`.

    :param agent: anything with `predict`. A state that it returns is given back to it for the next item.
    :param env: an env or a `Task`: the bank, the stops, and any costs, passages and content limits.
    :param path: a JSON file that is rewritten after every question and answer, for `LiveTest.resume`.
    :param make_env: in place of an env, a function that makes one with its wrappers.
    :param min_gain: stop when no allowed item is expected to remove this share of an unmet target's variance. It
        needs a `Precision` among the stops.
    :param notes: JSON values to keep in the file, such as who was tested.
    :param overwrite: replace a file that is at `path` already.
    :param skip: what a skip means: `"wrong"` scores 0, and `"ignored"` says nothing about the person. By default it is
        `"wrong"` if the bank has keys that name right answers.
    :param max_skips: the most items that may be skipped; one more ends the test. For ignored skips it is 5 by default,
        or half of the longest test if that is less.
    """

    def __init__(
        self,
        agent: Agent,
        env: EnvOrTask | None = None,
        path: PathLike | None = None,
        *,
        make_env: MakeEnv | None = None,
        min_gain: float | None = None,
        notes: dict[str, Any] | None = None,
        overwrite: bool = False,
        skip: str | None = None,
        max_skips: int | None = None,
    ) -> None:
        self._layers = layers_of(env, make_env)
        one_bank(self._layers.task, "a live test")
        task = self._layers.limited_task()
        self.skip_rules = SkipRules.of(task, skip, max_skips)
        self._begin(task)
        self.min_gain = min_gain
        self.notes = notes or {}
        self.started: str | None = now()
        self._agent = adapted(agent, self._layers)
        self._state: Any = None
        self._asked: int | None = None
        self._steps: list[Step] = []
        self._path = None if path is None else Path(path).absolute()
        if path is not None:
            refuse_existing([path], overwrite)
        self.save()

    def _begin(self, task: Task) -> None:
        if task.referee.needs_uses:
            raise ValueError(
                "a live test does not know of other tests, so it cannot keep a cohort's quotas, exposure_cap, or a "
                "part that needs 'uses'; use Randomesque, or cat-gym serve"
            )
        self.task = task
        self._batch = Sittings(task, 1)
        self._restore([])

    def _restore(self, log: Log) -> None:
        self._batch.restore([log], [self.skip_rules])

    @classmethod
    def resume(
        cls, agent: Agent, env: EnvOrTask | None = None, path: PathLike = "", *, make_env: MakeEnv | None = None
    ) -> Self:
        """The test as it was saved, with its rules for skips, and the same question open if one was.

        :param agent: it is shown the test so far, one item at a time, which restores any state that it keeps.
        :param env: an env or a `Task` with the test's settings.
        :param path: the test's file, which goes on being written.
        :param make_env: as for the constructor.
        """
        saved = read_test(path)
        test = cls(agent, env, make_env=make_env, notes=saved.notes)
        task, test.skip_rules = test.task, saved.skips
        if saved.started is None and saved.task["max_items"] != task.max_items:
            task = test._layers.task  # a test of version 1 began without its env's time limit
        if (task := task.as_stored(saved.task)) is not test.task:
            test._begin(task)
            test._agent = adapted(agent, replace(test._layers, task=task))
        if change := difference(saved.task, without_people(task.describe(complete=True))):
            raise ValueError(f"cannot resume {path}: {change}")
        with damaged(path):
            test.min_gain = saved.min_gain
        for step in saved.steps:
            test._reopen(step.item, path)
            with damaged(path):
                test._checked_answer(step.item, step.answer)
                if {len(part or ()) for part in (step.mean, step.sd)} not in ({0}, {task.bank.n_factors}):
                    raise ValueError(f"an estimate must have a mean and an sd for {task.bank.n_factors} factor(s)")
            test._steps.append(step)
            test._asked = None
            test._restore(test.log)
        if saved.asked is not None:
            test._reopen(saved.asked, path)
        # Through a link, the answers belong in the file that holds the earlier ones.
        test.started, test._path = saved.started, Path(os.path.realpath(path))
        return test

    def _reopen(self, item: int, path: PathLike) -> None:
        with damaged(path):
            if self._batch.state.steps[0] >= self.task.max_items:
                raise ValueError(f"it goes on past its {self.task.max_items} items")
            self._asked = self._allowed(item, "it lists")
        self._state = self._choose()[1]

    @property
    def min_gain(self) -> float | None:
        """The constructor's argument, which may be changed during a test."""
        return self._min_gain

    @min_gain.setter
    def min_gain(self, share: float | None) -> None:
        self._min_gain = checked_min_gain(share, self.task)

    @property
    def outcome(self) -> dict[str, Any] | None:
        """What the env's last `info` says of a test, such as `reason`, `cost` and `passed`. None while it goes on."""
        outcome, most = self._batch.endings(self._batch.all_rows, self.min_gain)[0], self.skip_rules.most
        if outcome is None and most is not None and self.skipped > most:
            outcome = self._batch.outcome(0) | {"reason": "max_skips"}
        if outcome is None:
            return None
        if self.task.referee.classification:
            end = outcome["reason"], outcome["pass_chance"]
            outcome |= decide(self.task.referee, *end, self.length, self.skipped, self.skip_rules)._asdict()
        return outcome | {"length": self.length}

    @property
    def reason(self) -> str | None:
        """Why the test is over: the env's reasons, `no_helpful_item` or `max_skips`. None while it goes on."""
        return (self.outcome or {}).get("reason")

    @property
    def finished(self) -> bool:
        """Whether the test has ended."""
        return self.outcome is not None

    @property
    def cost(self) -> float | None:
        """The number by which the task judges a finished test. None while it goes on."""
        return (self.outcome or {}).get("cost")

    @property
    def spent(self) -> float:
        """What the items shown and the passages entered have cost so far."""
        return float(self._batch.state.spent[0])

    @property
    def pass_chance(self) -> float | None:
        """The posterior chance of passing so far. None without a `Classification`."""
        return float(self._batch.state.pass_chance[0]) if self.task.referee.classification else None

    @property
    def passed(self) -> bool | None:
        """The likelier side of the cuts. None while the test goes on, without a `Classification`, and without answers.

        Skips that count as wrong can fail a person who gave no answer, but never pass one.
        """
        return (self.outcome or {}).get("passed")

    @property
    def confident(self) -> bool | None:
        """Whether `passed` has the asked confidence, after any least length and content. None where `passed` is."""
        return (self.outcome or {}).get("confident")

    @property
    def length(self) -> int:
        """The items answered; skips do not count."""
        return len(self._steps) - self.skipped

    @property
    def skipped(self) -> int:
        """The items skipped."""
        return sum(step.answer is None for step in self._steps)

    @property
    def can_skip(self) -> bool:
        """Whether another skip is within `max_skips`."""
        return self.skip_rules.allow(self.skipped)

    @property
    def log(self) -> list[tuple[int, int | None]]:
        """(item, answer) in order; None is a skip."""
        return [(step.item, step.answer) for step in self._steps]

    @property
    def steps(self) -> list[Step]:
        """Each answer's `item`, `answer` and `time`, and after it every factor's `mean` and `sd`, and `pass_chance`."""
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
        item, score = self._asked, self._checked_answer(self._asked, answer)
        before = self._steps
        try:
            self._restore([*self.log, (item, score)])
            self._steps = [*before, Step(item, score, now(), pass_chance=self.pass_chance)]
            self._steps, self._asked = self._write(self._steps, None), None
        except BaseException:
            self._steps = before
            self._restore(self.log)
            raise

    def skip(self) -> None:
        """Leave the open item unanswered. It counts as seen: for the length, the costs, the content and its enemies."""
        self.record(None)

    def save(self) -> None:
        """Write the file now, as after a change to `notes` or `min_gain`. Questions and answers save themselves."""
        self._steps = self._write(self._steps, self._asked)

    def estimate(self) -> Posterior:
        """The posterior so far: `mean`, `sd` and `interval(level)`."""
        return self._posterior(self._steps)

    def _posterior(self, steps: list[Step]) -> Posterior:
        scores = {step.item: self.skip_rules.score(step.answer) for step in steps}
        answers = {item: score for item, score in scores.items() if score is not None}
        return Posterior(self.task.bank, list(answers), list(answers.values()))

    def _estimated(self, steps: list[Step]) -> list[Step]:
        """Estimates cost more than the rest of a step, so each is worked out when it is first saved or asked for."""
        steps = list(steps)
        for index, step in enumerate(steps):
            if not step.mean:
                posterior = self._posterior(steps[: index + 1])
                steps[index] = step._replace(mean=rounded(posterior.mean), sd=rounded(posterior.sd))
        return steps

    def _choose(self) -> tuple[Any, Any]:
        # An agent that keeps no state need not take these two.
        memory = {} if self._state is None else {"state": self._state, "episode_start": np.zeros(1, bool)}
        return self._agent.predict(self._batch.observe(self._batch.all_rows), deterministic=True, **memory)

    def _allowed(self, item: Any, who: str) -> int:
        index = self.task.bank.item_index(item)
        if not self._batch.verdict.mask[0, index]:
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

    def _write(self, steps: list[Step], asked: int | None) -> list[Step]:
        """Save this state, and give the steps as they were saved."""
        if self._path is not None:
            steps = self._estimated(steps)
            task = without_people(self.task.describe(complete=True))
            saved = SavedTest(task, self.min_gain, self.notes, self.started, steps, asked, self.skip_rules)
            write_test(self._path, saved, self.task.bank.item_names, self.outcome)
        return steps
