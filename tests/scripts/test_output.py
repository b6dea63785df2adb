"""What reaches a terminal, a log or a pipe."""

import csv
import io
import sys
from pathlib import Path

import numpy as np
import pytest
from tqdm import tqdm

import cat_gym
from cat_gym.io.output import guarded_output
from cat_gym.scripts.main import app, main

CODES = "\x1b]0;title\x07\x9b2J\u202e"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(monkeypatch, line, stream, code=0):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream if name == "stdout" or stream.isatty() else io.StringIO())
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == code
    stream.flush()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"{CODES}θ中{number}" for number in range(3)]
    labels = {"item_names": names, "texts": [f"a\r{CODES}"] * 3, "groups": names, "factor_names": names[:1]}
    cat_gym.save_bank(cat_gym.ItemBank(np.ones((3, 1)), np.zeros(3), **labels), "bank.npz")
    Path("answers.csv").write_text(f"id,{','.join(names)}\n{CODES}é中,1,0,1\n", encoding="utf-8")
    Path("bad.csv").write_text(f"x{CODES},y\n1,2\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdin", io.StringIO("1\n" * 3))


@pytest.mark.parametrize(
    ("line", "code"),
    [("administer --bank bank.npz --out t.json", 0), ("score answers.csv --bank bank.npz", 0), ("inspect bad.csv", 1)],
)
def test_no_control_character_reaches_a_terminal(files, monkeypatch, line, code):
    run(monkeypatch, line, terminal := Terminal(), code)
    assert "title" in terminal.getvalue()
    assert not set("\x1b\x07\x9b\u202e\r") & set(terminal.getvalue())


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_redirected_output_works_on_any_code_page(files, monkeypatch, encoding):
    def printed(line):
        run(monkeypatch, line, stream := io.TextIOWrapper(io.BytesIO(), encoding))
        return stream.buffer.getvalue()

    for verb in app.registered_commands:
        assert b"Usage" in printed(f"{verb.callback.__name__} --help")
    assert "50 + 10 theta" in printed("administer --bank bank.npz --out t.json --scale 50 10").decode(encoding)
    table = printed("score answers.csv --bank bank.npz").decode("utf-8")
    assert list(csv.reader(io.StringIO(table)))[1][0] == f"{CODES}é中"


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_bars_are_drawn_only_on_a_terminal(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", errors := stream())
    with guarded_output():
        for _ in tqdm(range(2), desc="outer\x1b[2J"):
            list(tqdm(range(2), leave=False))
        print("note: done", file=sys.stderr)
    assert sys.stderr is errors
    if stream is Terminal:
        assert "\router\\x1b[2J: 100%" in errors.getvalue()
        assert "\x1b[A" in errors.getvalue()
    else:
        assert errors.getvalue() == "note: done\n"


def test_a_traceback_is_guarded_too(monkeypatch, capsys):
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    with pytest.raises(RuntimeError) as error, guarded_output():
        raise RuntimeError(CODES)
    sys.excepthook(error.type, error.value, error.tb)
    assert "RuntimeError: \\x1b]0;title" in capsys.readouterr().err
