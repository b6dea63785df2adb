"""A server's folder: its lock, its owner's token, and the settings that it was begun with."""

import os
import re
import secrets
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from cat_gym.bank.marking import Marking
from cat_gym.episode.task import Task
from cat_gym.fingerprints import digest, same
from cat_gym.io.replacing import atomic_path
from cat_gym.io.storage import damaged, entry, exclusive, read_bytes
from cat_gym.live.serving.database import FILE_NAME, Database, unreadable

TOKEN_FILE = "owner-token"


@contextmanager
def opened_folder(
    folder: Path, task: Task, marking: Marking, agent: dict[str, Any], min_gain: float | None, skip: str
) -> Iterator[tuple[Database, str]]:
    """The database and the owner's token. `agent` has the JSON values that tell this agent from others."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give the name of a folder")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    header = {
        "task": task.describe(complete=True),
        "min_gain": min_gain,
        "agent": agent,
        "item_names": list(task.bank.item_names),
        "factor_names": list(task.bank.factor_names),
        "marking_digest": digest(marking.scores, marking.accepted),
        "skip": skip,
        "free_skips_until": 0,  # the number of the last test that began under version 1
    }
    with exclusive(folder / ".lock", str(folder)):
        database, stored = Database.open(folder / FILE_NAME, header)
        with closing(database):
            with damaged(database.path):
                difference = _difference(stored, header, task)
            if difference:
                raise ValueError(f"{folder} was begun with {difference}. Give what it began with, or another folder")
            if stored["format_version"] == 1:
                _upgrade(database, skip)
            yield database, _token(folder / TOKEN_FILE)


def stored_task(folder: Path) -> dict[str, Any]:
    """The task that a folder began with, or nothing. `opened_folder` says what is wrong with a file."""
    if (path := folder / FILE_NAME).is_file() and not path.is_symlink():
        with suppress(sqlite3.Error, ValueError, KeyError), closing(Database(path)) as database:
            return entry(database.header(), "task", dict)
    return {}


def _upgrade(database: Database, skip: str) -> None:
    with unreadable(database.path):
        tests, last = database.count()
        database.upgrade({"skip": skip, "free_skips_until": last})
    if tests:
        warnings.warn(
            f"{tests:,} test(s) began with an earlier release and keep its rule: their skips are ignored, and count "
            "toward no limit",
            stacklevel=2,
        )


def _difference(stored: dict[str, Any], given: dict[str, Any], task: Task) -> str | None:
    if entry(stored, "task", dict)["bank_fingerprint"] != task.bank.fingerprint:
        return f"another bank: the numbers of {stored['task']['bank']} are not those given"
    for key, part in (("item_names", "item names"), ("marking_digest", "choices or keys")):
        if stored[key] != given[key]:
            return f"another bank: its {part} are not those given"
    if difference := task.difference_from(stored["task"]) or task.difference_from(stored["task"], complete=True):
        return f"another task: {difference}"
    if stored["min_gain"] != given["min_gain"]:
        return f"another task: its min_gain is {stored['min_gain']}, not {given['min_gain']}"
    if stored["format_version"] > 1:
        entry(stored, "free_skips_until", int)
        if stored["skip"] != given["skip"]:
            return f"--skip {stored['skip']}, not {given['skip']}"
    if not same(stored["agent"], given["agent"]):
        return f"another agent: {stored['agent']}, not {given['agent']}"
    return None


def _token(path: Path) -> str:
    if not os.path.lexists(path):
        with atomic_path(path) as temporary:
            temporary.chmod(0o600)
            temporary.write_text(secrets.token_hex(24) + "\n", encoding="utf-8")
    token = read_bytes(path, 1024).decode("utf-8-sig", "replace").strip()
    if not re.fullmatch(r"[!-~]{20,}", token):
        raise ValueError(f"{path} must hold 20 or more ASCII characters and no spaces; delete it to get a new token")
    return token
