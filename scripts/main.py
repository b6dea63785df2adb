"""The entry point: the verbs, and how errors and notices reach the terminal."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

from cat_gym import AcceptanceError, __version__
from cat_gym.importing import neighbour_advice
from cat_gym.io.output import guarded_output, show_notice
from cat_gym.scripts.commands.administer import administer
from cat_gym.scripts.commands.benchmark import benchmark
from cat_gym.scripts.commands.calibrate import calibrate
from cat_gym.scripts.commands.compare import compare
from cat_gym.scripts.commands.export import export
from cat_gym.scripts.commands.generate import generate
from cat_gym.scripts.commands.inspect_bank import inspect
from cat_gym.scripts.commands.leaderboard import leaderboard
from cat_gym.scripts.commands.reproduce import reproduce
from cat_gym.scripts.commands.samples import samples
from cat_gym.scripts.commands.score import score
from cat_gym.scripts.commands.serve import serve
from cat_gym.scripts.commands.speed import speed
from cat_gym.scripts.commands.train import train
from cat_gym.scripts.help import GroupedCommand
from cat_gym.scripts.options import with_option_groups

_TAKE_SEVERAL = ("--agents", "--targets", "--ignore", "--only")
_NUMBER = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?")

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for verb in (
    *(train, compare, benchmark, leaderboard, reproduce, speed, export),
    *(samples, inspect, generate, calibrate, score, administer, serve),
):
    app.command(cls=GroupedCommand)(with_option_groups(verb))


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Multidimensional computerized adaptive testing: train agents, compare them, and test people."""
    if version:
        print(f"cat-gym {__version__}")
        raise typer.Exit


def _repeat_options(arguments: Sequence[str]) -> list[str]:
    """Typer reads `--agents a b` only as `--agents a --agents b`, and `--scale 50 10` only as `--scale 50,10`."""
    result: list[str] = []
    option = None
    for argument in arguments:
        if result[-2:-1] == ["--scale"] and _NUMBER.fullmatch(result[-1].rstrip(",")) and _NUMBER.fullmatch(argument):
            result[-1] = f"{result[-1].rstrip(',')},{argument}"
            continue
        if argument.startswith("--"):
            option = name if (name := argument.partition("=")[0]) in _TAKE_SEVERAL else None
        elif option is not None and result[-1] != option:
            result.append(option)
        result.append(argument)
    return result


@contextmanager
def _children_ignore_current_folder() -> Iterator[None]:
    """Workers start as `python -c`, which would import even the standard library from the current folder first."""
    before = os.environ.get("PYTHONSAFEPATH")
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        if before is None:
            del os.environ["PYTHONSAFEPATH"]
        else:
            os.environ["PYTHONSAFEPATH"] = before


def main(arguments: Sequence[str] | None = None) -> None:
    with guarded_output(), warnings.catch_warnings(), _children_ignore_current_folder():
        warnings.showwarning = show_notice
        try:
            app(_repeat_options(sys.argv[1:] if arguments is None else arguments), prog_name="cat-gym")
        except (ValueError, OSError, AcceptanceError, ModuleNotFoundError) as error:
            if os.environ.get("CAT_GYM_TRACEBACK"):
                raise
            print(f"error: {error}{neighbour_advice(error)}", file=sys.stderr)
            sys.exit(1)
