"""Digests of the code that decides a run's result. Nothing is imported to find them."""

import ast
import hashlib
import importlib.util
import os
import re
import sys
import uuid
import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.machinery import PathFinder, all_suffixes
from itertools import islice
from pathlib import Path
from typing import Any

import cat_gym
from cat_gym.benchmark.patterns import values_in

_CLASS_NAME = re.compile(r"[A-Za-z_][\w.-]*:[A-Za-z_]\w*")
_WEIGHTS = (".ckpt", ".joblib", ".npy", ".npz", ".onnx", ".pkl", ".pt", ".pth", ".safetensors", ".zip")
_MOST_IN_A_FOLDER = 1_000
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_NO_BEARING = ("benchmark", "calibration", "live", "report", "scripts")  # parts of cat-gym that change no run's figures


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def digest_files(files: Mapping[str, Path]) -> str:
    """Of names and contents, not of places or times, so that a moved folder keeps its results."""
    total = hashlib.sha256()
    for name, path in sorted(files.items()):
        if path.suffix == ".py":
            content = hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n"))
        else:
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256")
        total.update(name.encode(errors="replace") + b"\0" + content.digest())
    return total.hexdigest()[:16]


def files_named(path: Path) -> list[Path]:
    """The file, the files of a folder, or the zip that SB3's `load` would take it for."""
    if os.path.isfile(path):
        return [path]
    found = [zipped] if os.path.isfile(zipped := Path(f"{path}.zip")) else []
    inside = list(islice(path.rglob("*"), _MOST_IN_A_FOLDER + 1)) if os.path.isdir(path) else []
    if len(inside) > _MOST_IN_A_FOLDER:
        note = f"{path} holds over {_MOST_IN_A_FOLDER:,} files, so changes in it go unseen: name some in `depends`"
        warnings.warn(note, stacklevel=1)
        return found
    return found + [each for each in inside if each.is_file() and "__pycache__" not in each.parts]


@cache
def own_code(with_agents: bool) -> str:
    """cat-gym's own source. A fixed rule does not depend on the learning code."""
    root = Path(cat_gym.__file__).parent
    left_out = _NO_BEARING if with_agents else (*_NO_BEARING, "agents")
    folders = [folder for folder in root.iterdir() if folder.is_dir() and folder.name not in left_out]
    paths = [*root.glob("*.py"), *(path for folder in folders for path in folder.rglob("*.py"))]
    paths += (root / "baselines").glob("*.json")  # tuned rules
    return digest_files({path.relative_to(root).as_posix(): path for path in paths})[:8]


def class_names(value: Any) -> list[str]:
    """Every `module:Class` among JSON values."""
    return [text for text in values_in(value, str) if _CLASS_NAME.fullmatch(text)]


def importable_names(things: Iterable[Any]) -> tuple[str, ...] | None:
    """Each class, function or object's class as `module:name`. None if a script or a function made one of them."""
    names = []
    for thing in things:
        kind: Any = thing if hasattr(thing, "__qualname__") else type(thing)
        module = None if kind.__module__ == "__main__" else sys.modules.get(kind.__module__)
        names.append(f"{kind.__module__}:{kind.__qualname__}")
        if not hasattr(module, "__file__") or vars(module).get(kind.__qualname__) is not kind:
            return None
    return tuple(names)


def code_digest(names: Iterable[str] | None) -> str | None:
    """Of the user's modules behind these names. Code with no names may have changed unseen, so it is always new."""
    if names is None:
        return uuid.uuid4().hex[:16]
    modules = users_files(names)[0]
    return digest_files(modules) if modules else None


def users_files(classes: Iterable[str]) -> tuple[dict[str, Path], dict[str, Path]]:
    """The named modules and what they import, installed libraries apart; and the weights files that they spell out."""
    waiting = [name.partition(":")[0] for name in classes]
    named = {module.partition(".")[0] for module in waiting}
    modules: dict[str, Path] = {}
    weights: dict[str, Path] = {}
    seen = set()
    while waiting:
        if (module := waiting.pop()) in seen:
            continue
        seen.add(module)
        top, *below = module.split(".")
        if top in ("", "cat_gym") or top in sys.stdlib_module_names:
            continue
        if below:
            waiting.append(module.rpartition(".")[0])
        path = _module_file(top, below)
        if path is None or (top not in named and _LIBRARY_FOLDERS & set(path.parts)):
            continue
        modules[module] = path
        for node in _nodes(path):
            waiting += _imported(node, module if path.stem == "__init__" else module.rpartition(".")[0])
            if isinstance(node, ast.Constant) and isinstance(text := node.value, str) and text.endswith(_WEIGHTS):
                places = {text: Path(text), f"{module}/{text}": path.parent / text}
                weights |= {name: place for name, place in places.items() if os.path.isfile(place)}
    return modules, weights


def _module_file(top: str, below: list[str]) -> Path | None:
    spec = PathFinder.find_spec(top, [*sys.path, os.getcwd()])
    if spec is None and top not in sys.modules:
        spec = importlib.util.find_spec(top)  # an editable install has a finder of its own
    if spec is None:
        return None
    if not below:
        return Path(spec.origin) if spec.origin and os.path.isfile(spec.origin) else None
    for folder in spec.submodule_search_locations or ():
        stem = os.path.join(folder, *below)
        for path in (os.path.join(stem, "__init__.py"), *(stem + suffix for suffix in all_suffixes())):
            if os.path.isfile(path):
                return Path(path)
    return None


def _nodes(path: Path) -> Iterable[ast.AST]:
    try:
        return ast.walk(ast.parse(path.read_bytes())) if path.suffix == ".py" else ()
    except (SyntaxError, ValueError):  # the run that imports it will say what is wrong
        return ()


def _imported(node: ast.AST, package: str) -> list[str]:
    """What a statement may import. In `from a import b`, `b` may be a module too."""
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    parents = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
    base = ".".join([*parents, *([node.module] if node.module else [])])
    return [base, *(f"{base}.{alias.name}" for alias in node.names)]
