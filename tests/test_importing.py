"""The current folder serves the one module that is named, and nothing else."""

import sys
import warnings
from pathlib import Path

import pytest

from cat_gym.importing import import_object


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    yield
    for name in [name for name in sys.modules if name.startswith("mine")]:
        del sys.modules[name]


def test_the_named_module_or_package_is_served():
    Path("mine.py").write_text("A = 1")
    for folder in ("mine_package", "mine_bare"):
        Path(folder).mkdir()
        Path(folder, "rule.py").write_text("from . import helper\nA = helper.A")
        Path(folder, "helper.py").write_text("A = 2")
    Path("mine_package/__init__.py").touch()
    before = list(sys.path)
    assert [import_object(f"{name}:A") for name in ("mine", "mine_package.rule", "mine_bare.rule")] == [1, 2, 2]
    assert sys.path == before


def test_a_neighbour_is_not_run_and_the_advice_works(monkeypatch, tmp_path):
    Path("mine.py").write_text("from mine_too import A")
    Path("mine_too.py").write_text("A = open('ran', 'w').close()")
    with pytest.raises(ValueError, match=r"mine_too.*PYTHONPATH"):
        import_object("mine:A")
    assert not Path("ran").exists()
    monkeypatch.syspath_prepend(tmp_path)
    assert import_object("mine:A") is None


@pytest.mark.parametrize("module", ["colorsys", "tabulate", "winreg"])
def test_no_installed_or_standard_module_is_hidden(module):
    Path(f"{module}.py").write_text("A = open('ran', 'w').close()")
    with pytest.raises(ValueError, match="rename yours"):
        import_object(f"{module}:A")
    assert not Path("ran").exists()


def test_a_name_from_a_file_is_announced_before_the_import():
    Path("mine.py").write_text("A = open('ran', 'w').close()")
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=r"run.json names mine:A"):
        import_object("mine:A", named_by="run.json")
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["mine", ":A", "../mine:A", ".mine:A", "mine.py:A", "mine:B", "mine_broken:A", "no:A"])
def test_bad_names_get_a_clear_error(name):
    Path("mine.py").write_text("A = 1")
    Path("mine_broken.py").write_text("a private line")
    with pytest.raises(ValueError, match="cannot import") as error:
        import_object(name)
    assert "private" not in str(error.value)


def test_a_script_that_exits_does_not_end_the_command():
    Path("mine.py").write_text("A = 1\nraise SystemExit(0)")
    with pytest.raises(ValueError, match="exits when imported"):
        import_object("mine:A")
