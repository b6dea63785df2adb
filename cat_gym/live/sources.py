"""The bank and the agent that a test's file names: finding them after a move, and opening them without trust.

Such a name can lead to any file of the user's, and the readers' errors and notes quote what they read. So nothing of
theirs is passed on until the file has proved to be what the test used.
"""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Any

from cat_gym.agent_interface import Agent
from cat_gym.bank import BUILTIN_BANKS, ItemBank
from cat_gym.importing import import_object
from cat_gym.io.storage import damaged, entry

_LEVELS = 3  # the test's folder and the two above it are searched for a file that has moved
_LONGEST_TAIL = 8


def with_source(notes: dict[str, Any], key: str, name: str, test: Path, is_built_in: bool) -> dict[str, Any]:
    """Notes that name the bank or the agent. A path is kept both whole and from the test's folder: either may move."""
    relative = dict(notes.get("relative") or {})
    relative.pop(key, None)
    if not is_built_in and os.path.exists(name):
        name = os.path.abspath(name)
        with suppress(ValueError):  # on another drive
            relative[key] = Path(os.path.relpath(name, _folder(test))).as_posix()
    return {**notes, key: name, "relative": relative}


def stored_bank(
    notes: dict[str, Any], test: Path, fingerprint: str, load: Callable[[str], ItemBank]
) -> tuple[str, ItemBank]:
    """Where the test's bank is now, and the bank."""
    name = notes["bank"]
    if name in BUILTIN_BANKS:
        return name, load(name)
    places = [place for place in _places(notes, "bank", test) if os.path.isfile(place)]
    for place in places:
        bank = None
        with warnings.catch_warnings(record=True) as notices, suppress(Exception):
            bank = load(place)
        if bank is not None and bank.as_stored(fingerprint).fingerprint == fingerprint:
            for notice in notices:
                warnings.warn(notice.message, stacklevel=2)
            return _found(place, name, "bank"), bank
    if places:
        raise ValueError(
            f"cannot resume {test}: {places[0]} is not the bank that it began with, or has changed since. "
            "Name the bank with --bank, which also says what is wrong with it"
        )
    raise FileNotFoundError(f"cannot resume {test}: its bank, {name}, is not there. Name it with --bank")


def stored_agent(notes: dict[str, Any], test: Path, make: Callable[[str], Agent]) -> tuple[str, Agent]:
    """Where the test's own agent (a run, a weights file or `module:Class`) is now, and the agent."""
    name = notes["agent"]
    places = [place for place in _places(notes, "agent", test) if os.path.isfile(place) or os.path.isdir(place)]
    for place in places:
        with suppress(Exception):
            agent = make(place)
            return _found(place, name, "agent"), agent
    if places:
        raise ValueError(
            f"cannot resume {test}: {places[0]} does not load as an agent for its bank. "
            "Name the agent with --agent, which also says what is wrong with it"
        )
    if ":" not in name or _as_written(name).is_absolute() or os.path.lexists(name):
        raise FileNotFoundError(f"cannot resume {test}: its agent, {name}, is not there. Name it with --agent")
    modules = name.partition(":")[0].split(".")
    # These hold no agent, but much that does harm when it is imported or called.
    if modules[0] in sys.stdlib_module_names or "__main__" in modules:
        raise ValueError(f"cannot resume {test}: it names {name}, which is no agent. Name one with --agent")
    import_object(name, named_by=test)
    return name, make(name)


def check_sources(notes: dict[str, Any], test: Path) -> None:
    with damaged(test):
        for key in ("bank", "agent"):
            if key in notes:
                entry(notes, key, str)
            entry(entry(notes, "relative", dict, None) or {}, key, str, None)


def _places(notes: dict[str, Any], key: str, test: Path) -> list[str]:
    """Where the file may be, the likeliest first."""
    name, folder = notes[key], _folder(test)
    if (relative := (notes.get("relative") or {}).get(key)) is not None:
        places = [os.path.join(folder, relative), name]
    else:  # version 1 has only the whole path, whose end is still right if the folder moved in one piece
        parts = _as_written(name).parts[-_LONGEST_TAIL:]
        roots = [folder, *folder.parents][:_LEVELS]
        places = [name, *(os.path.join(root, *parts[start:]) for start in range(len(parts)) for root in roots)]
    return list(dict.fromkeys(os.path.abspath(place) for place in places))


def _found(place: str, name: str, key: str) -> str:
    if place != os.path.abspath(name):
        warnings.warn(f"the test's {key} was at {name}, and is now taken from {place}", stacklevel=3)
    return place


def _as_written(name: str) -> PurePath:
    """The path by the rules of the system that wrote it."""
    return PureWindowsPath(name) if PureWindowsPath(name).drive else PurePosixPath(name)


def _folder(test: Path) -> Path:
    return Path(os.path.realpath(test)).parent
