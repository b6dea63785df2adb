"""The examples folder, and every Python and shell example in the docs."""

import contextlib
import importlib.util
import io
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from conftest import ROOT

from cat_gym.scripts.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(python|sh|toml)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
# Sizes are cut so that the commands run in seconds; an option given twice takes its last value.
SMALL = {
    "train": "--envs 8 --validation-examinees 5",
    "compare": "--examinees 3 --curve-examinees 2",
    "calibrate": "--warmup 5 --samples 10",
    "inspect": "--examinees 10",
    "benchmark": "--workers 1",
}


@pytest.mark.parametrize(
    ("name", "needs", "printed"),
    [
        ("own_rule", "cat_gym", "even-odds"),
        ("own_constraint", "cat_gym", "the constraint Encouraging"),
        ("own_goal", "cat_gym", "the stop PreciseWhereItMatters"),
        ("own_people", "cat_gym", "the people of careless"),
        ("search", "cat_gym", "rollout"),
        ("sb3_maskable_ppo", "sb3_contrib", "ppo"),
        ("plain_pytorch", "torch", "actor-critic"),
        ("tianshou_dqn", "tianshou", "mean length"),
        ("rllib_ppo", "tree", "mean length"),
    ],
)
def test_example_runs(name, needs, printed, monkeypatch, capsys):
    if importlib.util.find_spec(needs) is None:
        pytest.skip("`make examples` installs this library and runs its example")
    from cat_gym.benchmark.cluster import local_cluster

    monkeypatch.setattr(sys, "argv", [name, "2000"])
    with local_cluster(1) if name == "rllib_ppo" else contextlib.nullcontext():
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert printed in output
    assert "masked item" not in output


def run_command(line):
    line = re.sub(r"--(minutes|steps) \S+", "--steps 80", line)
    words = shlex.split(line, comments=True)[1:]
    with pytest.raises(SystemExit) as stop:
        main([*words, *([] if "--quick" in words else SMALL.get(words[0], "").split())])
    assert stop.value.code == 0, line


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_docs_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    """Blocks marked `python` or `sh` are run in order, in an empty folder. One with a title is saved under that name.

    Those marked `console` take minutes, or need other data.
    """
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "stdin", io.StringIO("1\n0\n" * 200))
    namespace = {}
    for kind, file, block in BLOCK.findall(text):
        if file:
            Path(file).write_text(block)
        elif kind == "python":
            exec(compile(block, str(page), "exec"), namespace)
        elif kind == "toml":
            from cat_gym.benchmark.definition import read_suite

            Path("suite.toml").write_text(block)
            assert read_suite("suite.toml")
        else:
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith("cat-gym "):
                    run_command(line)
