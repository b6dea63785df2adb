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
        return {str(key): inner(item) for key, item in value.items()}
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
    return {"name": getattr(value, "__name__", type(value).__name__), **class_code(value), **parameters(value, depth)}


def parameters(thing: Any, depth: int = 0) -> dict[str, Any]:
    """The attributes named like its constructors' arguments. Others may be counters, which change as it is used."""
    own = getattr(thing, "__dict__", {})
    constructors = [vars(kind).get("__init__") for kind in type(thing).__mro__]
    names = [name for made in constructors if inspect.isfunction(made) for name in inspect.signature(made).parameters]
    found = {name: own[key] for name in names for key in (f"_{name}", name) if key in own}
    found |= own.get("_saved_kwargs") or {}  # what Gymnasium's wrappers record
    return {name: identity(value, depth + 1) for name, value in found.items() if name not in ("env", "venv")}


def class_code(thing: Any) -> dict[str, str]:
    """A mark of the methods that the user wrote, if there are any."""
    kinds = [kind for kind in type(thing).__mro__ if not is_from_library(kind)]
    methods = [method for kind in kinds for method in vars(kind).values() if isinstance(method, FunctionType)]
    written = [method for method in methods if not method.__name__.startswith("__") or method.__name__ == "__call__"]
    return {"code": _code_mark(written)} if written else {}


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


def _code_mark(functions: list[FunctionType]) -> str:
    return f"{_PYTHON}:{digest([list(_instructions(function.__code__)) for function in functions])}"


def _constants_read(function: FunctionType) -> dict[str, Any]:
    """Defaults, and outer variables. Those that it assigns, and lists and dicts, may be its own tallies."""
    steps = list(_instructions(function.__code__))
    outer = {name: function.__globals__.get(name) for kind, name in steps if kind == "LOAD_GLOBAL"}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        outer[name] = cell_contents(cell)
    assigned = {name for kind, name in steps if kind in ("STORE_DEREF", "STORE_GLOBAL")}
    fixed = (int, float, str, tuple, np.ndarray, np.generic, FunctionType, functools.partial)
    read = {
        name: value
        for name, value in outer.items()
        if name not in assigned and (isinstance(value, fixed) or hasattr(value, "__dataclass_fields__"))
    }
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return read | ({"defaults": defaults} if defaults else {})


def cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None
