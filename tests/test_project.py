import configparser
import re
import runpy

from conftest import ROOT

import cat_gym
from cat_gym.benchmark import read_leaderboard
from cat_gym.benchmark.published import published_files
from cat_gym.benchmark.standings_view import divisions


def test_the_citation_has_the_version():
    assert f"\nversion: {cat_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_wheel_lists_every_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    folders = [ROOT / name for name in ("cat_gym", "agents", "baselines", "scripts")]
    found = {
        ".".join(path.parent.relative_to(ROOT).parts) for folder in folders for path in folder.rglob("__init__.py")
    }
    assert {f"cat_gym.{name}".replace("cat_gym.cat_gym", "cat_gym") for name in found} == {
        *setup["options"]["packages"].split()
    }


def test_help_groups_the_options(cli):
    sections = dict(re.findall(r"^(\w[^\n]*):\n((?:  .*\n)+)", cli("compare --help"), re.MULTILINE))
    assert "--agents" in sections["Options"]
    assert "--link" in sections["Reading a bank file"]
    assert "--stop" in sections["Stops, costs and limits"]


def test_the_manuals_tables_are_the_published_ones():
    publish = runpy.run_path(str(ROOT / "docs" / "publish.py"))
    assert publish["page"]() == publish["PAGE"].read_text("utf-8")


def test_the_readmes_headlines_are_the_published_ones():
    readme = (ROOT / "README.md").read_text("utf-8")
    for track in cat_gym.TRACKS.keys() & published_files().keys():
        board = read_leaderboard(track).figures
        fresh = divisions(board)["learners from nothing"]
        best = [
            min((board["agents"][name]["iqm"]["mean"], name) for name in names if "iqm" in board["agents"][name])
            for names in (fresh, board["agents"])
        ]
        cells = re.search(rf"^\| `{track}` \|.*", readme, re.MULTILINE)[0].split(" | ")[2:4]
        assert cells == [f"{ratio:.3f}, `{name}`" for ratio, name in best]
