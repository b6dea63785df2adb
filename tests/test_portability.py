"""Other people's machines: their debuggers, code pages and folders, and the oldest libraries allowed."""

import ast
import configparser
import os
import subprocess
import sys
from pathlib import Path

from conftest import ROOT

import cat_gym
from cat_gym.scripts import main


def test_a_task_is_made_under_a_debugger():
    def trace(frame, *_):
        if frame.f_code is cat_gym.Task.__init__.__code__ or frame.f_back.f_code is cat_gym.Task.__init__.__code__:
            frame.f_locals[f"__seen_{len(frame.f_locals)}__"] = None  # as pdb keeps `__return__`
            frame.f_back.f_locals.get("self")
            return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        task = cat_gym.Task("pcat-cog", min_items=3)
    finally:
        sys.settrace(before)
    assert task.replace(max_items=9).describe() == {**task.describe(), "max_items": 9}


def sources():
    folders = [ROOT / name for name in ("cat_gym", "agents", "baselines", "scripts")]
    return [Path(folder, name) for top in folders for folder, _, names in os.walk(top) for name in names]


def in_locale(call):
    name = getattr(call.func, "attr", getattr(call.func, "id", None))
    if name not in ("open", "read_text", "write_text", "TextIOWrapper") or ast.unparse(call.func) == "os.open":
        return False
    words = [node.value for node in call.args if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    is_binary = name == "open" and (ast.unparse(call.func) != "open" or any("b" in word for word in words))
    return not (is_binary or "utf-8" in words or any(keyword.arg == "encoding" for keyword in call.keywords))


def test_no_file_is_read_or_written_in_the_locales_encoding():
    assert in_locale(ast.parse("open(path, 'w')").body[0].value)
    found = {
        path.relative_to(ROOT).as_posix()
        for path in sources()
        if path.suffix == ".py"
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and in_locale(node)
    }
    only_ascii = {"cat_gym/bank/builtin.py", "cat_gym/io/tables/decoder.py", "cat_gym/benchmark/cluster.py"}
    assert found <= only_ascii
    assert all(path.read_bytes().isascii() for path in (ROOT / "cat_gym/bank/data").glob("*.csv"))


def test_setup_lists_every_package_and_a_floor_for_every_requirement():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", encoding="utf-8")
    packages = {".".join(path.parent.relative_to(ROOT).parts) for path in sources() if path.name == "__init__.py"}
    listed = {name.removeprefix("cat_gym.") for name in config["options"]["packages"].split()}
    assert listed == {name.removeprefix("cat_gym.") for name in packages}
    line = [sys.executable, ".ci/floors.py", "setup.cfg"]
    pins = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=True).stdout.split()
    assert {text.partition(",")[0].replace(">", "=") for text in config["options"]["install_requires"].split()} < {
        *pins
    }


def test_neither_the_command_nor_its_children_import_from_the_current_folder(cli, monkeypatch):
    Path("colorsys.py").write_text("open('ran', 'w').close()")
    monkeypatch.delenv("PYTHONSAFEPATH", raising=False)

    def verb(*_, **__):
        assert os.getcwd() not in sys.path
        sys.exit(subprocess.run([sys.executable, "-c", "import colorsys"]).returncode)

    monkeypatch.setattr(main, "app", verb)
    cli("speed")
    assert not Path("ran").exists()
    assert "PYTHONSAFEPATH" not in os.environ
