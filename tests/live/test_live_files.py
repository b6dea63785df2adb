"""Live-test files that were damaged, moved, or written by someone else."""

import copy
import io
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from conftest import DATA
from typer.main import get_command

import cat_gym
from cat_gym.scripts.main import app, main

V1 = DATA / "formats" / "v1"
RESUME = "administer --out test.json --resume"
RULE = """
import sys
print("imported", file=sys.stderr)
from cat_gym.baselines import make_baseline
def Rule(task): return make_baseline("mi", task)
"""


@pytest.fixture
def saved(cli, monkeypatch):
    """A test paused after one answer. From here on, every run pauses at once."""
    shutil.copy(V1 / "bank.csv", ".")
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n"))
    cli("administer --bank bank.csv --out test.json --scale 50,10")
    return json.loads(Path("test.json").read_text())


def write(document, part=None, **changes):
    changed = {**document, part: {**document[part], **changes}} if part else document
    Path("test.json").write_text(json.dumps(changed))


def paths(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield (key,)
        yield from ((key, *rest) for rest in paths(node[key]))


def test_any_part_of_any_shape_resumes_or_gets_an_error_that_names_the_file(saved, capsys, monkeypatch):
    bank = cat_gym.load_bank("bank.csv")
    monkeypatch.setattr("cat_gym.scripts.options.bank.load_bank", lambda *_, **__: bank)  # these three are for speed
    monkeypatch.setattr("cat_gym.scripts.main.app", get_command(app))
    monkeypatch.setattr(os, "fsync", lambda _: None)
    refused = set()
    for path in paths(saved):
        for value in ("absent", None, True, -1, 10**400, "x\0", [[]], {"a": [1]}):
            node = document = copy.deepcopy(saved)
            for key in path[:-1]:
                node = node[key]
            node[path[-1]] = value
            if value == "absent":
                del node[path[-1]]
            write(document)
            with pytest.raises(SystemExit) as stop:
                main(RESUME.split())
            if error := capsys.readouterr().err * stop.value.code:
                assert "test.json" in error, (path, value)
                refused.add((path, str(value)))
    for path in [("log",), ("log", 0), ("log", 0, "item"), ("log", 0, "answer"), ("task", "bank_fingerprint")]:
        assert {(path, value) for value in ("True", "-1", "[[]]")} <= refused
    assert (("log", 0, "answer"), "absent") in refused


@pytest.mark.parametrize("options", [{"link": 1}, {"columns": [1]}, {"prior_mean": [0]}, {"source": "x"}])
def test_stored_bank_options_are_checked(saved, cli, options):
    write(saved, "notes", bank_format=options)
    assert "test.json is damaged" in cli(f"{RESUME} --bank bank.csv", 1)


def test_a_log_that_could_not_have_happened_is_refused(saved, cli):
    write({**saved, "log": saved["log"] * 2})
    assert "may not be given" in cli(RESUME, 1)
    write(saved, "task", max_items=1)
    assert "past its 1 items" in cli(RESUME, 1)


@pytest.mark.parametrize(
    "content",
    [
        "user,SECRET\nname,password\n",
        "item,loading_1,intercept\nq,SECRET,0\n",
        "item,loading_1,intercept,SECRET\nSECRET,1,0,x\n",
        '{"format": "SECRET"}',
    ],
)
def test_no_other_file_is_ever_quoted(saved, cli, content):
    Path("private").write_text(content)
    private = os.path.abspath("private")
    for part, changes in [
        ("notes", {"bank": private, "relative": {}}),
        ("notes", {"relative": {"bank": "private"}, "bank": "/gone"}),
        ("notes", {"agent": private}),
        ("task", {"bank_fingerprint": "0", "responses": private}),
    ]:
        write(saved, part, **changes)
        assert "SECRET" not in cli(RESUME, 1)
    write(saved, "task", responses=private)
    assert "SECRET" not in cli(RESUME)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("key", ["bank", "agent"])
def test_a_named_pipe_is_not_opened(saved, cli, key):
    os.mkfifo("pipe")
    write(saved, "notes", **{key: os.path.abspath("pipe")}, relative={})
    assert f"Name it with --{key}" in cli(RESUME, 1)


def test_a_class_is_announced_before_it_is_imported(saved, cli, monkeypatch):
    Path("their_rule.py").write_text(RULE)
    write(saved, "notes", agent="their_rule:Rule")
    assert "their_rule" not in cli(f"{RESUME} --agent mi")
    assert "their_rule" not in sys.modules
    write(saved, "notes", agent="their_rule:Rule")
    printed = cli(RESUME)
    del sys.modules["their_rule"]
    assert printed.index("note: test.json names their_rule:Rule") < printed.index("imported")
    for name in ("builtins:print", "their_rule.__main__:Rule"):
        write(saved, "notes", agent=name)
        assert "which is no agent" in cli(RESUME, 1)


@pytest.mark.parametrize("version", [1, 2])
def test_a_moved_folder_resumes(cli, monkeypatch, version):
    shutil.copytree(V1 / "run", "old/agents/run")
    shutil.copy(V1 / "bank.csv", "old")
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n"))
    cli("administer --bank old/bank.csv --agent old/agents/run --min-items 4 --out old/people/ada.json")
    if version == 1:
        document = json.loads(Path("old/people/ada.json").read_text())
        del document["notes"]["relative"], document["started"]
        document["log"] = [{key: step[key] for key in ("item", "name", "answer")} for step in document["log"]]
        Path("old/people/ada.json").write_text(json.dumps({**document, "format_version": 1}))
    os.rename("old", "new")
    Path("new/people/bank.csv").write_text("item,loading_1,intercept\nq,1,0\n")  # the right name, but another bank
    printed = cli("administer --out new/people/ada.json --resume")
    assert "Paused after 1" in printed
    assert f"now taken from {os.path.abspath('new/agents/run')}" in printed
    os.rename("new/people/ada.json", "alone.json")
    assert "now taken from" not in cli("administer --out alone.json --resume")
    assert len(json.loads(Path("alone.json").read_text())["log"][0]["mean"]) == 2


def test_a_test_from_windows_resumes(saved, cli):
    write(saved, "notes", bank=r"C:\Users\Ada\study\bank.csv", relative={})
    assert "Paused after 1" in cli(RESUME)


def test_a_changed_bank_is_refused(saved, cli):
    bank = cat_gym.load_bank("bank.csv")
    cat_gym.save_bank(bank.replace(intercepts=bank.intercepts + 1), "bank.csv", overwrite=True)
    assert "has changed since" in cli(RESUME, 1)
    assert "are not those of the bank" in cli(f"{RESUME} --bank bank.csv", 1)


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_resuming_through_a_link_writes_the_real_file_and_keeps_it_private(saved, cli, monkeypatch):
    os.chmod("test.json", 0o600)
    os.symlink("test.json", "link.json")
    monkeypatch.setattr("sys.stdin", io.StringIO("0\n"))
    cli("administer --out link.json --resume")
    assert len(json.loads(Path("test.json").read_text())["log"]) == 2
    assert (os.path.islink("link.json"), os.stat("test.json").st_mode & 0o777) == (True, 0o600)
