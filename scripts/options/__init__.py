"""Groups of options that several verbs share."""

import functools
import inspect
import json
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Annotated, Any

from typer import Option

Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress bar.")]
Trust = Annotated[bool, Option("--trust", help="Open Stable-Baselines3 zips, which are pickles and can run any code.")]
Seed = Annotated[int, Option(help="The random seed.")]


def with_option_groups(verb: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass argument as options of the verb itself."""
    own = inspect.signature(verb).parameters
    groups: dict[str, Any] = {name: entry.annotation for name, entry in own.items() if is_dataclass(entry.annotation)}
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(verb)
    def command(**values: Any) -> None:
        gathered = {
            name: group(**{field: values.pop(field) for field in fields[name]}) for name, group in groups.items()
        }
        verb(**values, **gathered)

    flat = [entry for name, entry in own.items() if name not in groups]
    flat += [field for group in fields.values() for field in group.values()]
    command.__signature__ = inspect.Signature([entry.replace(kind=entry.KEYWORD_ONLY) for entry in flat])  # type: ignore[attr-defined]
    command.__annotations__ = {entry.name: entry.annotation for entry in flat}
    vars(command)["option_groups"] = {field: groups[name].__name__ for name in groups for field in fields[name]}
    return command


def given(**values: Any) -> dict[str, Any]:
    """Those that the user set."""
    return {name: value for name, value in values.items() if value is not None}


def as_flags(**values: Any) -> list[str]:
    """The words that give these options, of which a list is a repeated one."""
    words = []
    for name, value in given(**values).items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [word for part in (value if isinstance(value, list) else [value]) for word in (f"--{flag}", part)]
    return list(map(str, words))


def split_commas(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",")]


def parse_settings(texts: list[str]) -> dict[str, Any]:
    """The values of `--set NAME=JSON`. What is not JSON is text."""
    options: dict[str, Any] = {}
    for name, value in map(_parse_setting, texts):
        if options.setdefault(name, value) != value:
            raise ValueError(f"--set gives {name} twice, as {options[name]!r} and as {value!r}")
    return options


def _parse_setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, such as gamma=0.95, not {text!r}")
    try:
        return name, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return name, value
