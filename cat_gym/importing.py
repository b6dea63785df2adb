"""A user's own class, named as `module:Class`.

The current folder may hold other people's files, and libraries try to import optional modules such as `psutil`.
So that folder is never put on `sys.path`: it serves only the module that is named.
"""

import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Mapping
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

_PARTS = ("constraints", "stop", "people")
_ADVICE = (
    "; the current folder serves only the module that is named. If you trust every file in it, set PYTHONPATH=. "
    "and run again; or put your modules in one package"
)


def import_object(name: str, named_by: str | os.PathLike[str] | None = None) -> Any:
    """The class or function `module:Class`, from an installed module or else from the current folder.

    :param name: `module:Class`. The module may be part of a package, as in `package.module:Class`.
    :param named_by: the file that gave the name, when the user did not. A note then comes before the import.
    """
    module, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in (*module.replace("-", "_").split("."), attribute)):
        raise ValueError(f"cannot import {name!r}: write it as module:Class, with no folder and no .py")
    top = module.partition(".")[0]
    installed = top in sys.modules or top in sys.stdlib_module_names or importlib.util.find_spec(top) is not None
    local = _in_current_folder(top)
    if named_by is not None:
        place = " from the current folder" if local and not installed else ""
        warnings.warn(f"{named_by} names {name}: importing {module}{place}, which runs its code", stacklevel=2)
    try:
        if local and not installed:
            _load(local)
        return getattr(importlib.import_module(module), attribute)
    except SystemExit:  # which would end our command too, perhaps with the code for success
        raise ValueError(
            f'cannot import {name}: it exits when imported; put its script under if __name__ == "__main__"'
        ) from None
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        advice = neighbour_advice(error)
        if installed and local and local.origin not in (None, getattr(sys.modules.get(top), "__file__", None)):
            advice = f"; an installed module is also called {top} and comes first, so rename yours"
        raise ValueError(f"cannot import {name}: {error}{advice}") from None


def with_named_parts(arguments: Mapping[str, Any], named_by: str | os.PathLike[str] | None = None) -> dict[str, Any]:
    """A task's arguments, with each `module:name` among its constraints, stops and people imported.

    A class is called without arguments.
    """

    def imported(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [imported(each) for each in value]
        if not isinstance(value, str) or ":" not in value or "=" in value:  # the last is a stop's text
            return value
        found = import_object(value, named_by)
        try:
            return found() if isinstance(found, type) else found
        except TypeError as error:
            raise ValueError(
                f"{value} cannot be called without arguments, so name an instance of it: {error}"
            ) from None

    return {name: imported(value) if name in _PARTS else value for name, value in arguments.items()}


def neighbour_advice(error: BaseException) -> str:
    """What to add to `error` if it is about a module that lies in the current folder; otherwise nothing."""
    if isinstance(error, ModuleNotFoundError) and error.name and "." not in error.name:
        return _ADVICE if _in_current_folder(error.name) else ""
    return ""


def _in_current_folder(module: str) -> ModuleSpec | None:
    importlib.invalidate_caches()
    return PathFinder.find_spec(module, [os.getcwd()])


def _load(spec: ModuleSpec) -> None:
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        if spec.loader is not None:
            spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise


def _leave_current_folder() -> None:
    """Under `python -m cat_gym.scripts`, take back the entry that Python put first on `sys.path`."""
    started = sys.orig_argv[: -len(sys.argv) + 1 or None][-1:]  # the word before the command's own arguments
    ours = any(word.removeprefix("-m").startswith("cat_gym.scripts") for word in started)
    if ours and not sys.flags.safe_path and sys.path[:1] == [os.getcwd()]:
        del sys.path[0]


_leave_current_folder()  # on import, because `python -m` loads the package and its libraries before `__main__`
