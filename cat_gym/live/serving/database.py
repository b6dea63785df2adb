"""The SQLite file of served tests, which is all that a server knows."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cat_gym.io.replacing import refuse_special
from cat_gym.io.storage import explained, parse_json, plain, stamp

FILE_NAME = "tests.sqlite"
_SCHEMA = (
    "CREATE TABLE header (document TEXT NOT NULL)",
    """CREATE TABLE tests (
        number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, person TEXT, started TEXT NOT NULL, updated TEXT NOT NULL,
        asked INTEGER, answered INTEGER NOT NULL, skipped INTEGER NOT NULL, spent REAL NOT NULL, reason TEXT, cost REAL,
        cap_relaxed INTEGER NOT NULL, mean TEXT NOT NULL, sd TEXT NOT NULL, pass_chance REAL)""",
    "CREATE INDEX open_tests ON tests (updated) WHERE asked IS NOT NULL",
    """CREATE TABLE answers (
        test INTEGER NOT NULL REFERENCES tests, position INTEGER NOT NULL, item INTEGER NOT NULL, answer INTEGER,
        choice TEXT, time TEXT NOT NULL, mean TEXT NOT NULL, sd TEXT NOT NULL, pass_chance REAL,
        PRIMARY KEY (test, position)) WITHOUT ROWID""",
)


class StoredTest(NamedTuple):
    """A row of `tests`."""

    number: int
    id: str
    person: str | None
    started: str
    updated: str
    asked: int | None = None  # the open item; None once the test is over
    answered: int = 0
    skipped: int = 0
    spent: float = 0.0
    reason: str | None = None
    cost: float | None = None
    cap_relaxed: int = 0
    mean: str = "[]"  # JSON, one number a factor
    sd: str = "[]"
    pass_chance: float | None = None


class StoredAnswer(NamedTuple):
    """A row of `answers`."""

    test: int
    position: int  # from 1, skips included
    item: int
    answer: int | None  # the score; None is a skip
    choice: str | None  # a letter, or what was typed
    time: str
    mean: str = "[]"
    sd: str = "[]"
    pass_chance: float | None = None


_TESTS = f"SELECT {', '.join(StoredTest._fields)} FROM tests"


class Database:
    """One connection, for one thread at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._run = self._connection.execute
        self._run("PRAGMA trusted_schema = OFF")

    @classmethod
    def open(cls, path: Path, header: dict[str, Any]) -> tuple["Database", dict[str, Any]]:
        """The file and its header, which is `header` if the file is new."""
        refuse_special(path)
        if path.is_symlink():
            raise ValueError(f"{path} is a link; name the folder that holds the file itself")
        if not path.exists():
            path.touch(0o600)
        with unreadable(path):
            database = cls(path)
            try:
                return database, database._header(header)
            except BaseException:
                database.close()
                raise

    def _header(self, new: dict[str, Any]) -> dict[str, Any]:
        self._run("PRAGMA synchronous = FULL")  # a commit survives a power cut, not just a kill
        if not self._run("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            with self._transaction():
                for statement in _SCHEMA:
                    self._run(statement)
                self._run("INSERT INTO header VALUES (?)", [json.dumps(plain(stamp("served-tests") | new))])
        header = self.header()
        if (fault := self._run("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(fault)
        self._run("PRAGMA journal_mode = WAL")
        return header

    def header(self) -> dict[str, Any]:
        (text,) = self._run("SELECT CAST(document AS TEXT) FROM header").fetchone() or ("",)
        return parse_json(text or "", "served-tests", self.path)

    def upgrade(self, added: dict[str, Any]) -> None:
        """Bring the header to the present version, with the keys that it lacked."""
        with self._transaction():
            self._run("UPDATE header SET document = ?", [json.dumps(self.header() | stamp("served-tests") | added)])

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def reader(self) -> Iterator["Database"]:
        """A second connection that sees one moment, and holds up no answer."""
        with closing(Database(self.path)) as other:
            other._run("BEGIN")
            yield other

    def _transaction(self) -> sqlite3.Connection:
        """As a context, it commits; or rolls back, if the block or the commit fails."""
        self._run("BEGIN IMMEDIATE")
        return self._connection

    def save(self, tests: list[StoredTest], answers: list[StoredAnswer]) -> None:
        """They are on disk when this returns; if it raises, none of them is."""
        with self._transaction():
            self._connection.executemany(f"REPLACE INTO tests VALUES ({_marks(StoredTest)})", tests)
            self._connection.executemany(f"INSERT INTO answers VALUES ({_marks(StoredAnswer)})", answers)

    def test(self, identifier: str) -> StoredTest | None:
        row = self._run(f"{_TESTS} WHERE id = ?", [identifier]).fetchone()
        return row and StoredTest(*row)

    def tests(self, offset: int = 0, limit: int = -1) -> Iterator[StoredTest]:
        return map(StoredTest._make, self._run(f"{_TESTS} ORDER BY number LIMIT ? OFFSET ?", [limit, offset]))

    def answers(self, test: StoredTest) -> list[StoredAnswer]:
        query = f"SELECT {', '.join(StoredAnswer._fields)} FROM answers WHERE test = ? ORDER BY position"
        return list(map(StoredAnswer._make, self._run(query, [test.number])))

    def count(self) -> tuple[int, int]:
        """The number of tests, and the last one's `number`."""
        return self._run("SELECT count(*), coalesce(max(number), 0) FROM tests").fetchone()

    def open_since(self, time: str) -> int:
        return self._run("SELECT count(*) FROM tests WHERE asked IS NOT NULL AND updated >= ?", [time]).fetchone()[0]

    def uses(self, items: int) -> np.ndarray:
        """How many tests have shown each item, whether it was answered, skipped or is still open."""
        uses = np.zeros(items, np.int64)
        shown = "SELECT item FROM answers UNION ALL SELECT asked FROM tests WHERE asked IS NOT NULL"
        for item, count in self._run(f"SELECT item, count(*) FROM ({shown}) GROUP BY item"):
            if item not in range(items):
                raise sqlite3.DatabaseError("it lists an item that the bank lacks")
            uses[item] = count
        return uses

    def is_ascii(self) -> bool:
        """Whether all that people typed is."""
        typed = "SELECT person AS text FROM tests UNION ALL SELECT choice FROM answers"
        return not self._run(f"SELECT 1 FROM ({typed}) WHERE length(text) < length(CAST(text AS BLOB))").fetchone()


def unreadable(path: Path) -> AbstractContextManager[None]:
    return explained(f"{path} is damaged, in use, or not a cat-gym served-tests file", sqlite3.Error)


def _marks(row: Any) -> str:
    return ", ".join("?" * len(row._fields))
