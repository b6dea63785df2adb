"""The terminal marks by the bank's key, as the browser does; and pass marks follow --scale."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from serving import IN_ORDER, served

import cat_gym
from cat_gym import ItemBank

EVEN = ItemBank([[1.0]] * 6, np.zeros(6), threshold=0.01)


@pytest.fixture
def administer(cli, monkeypatch):
    """What was printed, and the scores that were saved."""

    def run(options, *lines):
        monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{line}\n" for line in lines)))
        printed = cli(f"administer --out test.json {IN_ORDER} {options}")
        return printed, [step["answer"] for step in saved()["log"]]

    cat_gym.save_bank(EVEN, "even.npz")
    return run


def saved():
    return json.loads(Path("test.json").read_text())


@pytest.mark.parametrize(
    ("bank", "options", "lines", "scores", "refused"),
    [
        ("numbers", "", "c C 6 0", [1, 1, 1, 1], 0),
        ("numbers", "", "0 c 50 1 y a 1", [1, 0, 0, 0], 3),
        ("numbers", "", "s c c s s", [None, 1, 1, 0], 1),
        ("numbers", "", "c c c q /s", [1, 1, 1, None], 1),
        ("numbers", "--scores", "1 0 y 1", [1, 0, 1, 1], 0),
        ("numbers", "--key A,A,A,7", "a c a 7", [1, 0, 1, 1], 0),
        ("yes_no", "", "No n FALSE", [1, 1, 1], 0),
        ("yes_no", "", "yes 1 y true", [0, 0, 0], 1),
        ("reverse", "", "e a 3 c 1 e", [4, 4, 2, 0], 2),
        ("reverse", "--lowest-score 1", "5 5 a 3 e", [4, 4, 2, 0], 1),
    ],
)
def test_replies_are_marked_by_the_key_and_none_is_guessed(administer, bank, options, lines, scores, refused):
    printed, found = administer(f"--bank {DATA / 'live' / bank}_bank.csv --threshold 0.01 {options}", *lines.split())
    assert (found, printed.count("Not recorded")) == (scores, refused)


def test_a_key_outlasts_its_file_and_a_bad_one_is_refused(administer, cli):
    cat_gym.save_bank(EVEN.replace(choices=[["x", "y", "z"]] * 6), "bank.npz")
    Path("key.csv").write_text("item,key\n" + "".join(f"item{n},C\n" for n in range(1, 7)))
    administer("--bank bank.npz --key key.csv", "c")
    Path("key.csv").unlink()
    assert administer("--resume", "z", "a")[1] == [1, 1, 0]
    assert "--scores" in cli("administer --bank bank.npz --key CCCCCD --out other.json", 1)


@pytest.mark.parametrize(
    ("options", "cut"),
    [
        ("--scale 500,100 --stop classification=480", "-0.2"),
        ("--scale 500,100 --stop classification=480 --min-items 2", "-0.2"),
        ("--scale 500,100 --stop classification=0.5", "0.5"),
        ("--scale 5,2 --stop classification=2.5 --cuts-on scale", "-1.25"),
        ("--scale 5,2 --stop classification=1 --cuts-on theta", "1"),
    ],
)
def test_the_cut_is_on_the_scale_unless_it_can_only_be_theta(administer, options, cut):
    administer(f"--bank even.npz {options}", "1")
    assert saved()["task"]["stop"] == [f"classification={cut}:0.95"]
    assert "Decision: pass" in administer(f"--resume {options}", *"11111")[0]


@pytest.mark.parametrize("verb", ["administer", "serve"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--stop classification=480 --min-items 2", "nobody would pass. Give the --scale"),
        ("--stop classification=480", "nobody would pass. Give the --scale"),
        ("--scale 500,10 --stop classification=300 --min-items 2", "everyone would pass"),
        ("--scale 5,2 --stop classification=2", "add --cuts-on scale or --cuts-on theta"),
        ("--stop classification=0 --cuts-on scale", "and --scale"),
    ],
)
def test_a_cut_in_doubt_is_refused(administer, cli, verb, options, cause):
    assert cause in cli(f"{verb} --bank even.npz --out tests {options}", 1)


@pytest.mark.filterwarnings("ignore:the pass mark 480 is")
def test_a_server_passes_by_the_scale_and_an_old_folder_keeps_its_cut_with_a_warning(administer):
    options = f"--bank even.npz {IN_ORDER} --scale 500,100 --stop classification=480 --min-items 2 --show-result"
    with served(options) as client:
        test = client.start()
        while not test["finished"]:
            test = client.reply(test, answer=1)
    assert test["result"]["passed"] and test["result"]["mean"][0] > 600
    for unit in ("--cuts-on theta", ""):
        with pytest.warns(UserWarning, match="θ = 480, so nobody would pass"), served(f"{options} {unit}", "old"):
            pass
