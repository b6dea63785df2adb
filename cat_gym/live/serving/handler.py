"""What becomes of each request: it is checked against the database, and saved before it is answered."""

import json
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cat_gym.bank.marking import Marking
from cat_gym.checks import whole_number
from cat_gym.live.serving.chooser import Chooser, Standing
from cat_gym.live.serving.database import Database, StoredAnswer, StoredTest, unreadable
from cat_gym.live.skips import FREE, SkipRules
from cat_gym.live.store import now

IDLE_MINUTES = 60  # after this, a test that was left stops counting as open


class Refusal(Exception):
    """A request that changed nothing. `cause` is for programs, and `detail` for people."""

    def __init__(self, status: int, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.cause, self.detail = status, cause, detail


@dataclass(frozen=True)
class Quotas:
    max_open: int = 1_000
    max_tests: int = 100_000
    max_skips: int | None = None

    def __post_init__(self) -> None:
        whole_number(self.max_open, "max_open", 1)
        whole_number(self.max_tests, "max_tests", 1)
        whole_number(self.max_skips or 0, "max_skips", 0)


class Start(NamedTuple):
    person: str | None = None


class Look(NamedTuple):
    id: str


class Reply(NamedTuple):
    """With neither an answer nor a choice, a skip."""

    id: str
    item: int
    answer: int | None = None
    choice: int | str | None = None


Request = Start | Look | Reply


class _Move(NamedTuple):
    """A test that needs its next item. The last of its answers, if it has any, is not saved yet."""

    test: StoredTest
    answers: list[StoredAnswer]


class RequestHandler:
    def __init__(self, database: Database, chooser: Chooser, marking: Marking, quotas: Quotas) -> None:
        self.database, self.marking, self.quotas, self.task = database, marking, quotas, chooser.task
        self._chooser = chooser
        with unreadable(database.path):
            self.tests, self._last_number = database.count()
            self._uses = database.uses(self.task.bank.n_items)
            header = database.header()
        self.skips = SkipRules.of(self.task, header["skip"], quotas.max_skips)
        self._free_skips_until = header["free_skips_until"]

    def skips_of(self, test: StoredTest) -> SkipRules:
        return self.skips if test.number > self._free_skips_until else SkipRules(FREE, self.quotas.max_skips)

    def handle(self, requests: Sequence[Request]) -> list[StoredTest | Exception]:
        """Each request's test as it is now on disk, or why nothing changed. No two may be about the same test."""
        try:
            return self._together(requests)
        except Exception as error:
            # One test's trouble must not be that of the others.
            return [error] if len(requests) == 1 else [self.handle([request])[0] for request in requests]

    def _together(self, requests: Sequence[Request]) -> list[StoredTest | Exception]:
        results: dict[int, StoredTest | Exception] = {}
        moves: dict[int, _Move] = {}
        starts = 0
        for place, request in enumerate(requests):
            try:
                if isinstance(request, Start):
                    moves[place] = _Move(self._new_test(request, starts), [])
                    starts += 1
                elif isinstance(found := self._look_up(request), _Move):
                    moves[place] = found
                else:
                    results[place] = found
            except Refusal as refusal:
                results[place] = refusal
        if moves:
            results.update(zip(moves, self._advance(list(moves.values()), starts), strict=True))
        return [results[place] for place in range(len(requests))]

    def _advance(self, moves: list[_Move], starts: int) -> list[StoredTest]:
        uses, logs = self._uses.copy(), [[(step.item, step.answer) for step in move.answers] for move in moves]
        rules = [self.skips_of(move.test) for move in moves]
        standings = self._chooser.advance(logs, self.tests + starts, uses, rules)
        tests = [_moved(move, standing) for move, standing in zip(moves, standings, strict=True)]
        answers = [
            move.answers[-1]._replace(mean=test.mean, sd=test.sd, pass_chance=test.pass_chance)
            for move, test in zip(moves, tests, strict=True)
            if move.answers
        ]
        self.database.save(tests, answers)
        self.tests, self._last_number, self._uses = self.tests + starts, self._last_number + starts, uses
        return tests

    def _new_test(self, request: Start, unsaved: int) -> StoredTest:
        quotas, since = self.quotas, datetime.now(UTC) - timedelta(minutes=IDLE_MINUTES)
        if self.tests + unsaved >= quotas.max_tests:
            raise Refusal(429, "too_many_tests", f"this server has given its limit of {quotas.max_tests:,} test(s)")
        if (cohort := self.task.cohort) and self.tests + unsaved >= cohort.size:
            raise Refusal(429, "cohort_full", f"all {cohort.size:,} people of this cohort have begun their tests")
        if cohort and (self._uses >= cohort.uses).all():
            raise Refusal(429, "cohort_full", "every item has been given as often as this cohort allows")
        if self.database.open_since(since.isoformat(timespec="milliseconds")) + unsaved >= quotas.max_open:
            raise Refusal(429, "too_many_open", f"the limit of {quotas.max_open:,} open test(s) is reached; try later")
        time = now()
        return StoredTest(self._last_number + unsaved + 1, secrets.token_hex(16), request.person, time, time)

    def _look_up(self, request: Look | Reply) -> StoredTest | _Move:
        if (test := self.database.test(request.id)) is None:
            raise Refusal(404, "unknown_test", "there is no test with this id")
        if isinstance(request, Look):
            return test
        answers, item = self.database.answers(test), request.item
        if item == test.asked:
            score, choice = self._marked(request)
            if score is None and not (skips := self.skips_of(test)).allow(test.skipped):
                raise Refusal(422, "no_skips_left", f"a test may skip at most {skips.most} item(s)")
            return _Move(test, [*answers, StoredAnswer(test.number, len(answers) + 1, item, score, choice, now())])
        if answers and item == answers[-1].item:
            # The choices are compared too: if two wrong ones passed for the same, retries would find the key.
            if self._marked(request) == (answers[-1].answer, answers[-1].choice):
                return test
            raise Refusal(409, "already_answered", f"item {item} has another answer already, which cannot be changed")
        if test.asked is None:
            raise Refusal(409, "finished", "the test is finished")
        if any(item == step.item for step in answers):
            raise Refusal(409, "stale", f"item {item} was answered earlier; the open item is {test.asked}")
        raise Refusal(409, "not_asked", f"item {item} was not asked; the open item is {test.asked}")

    def _marked(self, reply: Reply) -> tuple[int | None, str | None]:
        marking, item, choice = self.marking, reply.item, reply.choice
        if reply.answer is not None:
            if marking.keys[item]:
                raise Refusal(422, "choice_needed", "the server marks this item: send choice in place of answer")
            if not 0 <= reply.answer <= (top := self.task.bank.top_scores[item]):
                raise Refusal(422, "impossible_answer", f"this item's answer is a score from 0 to {top}, or null")
            choice = reply.answer if marking.choices[item] else None
        try:
            return (reply.answer, None) if choice is None else marking.mark(item, choice)
        except ValueError as error:
            raise Refusal(422, "impossible_answer", str(error)) from None


def _moved(move: _Move, standing: Standing) -> StoredTest:
    test, outcome = move.test, standing.outcome or {}
    skipped = sum(step.answer is None for step in move.answers)
    return test._replace(
        updated=move.answers[-1].time if move.answers else test.started,
        asked=standing.asked,
        answered=len(move.answers) - skipped,
        skipped=skipped,
        spent=standing.spent,
        reason=outcome.get("reason"),
        cost=outcome.get("cost"),
        cap_relaxed=int(test.cap_relaxed or standing.cap_relaxed),
        mean=json.dumps(standing.mean),
        sd=json.dumps(standing.sd),
        pass_chance=standing.pass_chance,
    )
