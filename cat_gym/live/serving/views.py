"""Stored tests as the person sees them, and as the owner does."""

import csv
import io
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from cat_gym.io.answer_files.exports import SERVED_TITLES
from cat_gym.io.storage import as_cell
from cat_gym.items.coding import code_of
from cat_gym.items.person_fit import FIT_TITLES, person_fit, reported
from cat_gym.live.decisions import Decision, decide
from cat_gym.live.serving.database import Database, StoredAnswer, StoredTest
from cat_gym.live.serving.handler import RequestHandler
from cat_gym.live.sittings import passage_texts
from cat_gym.live.skips import WRONG
from cat_gym.numerics.scale import Scale

_OF_A_TEST = (
    *("id", "person", "started", "updated", "finished", "answered", "skipped", "spent", "reason", "cost"),
    *("passed", "pass_chance", "exposure_cap_relaxed"),
)
_AFTER_A_TESTS_ESTIMATE = ("confident", "skip", *FIT_TITLES)
_ROWS_AT_ONCE = 500


class Views:
    def __init__(self, handler: RequestHandler, scale: Scale | None = None, show_result: bool = False) -> None:
        self._handler, self._bank = handler, handler.task.bank
        self._scale, self._show_result = scale or Scale(), show_result
        self._passage_texts = passage_texts(handler.task)
        self._longest = min(handler.task.max_items, self._bank.n_items)

    def for_person(self, test: StoredTest) -> dict[str, Any]:
        task, finished = self._handler.task, test.asked is None
        of_budget = test.spent / task.referee.budget.cost if task.referee.budget else 0
        length = self._handler.skips_of(test).length(test.answered, test.skipped)
        return {
            "id": test.id,
            "answered": test.answered,
            "length": length,
            "finished": finished,
            "item": None if test.asked is None else self._item(test.asked, test),
            "max_items": self._longest,
            "is_fixed_length": task.fixed_length is not None,
            "progress": min(max(length / self._longest, of_budget, finished), 1.0),
            "result": self._result(test) if finished and self._show_result else None,
        }

    def _item(self, item: int, test: StoredTest) -> dict[str, Any]:
        bank, marking, skips = self._bank, self._handler.marking, self._handler.skips_of(test)
        return {
            "number": item,
            "name": bank.item_names[item],
            "text": (bank.texts and bank.texts[item]) or None,
            "passage": self._passage_texts[item] or None,
            "choices": list(marking.choices[item]),
            "takes": "choice" if marking.choices[item] else "typed" if marking.accepted[item] else "score",
            "top_score": int(bank.top_scores[item]),
            "can_skip": skips.allow(test.skipped),
            "skip_is_wrong": skips.meaning == WRONG,
        }

    def _result(self, test: StoredTest) -> dict[str, Any]:
        decision = {**self._decision(test)._asdict(), "pass_chance": test.pass_chance}
        factors = list(self._bank.factor_names)
        return {"reason": test.reason, "cost": test.cost, "factors": factors, **self._estimate(test), **decision}

    def _decision(self, test: StoredTest) -> Decision:
        referee = self._handler.task.referee
        if referee.classification is None or test.reason is None or test.pass_chance is None:
            return Decision()
        return decide(referee, test.reason, test.pass_chance, test.answered, test.skipped, self._handler.skips_of(test))

    def _estimate(self, after: StoredTest | StoredAnswer) -> dict[str, list[float]]:
        mean, sd = np.array(json.loads(after.mean)), np.array(json.loads(after.sd))
        return {"mean": self._scale.scores(mean).round(9).tolist(), "sd": self._scale.errors(sd).round(9).tolist()}

    def _fit(self, test: StoredTest, answers: list[StoredAnswer]) -> float:
        coded, skips = np.zeros((1, self._bank.n_items), np.int8), self._handler.skips_of(test)
        for answer in answers:
            if (score := skips.score(answer.answer)) is not None:
                coded[0, answer.item] = code_of(score)
        return person_fit(self._bank.point_models, coded, np.array([json.loads(test.mean)])).item()

    def for_owner(self, test: StoredTest, database: Database) -> dict[str, Any]:
        flags = {"finished": test.asked is None, "exposure_cap_relaxed": bool(test.cap_relaxed)}
        skip = {"skip": self._handler.skips_of(test).meaning}
        fit = reported(self._fit(test, database.answers(test)))
        return {name: getattr(test, name, None) for name in _OF_A_TEST} | flags | skip | fit | self._result(test)

    def tests_csv(self) -> Iterator[str]:
        with self._handler.database.reader() as database:
            rows = (self.for_owner(test, database) for test in database.tests())
            yield from self._table(database, _OF_A_TEST, _AFTER_A_TESTS_ESTIMATE, rows)

    def answers_csv(self) -> Iterator[str]:
        with self._handler.database.reader() as database:
            rows = (row for test in database.tests() for row in self._answers(test, database.answers(test)))
            yield from self._table(database, SERVED_TITLES, ["skipped"], rows)

    def _answers(self, test: StoredTest, answers: list[StoredAnswer]) -> Iterator[dict[str, Any]]:
        times = map(datetime.fromisoformat, [test.started, *(answer.time for answer in answers)])
        for answer, (shown, given) in zip(answers, itertools.pairwise(times), strict=True):
            who, seconds = {"id": test.id, "person": test.person}, (given - shown).total_seconds()
            named = {"item": self._bank.item_names[answer.item], "seconds": seconds}
            scored = {"answer": self._handler.skips_of(test).score(answer.answer), "skipped": answer.answer is None}
            yield answer._asdict() | who | named | scored | self._estimate(answer)

    def _table(
        self, database: Database, first: Sequence[str], last: Sequence[str], rows: Iterable[dict[str, Any]]
    ) -> Iterator[str]:
        bank = self._bank
        if not (database.is_ascii() and "".join(bank.item_names + bank.factor_names).isascii()):
            yield "\ufeff"  # without the mark, Excel reads a code page
        header = [*first, *(f"{part}_{name}" for part in ("mean", "sd") for name in bank.factor_names), *last]
        cells = ([*map(row.get, first), *row["mean"], *row["sd"], *map(row.get, last)] for row in rows)
        lines: Iterator[list[Any]] = itertools.chain([header], cells)
        while part := list(itertools.islice(lines, _ROWS_AT_ONCE)):
            text = io.StringIO()
            csv.writer(text).writerows(
                [as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in part
            )
            yield text.getvalue()
