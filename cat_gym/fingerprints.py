"""JSON values that tell one reward, part, wrapper or array from another, and stay the same from process to process.

A user's code is known by its source, less comments and layout, and by the values that it was given.
"""

import argparse
import ast
import builtins
import functools
import hashlib
import inspect
import linecache
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

_DEEPEST = 5
_LONGEST_LIST = 32
_LIBRARIES = ("cat_gym", "gymnasium", "stable_baselines3", "sb3_contrib", "numpy", "scipy", "torch", "numba")
_FROM_SOURCE, _NO_SOURCE = "source", "unknown"  # how a mark of code begins; release 2 has Python's version there


def digest(*parts: Any) -> str:
    """Of arrays, and of values whose `repr` says all."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            total.update(repr(part.shape).encode() + np.ascontiguousarray(part).tobytes())
        else:
            total.update(repr(part).encode())
    return total.hexdigest()[:16]


def name_of(thing: Any) -> str:
    """Of a function or a class, or else of an object's class."""
    thing = thing.func if isinstance(thing, functools.partial) else thing
    return getattr(thing, "__name__", type(thing).__name__)


def is_from_library(thing: Any) -> bool:
    """Their code changes with an upgrade, which must not stop a run from resuming."""
    package = str(getattr(thing, "__module__", "")).partition(".")[0]
    if package == "builtins":  # which code that `exec` ran also claims
        return getattr(builtins, name_of(thing), None) is thing
    return package in _LIBRARIES or package in sys.stdlib_module_names


def fingerprint(value: Any, depth: int = 0) -> Any:
    """A function is known by its source and the constants that it reads; an object by its class and `parameters`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, range) or (isinstance(value, float) and not np.isfinite(value)):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return digest(value)
    if isinstance(value, type) or depth > _DEEPEST:
        return name_of(value)
    inner = functools.partial(fingerprint, depth=depth + 1)
    value = vars(value) if isinstance(value, SimpleNamespace | argparse.Namespace) else value
    if isinstance(value, dict):
        entries = {str(key): inner(item) for key, item in value.items()}
        return entries if len(entries) <= _LONGEST_LIST else digest(entries)
    if isinstance(value, list | tuple | set | frozenset):
        items = [inner(item) for item in (value if isinstance(value, list | tuple) else sorted(value, key=repr))]
        return items if len(items) <= _LONGEST_LIST else digest(items)
    if isinstance(value, functools.partial):
        return {"function": inner(value.func), "arguments": inner(value.args), "keywords": inner(value.keywords)}
    if isinstance(value, MethodType):
        return {"function": inner(value.__func__), "of": inner(value.__self__)}
    if isinstance(value, FunctionType):
        if is_from_library(value):
            return value.__name__
        return {"name": value.__name__, "code": _code_mark([value]), "reads": inner(_constants_read(value))}
    table = {"table": digest(value.to_csv())} if hasattr(value, "to_csv") else {}  # pandas
    return {"name": name_of(value), **class_code(value, depth), **(table or parameters(value, depth))}


def parameters(thing: Any, depth: int = 0) -> dict[str, Any]:
    """The attributes that come from its constructors' arguments. Others may be counters, which change with use."""
    own = getattr(thing, "__dict__", {})
    constructors = [vars(kind).get("__init__") for kind in type(thing).__mro__]
    names = [name for made in constructors if inspect.isfunction(made) for name in inspect.signature(made).parameters]
    found = {name: own[key] for name in names for key in (f"_{name}", name) if key in own}
    found |= {name: own[name] for name in _set_from_arguments(thing) if name in own and _is_fixed(own[name])}
    found |= own.get("_saved_kwargs") or {}  # what Gymnasium's wrappers and our parts record
    return {name: fingerprint(value, depth + 1) for name, value in found.items() if name not in ("env", "venv")}


def class_code(thing: Any, depth: int = 0) -> dict[str, str]:
    """A mark of the methods and class constants that the user wrote, if there are any."""
    members = _own_members(thing)
    methods = [member for _, member in members if isinstance(member, FunctionType) and not _is_generated(member)]
    constants = {name: value for name, value in members if name[0] != "_" and isinstance(value, int | float | str)}
    read = fingerprint(_constants_read(*methods) | constants, depth + 1)
    return {"code": _code_mark(methods, read)} if methods or constants else {}


def same(first: Any, second: Any, leniently: bool = False) -> bool:
    """Whether two fingerprints agree. Where their code was marked in different ways, only what both hold counts."""
    if isinstance(first, dict) and isinstance(second, dict):
        ways = {str(side.get("code")).partition(":")[0] for side in (first, second)}
        leniently |= len(ways) > 1 and "None" not in ways
        keys = (first.keys() & second.keys()) - {"code"} if leniently else {*first, *second}
        return all(same(first.get(key), second.get(key), leniently) for key in keys)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(same(*pair, leniently) for pair in zip(first, second, strict=True))
    return bool(first == second)


def without_source(stored: Any) -> Iterator[str]:
    """The names in stored fingerprints whose code cannot be checked: typed at a prompt, or marked by release 2."""
    if isinstance(stored, dict) and not str(stored.get("code", _FROM_SOURCE)).startswith(_FROM_SOURCE):
        yield str(stored.get("name"))
    elif isinstance(stored, dict | list):
        for part in stored.values() if isinstance(stored, dict) else stored:
            yield from without_source(part)


def _own_members(thing: Any) -> list[tuple[str, Any]]:
    kinds = [kind for kind in type(thing).__mro__ if not is_from_library(kind)]
    return [(name, getattr(member, "fget", member)) for kind in kinds for name, member in vars(kind).items()]


def _is_generated(method: FunctionType) -> bool:
    """As a dataclass's special methods are. They decide nothing."""
    is_written = method.__name__ == "__call__" or (method.__name__ == "__init__" and any(_nodes(method)))
    return method.__name__[:2] == "__" and not is_written


def _is_fixed(value: Any) -> bool:
    kinds = (int, float, str, tuple, range, frozenset, np.generic, FunctionType, functools.partial)
    return isinstance(value, kinds) or (hasattr(value, "__dataclass_fields__") and not isinstance(value, type))


@functools.lru_cache(maxsize=16)
def _definitions(source: str) -> list[ast.FunctionDef | ast.Lambda]:
    """Outer ones first, and without their docstrings."""
    found: list[Any] = []
    with suppress(SyntaxError, ValueError):
        found = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef | ast.Lambda)]
    for node in found:
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return found


def _definition(function: FunctionType) -> ast.AST | None:
    """Of those that begin on its line, as several lambdas may, the innermost around all of its expressions."""
    code, found = function.__code__, None
    places = [(line, start) for line, _, start, end in code.co_positions() if line and start is not None and end]
    for node in _definitions("".join(linecache.getlines(code.co_filename, function.__globals__))):
        begins = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
        if begins == code.co_firstlineno and getattr(node, "name", "<lambda>") == code.co_name:
            first, last = (node.lineno, node.col_offset), (node.end_lineno or 0, node.end_col_offset or 0)
            found = node if isinstance(node, ast.FunctionDef) or all(first < at < last for at in places) else found
    return found


def _nodes(function: FunctionType) -> Iterator[Any]:
    return iter(()) if (definition := _definition(function)) is None else ast.walk(definition)


def _code_mark(functions: list[FunctionType], *more: Any) -> str:
    definitions = [_definition(function) for function in functions]
    texts = [ast.unparse(definition) for definition in definitions if definition is not None]
    return f"{_FROM_SOURCE if all(definitions) else _NO_SOURCE}:{digest(texts, *more)}"


def _assigned(node: ast.AST) -> set[str]:
    return {part.attr for part in ast.walk(node) if isinstance(part, ast.Attribute) and isinstance(part.ctx, ast.Store)}


def _set_from_arguments(thing: Any) -> list[str]:
    """The attributes that the user's constructor works out from an argument, and no other method assigns."""
    names: set[str] = set()
    changing: set[str] = set()
    for name, method in _own_members(thing):
        if isinstance(method, FunctionType):
            arguments = {*list(inspect.signature(method).parameters)[1:]} - {"env"}
            for node in _nodes(method):
                if isinstance(node, ast.Assign | ast.AnnAssign | ast.AugAssign):
                    uses_argument = any(getattr(part, "id", None) in arguments for part in ast.walk(node))
                    changing |= _assigned(node) if name != "__init__" else set()
                    names |= _assigned(node) if uses_argument else set()
    return sorted(names - changing)


def _constants_read(*functions: FunctionType) -> dict[str, Any]:
    """Defaults, and outer variables. Those that they assign, and lists and dicts, may be their own tallies."""
    outer: dict[str, Any] = {}
    assigned: set[str] = set()
    defaults: list[Any] = []
    for function in functions:
        nodes = list(_nodes(function))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        own = {node.arg for node in nodes if isinstance(node, ast.arg)}
        own |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        outer |= {node.id: function.__globals__.get(node.id) for node in names if node.id not in own}
        outer |= zip(function.__code__.co_freevars, map(cell_contents, function.__closure__ or ()), strict=True)
        assigned |= {name for node in nodes if isinstance(node, ast.Global | ast.Nonlocal) for name in node.names}
        defaults += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    read = {
        name: value
        for name, value in sorted(outer.items())
        if name not in assigned and (_is_fixed(value) or isinstance(value, np.ndarray))
    }
    return read | ({"defaults": defaults} if defaults else {})


def cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None
