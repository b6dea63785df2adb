"""A live test on the same episode code as the env."""

from pathlib import Path
from typing import Any, Self

import numpy as np

from cat_gym.checks import real_number
from cat_gym.choice import Agent
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.episode.task import EnvOrTask, task_of
from cat_gym.evaluation.adapters import adapted
from cat_gym.io.storage import PathLike, read_json, refuse_existing, stamp, write_json
from cat_gym.scores import Posterior


class LiveTest:
    """Ask `next_item()`, then `record(answer)` or `skip()`, until `finished`.

    :param env: an env or a `Task`: the bank, the goal, `min_items`, `max_items` and any content limits.
    :param path: a JSON file that is rewritten after every question and answer, for `LiveTest.resume`.
    :param min_gain: stop when no allowed item is expected to remove this share of an unmet target's variance.
    :param notes: JSON values to keep in the file, such as who was tested.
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
        self.task = task_of(env)
        if self.task.exposure_cap is not None:
            raise ValueError(
                "a live test does not know of other tests, so it cannot keep exposure_cap; use Randomesque"
            )
        self.min_gain = min_gain
        self.notes = notes or {}
        self.log: list[tuple[int, int | None]] = []  # (item, answer) in order; None is a skip
        self._agent = adapted(agent, env)
        self._asked: int | None = None
        self._batch = EpisodeBatch(self.task, 1)
        self._batch.begin(self._batch.all_rows, np.ones((1, self.task.bank.n_items), np.int8))
        self._path = None if path is None else Path(path)
        if self._path is not None:
            refuse_existing([self._path], overwrite)
        self._save(self.log, None)

    @classmethod
    def resume(cls, agent: Agent, env: EnvOrTask, path: PathLike) -> Self:
        """The test as it was saved, with the same question open if one was."""
        saved = read_live_test(path)
        test = cls(agent, env, min_gain=saved["min_gain"], notes=saved["notes"])
        if difference := test.task.difference_from(saved["task"]):
            raise ValueError(f"cannot resume {path}: {difference}")
        for entry in saved["log"]:
            test._apply(test._allowed(entry["item"], f"{path} lists"), _checked_answer(entry["answer"]))
        test._asked = None if saved["asked"] is None else test._allowed(saved["asked"], f"{path} lists")
        test._path = Path(path)
        return test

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

    def next_item(self) -> int:
        """The number of the item to ask. It stays the same until an answer or a skip is recorded."""
        if self._asked is None:
            if self.finished:
                raise RuntimeError(f"the test is finished ({self.reason})")
            choice = self._agent.predict(self._batch.observe(self._batch.all_rows), deterministic=True)[0]
            item = self._allowed(np.ravel(choice)[0], "the agent chose")
            self._save(self.log, item)
            self._asked = item
        return self._asked

    def record(self, answer: bool | int | None) -> None:
        """Record 1 or True for right, 0 or False for wrong, or None for a skip. It is on disk when this returns."""
        if self._asked is None:
            raise RuntimeError("no question is open: call next_item() first")
        entry = (self._asked, _checked_answer(answer))
        self._save([*self.log, entry], None)
        self._apply(*entry)
        self._asked = None

    def skip(self) -> None:
        """Drop the open item. It says nothing about the person and is not asked again."""
        self.record(None)

    def estimate(self) -> Posterior:
        """The posterior so far: `mean`, `sd` and `interval(level)`."""
        answered = [(item, answer) for item, answer in self.log if answer is not None]
        return Posterior(self.task.bank, [item for item, _ in answered], [answer for _, answer in answered])

    def _allowed(self, item: Any, who: str) -> int:
        index = self.task.bank.item_index(item)
        if not self._batch.mask[0, index]:
            raise ValueError(f"{who} item {index}, which may not be given")
        return index

    def _apply(self, item: int, answer: int | None) -> None:
        batch = self._batch
        if answer is None:
            batch.withdraw(batch.all_rows, np.array([item]))
        else:
            batch.hidden_answers[0, item] = 2 * answer - 1
            batch.step(batch.all_rows, item)
        self.log.append((item, answer))

    def _save(self, log: list[tuple[int, int | None]], asked: int | None) -> None:
        if self._path is not None:
            names = self.task.bank.item_names
            entries = [{"item": item, "name": names[item], "answer": answer} for item, answer in log]
            settings = {"task": self.task.describe(), "min_gain": self.min_gain, "notes": self.notes}
            write_json(self._path, {**stamp("live-test"), **settings, "log": entries, "asked": asked})


def read_live_test(path: PathLike) -> dict[str, Any]:
    return read_json(path, "live-test", ["task", "min_gain", "notes", "log", "asked"])


def _checked_answer(answer: Any) -> int | None:
    if answer is not None and (isinstance(answer, str) or answer not in (0, 1)):
        raise ValueError(f"an answer is 1 or True, 0 or False, or None for a skip, not {answer!r}")
    return None if answer is None else int(answer)
