"""JSON values that tell one reward, wrapper or array from another, and stay the same from process to process."""

import dis
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

_DEEPEST = 5
_LONGEST_LIST = 32
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def digest(*parts: Any) -> str:
    """Of arrays, and of values whose `repr` says all."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            total.update(repr(part.shape).encode() + np.ascontiguousarray(part).tobytes())
        else:
            total.update(repr(part).encode())
    return total.hexdigest()[:16]


def identity(value: Any, depth: int = 0) -> Any:
    """A function is known by its code and the constants that it reads; an object by its class and `parameters`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return digest(value)
    if isinstance(value, type) or depth > _DEEPEST:
        return getattr(value, "__name__", type(value).__name__)
    inner = functools.partial(identity, depth=depth + 1)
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
    return {
        "name": getattr(value, "__name__", type(value).__name__),
        **class_code(value, depth),
        **parameters(value, depth),
    }


def parameters(thing: Any, depth: int = 0) -> dict[str, Any]:
    """The attributes that come from its constructors' arguments. Others may be counters, which change with use."""
    own = getattr(thing, "__dict__", {})
    constructors = [vars(kind).get("__init__") for kind in type(thing).__mro__]
    names = [name for made in constructors if inspect.isfunction(made) for name in inspect.signature(made).parameters]
    found = {name: own[key] for name in names for key in (f"_{name}", name) if key in own}
    found |= {name: own[name] for name in _set_from_arguments(thing) if name in own and _is_fixed(own[name])}
    found |= own.get("_saved_kwargs") or {}  # what Gymnasium's wrappers record
    return {name: identity(value, depth + 1) for name, value in found.items() if name not in ("env", "venv")}


def class_code(thing: Any, depth: int = 0) -> dict[str, str]:
    """A mark of the methods that the user wrote, if there are any."""
    written = [method for method in _own_methods(thing) if method.__name__[:2] != "__" or method.__name__ == "__call__"]
    return {"code": _code_mark(written, identity(_constants_read(*written), depth + 1))} if written else {}


def _own_methods(thing: Any) -> list[FunctionType]:
    kinds = [kind for kind in type(thing).__mro__ if not is_from_library(kind)]
    return [method for kind in kinds for method in vars(kind).values() if isinstance(method, FunctionType)]


def _set_from_arguments(thing: Any) -> list[str]:
    """The attributes that the user's constructor works out from an argument, and no other method assigns."""
    names: list[str] = []
    changing: set[str] = set()
    for method in _own_methods(thing):
        steps, arguments = _instructions(method.__code__), {*list(inspect.signature(method).parameters)[1:]} - {"env"}
        if method.__name__ != "__init__":
            changing |= {name for kind, name in steps if kind == "STORE_ATTR"}
            continue
        uses_argument = False
        for kind, name in steps:
            names += [name] if kind == "STORE_ATTR" and uses_argument else []
            if kind.startswith("LOAD_FAST"):  # later Pythons load two at once
                uses_argument |= not arguments.isdisjoint(name if isinstance(name, tuple) else [name])
            elif kind in ("STORE_ATTR", "POP_TOP"):
                uses_argument = False
    return [name for name in names if name not in changing]


def _is_fixed(value: Any) -> bool:
    kinds = (int, float, str, tuple, np.generic, FunctionType, functools.partial)
    return isinstance(value, kinds) or (hasattr(value, "__dataclass_fields__") and not isinstance(value, type))


def is_from_library(thing: Any) -> bool:
    """Their code changes with an upgrade, which must not stop a run from resuming."""
    package = str(getattr(thing, "__module__", "")).partition(".")[0]
    libraries = ("cat_gym", "gymnasium", "stable_baselines3", "sb3_contrib", "numpy", "scipy", "torch", "numba")
    return package in libraries or package in sys.stdlib_module_names


def same(first: Any, second: Any) -> bool:
    """Whether two identities agree. Code that two versions of Python compiled cannot be told apart."""
    if isinstance(first, dict) and isinstance(second, dict):
        pythons = {str(side.get("code")).partition(":")[0] for side in (first, second)}
        keys = {*first, *second} - ({"code"} if len(pythons) > 1 and "None" not in pythons else set())
        return all(same(first.get(key), second.get(key)) for key in keys)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(same, first, second))
    return bool(first == second)


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        else:
            yield step.opname, sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval


def _code_mark(functions: list[FunctionType], *more: Any) -> str:
    return f"{_PYTHON}:{digest([list(_instructions(function.__code__)) for function in functions], *more)}"


def _constants_read(*functions: FunctionType) -> dict[str, Any]:
    """Defaults, and outer variables. Those that they assign, and lists and dicts, may be their own tallies."""
    outer: dict[str, Any] = {}
    assigned: set[str] = set()
    defaults: list[Any] = []
    for function in functions:
        steps = list(_instructions(function.__code__))
        outer |= {name: function.__globals__.get(name) for kind, name in steps if kind == "LOAD_GLOBAL"}
        outer |= zip(function.__code__.co_freevars, map(cell_contents, function.__closure__ or ()), strict=True)
        assigned |= {name for kind, name in steps if kind in ("STORE_DEREF", "STORE_GLOBAL")}
        defaults += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    read = {
        name: value
        for name, value in outer.items()
        if name not in assigned and (_is_fixed(value) or isinstance(value, np.ndarray))
    }
    return read | ({"defaults": defaults} if defaults else {})


def cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None
