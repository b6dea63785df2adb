"""What the command prints: other people's text cannot steer the terminal, and no code page makes printing fail."""

import codecs
import re
import sys
import traceback
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from cat_gym.checks import printable

_CURSOR_UP = re.compile(r"(\x1b\[A)+")  # how a progress bar reaches its line
_IN_ASCII = {"–": "-", "−": "-", "—": "-", "…": "...", "×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "²": "^2", "·": "*"}
_IN_ASCII |= {letter: unicodedata.name(letter).split()[-1].lower() for letter in "θτΦΨ"}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end


codecs.register_error("cat-gym", _spell_out)


class _Guarded:
    """A text stream that spells out control characters, and those that its encoding lacks."""

    def __init__(self, stream: TextIO) -> None:
        self.unguarded = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unguarded, name)

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() takes text, not {type(text).__name__}")
        encoding = getattr(self.unguarded, "encoding", None) or "utf-8"
        self.unguarded.write(self._shown(text).encode(encoding, "cat-gym").decode(encoding))
        return len(text)

    def writelines(self, lines: list[str]) -> None:
        self.write("".join(lines))

    def _shown(self, text: str) -> str:
        return printable(text)


class _GuardedWithBars(_Guarded):
    """Also lets a progress bar redraw its line on a terminal, and keeps bars out of a log.

    A bar is known by a write that begins with a carriage return. Notes and errors begin with their label.
    """

    _after_bar = False

    def _shown(self, text: str) -> str:
        moves, draws = bool(_CURSOR_UP.fullmatch(text)), text.startswith("\r")
        if self.unguarded.isatty():
            return text if moves else "\r" * draws + printable(text.removeprefix("\r"))
        self._after_bar = moves or draws or (self._after_bar and not text.strip("\n"))
        return "" if self._after_bar else printable(text)


@contextmanager
def guarded_output() -> Iterator[None]:
    """Guard standard output and standard error for the block, and the traceback of an error that leaves it."""
    guards = {
        name: guard(stream)
        for name, guard in (("stdout", _Guarded), ("stderr", _GuardedWithBars))
        if (stream := getattr(sys, name)) is not None
    }
    for name, guard in guards.items():
        setattr(sys, name, guard)
    try:
        yield
    except Exception:
        sys.excepthook = lambda *error: print(printable("".join(traceback.format_exception(*error))), file=sys.stderr)
        raise
    finally:
        for name, guard in guards.items():
            if getattr(sys, name) is guard:  # after a broken pipe, Typer's silent stream must stay
                setattr(sys, name, guard.unguarded)


def show_notice(message: Warning | str, *_: Any, **__: Any) -> None:
    """Stands in for `warnings.showwarning`."""
    print(f"note: {message}", file=sys.stderr)


def data_output() -> TextIO:
    """Standard output for a CSV table. Redirected, it is a file like any other: UTF-8, with every cell exact."""
    if sys.stdout.isatty():
        return sys.stdout
    stream: Any = getattr(sys.stdout, "unguarded", sys.stdout)
    with suppress(AttributeError):  # a stream in memory has no encoding
        stream.reconfigure(encoding="utf-8", newline="")
    return stream
