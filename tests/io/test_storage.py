"""Stored documents from others, and files that are replaced."""

import csv
import errno
import itertools
import json
import os
import subprocess
import sys
import warnings

import pytest

from cat_gym.checks import printable
from cat_gym.io.storage import (
    as_cell,
    atomic_path,
    damaged,
    entry,
    exclusive,
    from_cell,
    read_json,
    refuse_existing,
    stamp,
    write_bytes,
    write_csv,
)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[" * 100_000, "nested more than 32"),
        (json.dumps(stamp("run"))[:-1] + ', "a": ' + "[" * 40 + "]" * 40 + "}", "nested more than 32"),
        (json.dumps({**stamp("run"), "format_version": [1]}), "format version is not"),
        (json.dumps({**stamp("run"), "format_version": True}), "format version is not"),
        ("9" * 5000, "damaged"),
        (" " * 200_001, "the limit is 200,000"),
    ],
    ids=range(6),
)
def test_bad_json_is_refused(tmp_path, content, cause):
    (tmp_path / "run.json").write_text(content)
    with pytest.raises(ValueError, match=cause):
        read_json(tmp_path / "run.json", "run", limit=200_000)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "run.json")
    with pytest.raises(ValueError, match="not a regular file"):
        read_json(tmp_path / "run.json", "run")


def test_wrong_shapes_are_blamed_on_the_file():
    document = {"a": 1, "b": True}
    for take, cause in [
        (lambda: document["c"], "it lacks 'c'"),
        (lambda: document["a"][0], ""),
        (lambda: entry(document, "b", int), "'b' must be a whole number, not true or false"),
        (lambda: entry([], "b", int), "the part that should hold 'b'"),
    ]:
        with pytest.raises(ValueError, match=f"^f is damaged: {cause}"), damaged("f"), damaged("f"):
            take()
    assert (entry(document, "a", float), entry(document, "c", str, None)) == (1, None)


def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits_and_each_comes_back(tmp_path):
    texts = ["".join(signs) for size in range(5) for signs in itertools.product("a;\t\n\r'\" =", repeat=size)]
    texts += ["a;=1+1;", "a;@SUM(1)", "a; -1", "a\t+1"]
    write_csv(tmp_path / "cells.csv", ["a;=1", "b"], zip(texts, texts, strict=True))
    for separator in ",;\t":
        with open(tmp_path / "cells.csv", newline="") as handle:
            cells = [cell for row in csv.reader(handle, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    assert [from_cell(as_cell(text)) for text in texts] == texts
    assert as_cell("Yes; no, a-b") == "Yes; no, a-b"


def test_printable_spells_out_controls_and_keeps_writing():
    assert printable("a\x1b[2J\x9b\rb\u202e\r\n\tθ 中 می\u200cرود") == "a\\x1b[2J\\x9b\\rb\\u202e\n\tθ 中 می\u200cرود"


@pytest.fixture
def open_umask():
    if os.name != "posix":
        pytest.skip("needs POSIX modes")
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode(path):
    return path.stat().st_mode & 0o7777


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o664, 0o400])
def test_saving_keeps_the_mode_and_never_opens_the_data_meanwhile(tmp_path, open_umask, wanted):
    path = tmp_path / ("long" * 62)
    write_bytes(path, b"old")
    assert mode(path) == 0o644
    path.chmod(wanted)
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    before = path.stat()
    with atomic_path(path) as temporary:
        assert mode(temporary) == 0o600
    write_csv(path, ["é"], [])
    assert (mode(path), path.stat().st_uid, path.stat().st_gid) == (wanted, before.st_uid, before.st_gid)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("theirs", "ours"), [(0o600, 0o600), (0o640, 0o600), (0o777, 0o644)])
def test_a_link_is_replaced_and_not_written_through(tmp_path, open_umask, theirs, ours):
    precious, link = tmp_path / "precious", tmp_path / "out"
    precious.write_bytes(b"keep")
    precious.chmod(theirs)
    link.symlink_to(precious)
    write_bytes(link, b"new")
    assert (precious.read_bytes(), link.read_bytes(), mode(link)) == (b"keep", b"new", ours)


def test_a_pipe_is_never_replaced(tmp_path, open_umask):
    os.mkfifo(pipe := tmp_path / "pipe")
    for write in (lambda: refuse_existing([pipe], overwrite=True), lambda: write_bytes(pipe, b"")):
        with pytest.raises(OSError, match="a device or a pipe"):
            write()


def test_a_file_that_windows_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    replace = os.replace

    def held_once(*_):
        monkeypatch.setattr(os, "replace", replace)
        error = PermissionError("in use")
        error.winerror = 32
        raise error

    monkeypatch.setattr(os, "replace", held_once)
    write_bytes(tmp_path / "file", b"new")
    assert (tmp_path / "file").read_bytes() == b"new"


def test_a_lock_keeps_others_out_until_its_process_is_killed(tmp_path):
    hold = (
        "import pathlib, sys; from cat_gym.io.storage import exclusive\n"
        "with exclusive(pathlib.Path(sys.argv[1]), 'run'): print('held', flush=True); input()"
    )
    command = [sys.executable, "-c", hold, str(tmp_path / ".lock")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(BlockingIOError, match="run is in use by another"), exclusive(tmp_path / ".lock", "run"):
            pass
        holder.kill()
    with warnings.catch_warnings(action="error"), exclusive(tmp_path / ".lock", "run"):
        assert os.listdir(tmp_path) == [".lock"]


@pytest.mark.parametrize("left_behind", [[], [".lock"]])
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_named_and_gets_no_marker(tmp_path, monkeypatch, code, left_behind):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    for name in left_behind:
        (tmp_path / name).touch()
    note = f"run is on a file system without locks .flock: {os.strerror(code)}.*Run only one at a time"
    with pytest.warns(UserWarning, match=note) as notes, exclusive(tmp_path / ".lock", "run"):
        assert os.listdir(tmp_path) == left_behind
    assert len(notes) == 1
