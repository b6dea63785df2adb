"""One entry of a suite that stands for many: a grid of settings, or a file for each task and seed."""

import copy
import itertools
import json
import math
import os
from collections.abc import Iterator
from typing import Any

_MOST_POINTS = 10_000


def name_of(entry: dict[str, Any]) -> str:
    """An agent's `name`, or else what it is. It is empty if that is left to a grid."""
    return _text(entry.get("name", entry.get("algo", entry.get("agent", ""))))


def grid_points(entry: dict[str, Any]) -> list[dict[str, Any]]:
    """An entry for each combination of the lists in its `grid`, named after its values."""
    if (grid := entry.pop("grid", None)) is None:
        return [entry]
    if not isinstance(grid, dict) or not (axes := dict(_axes(grid, ()))):
        raise ValueError(f"grid must be a table of lists, such as {{ options.gamma = [0.9, 0.99] }}, not {grid!r}")
    if (count := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise ValueError(f"a grid has {count:,} combinations; the limit is {_MOST_POINTS:,}")
    last = [path[-1] for path in axes]
    titles = [path[-1] if last.count(path[-1]) == 1 else ".".join(path) for path in axes]
    points = []
    for values in itertools.product(*axes.values()):
        point = copy.deepcopy(entry)
        for path, value in zip(axes, values, strict=True):
            _put(point, path, copy.deepcopy(value))
        words = [f"{title}={_text(value)}" for title, value in zip(titles, values, strict=True)]
        points.append(point | {"name": " ".join([name_of(entry), *words]).lstrip()})
    return points


def _axes(grid: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
    for key, values in grid.items():
        path = (*above, *key.split("."))
        if isinstance(values, dict):
            yield from _axes(values, path)
        elif isinstance(values, list) and values:
            yield path, values
        else:
            raise ValueError(f"grid's {'.'.join(path)} must be a list with at least one value, not {values!r}")


def _put(entry: Any, path: tuple[str, ...], value: Any) -> None:
    for key in path[:-1]:
        entry = entry.setdefault(key, {}) if isinstance(entry, dict) else None
    if not isinstance(entry, dict) or path[-1] in entry:
        raise ValueError(f"{'.'.join(path)} is set both in a grid and beside it")
    entry[path[-1]] = value


def _text(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if is_object(value):
        return getattr(value, "__name__", type(value).__name__)
    return json.dumps(value, separators=(",", ":"))


def is_object(value: Any) -> bool:
    """Whether it is a class, a function or an agent, which only Python can give."""
    return callable(value) or hasattr(value, "predict")


def values_in(value: Any, kind: Any) -> Iterator[Any]:
    """Those of one kind, at any depth."""
    if isinstance(value, kind):
        yield value
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from values_in(part, kind)


def filled(value: Any, task: str, seed: int) -> Any:
    """With `{task}` and `{seed}` filled in. `"{seed}"` alone becomes a number."""
    if isinstance(value, dict):
        return {key: filled(part, task, seed) for key, part in value.items()}
    if isinstance(value, list):
        return [filled(part, task, seed) for part in value]
    if not isinstance(value, str):
        return value
    return seed if value == "{seed}" else value.replace("{seed}", str(seed)).replace("{task}", task)
