"""Choices, keys and passage texts: their columns, and marking by them."""

import io
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from cat_gym import ItemBank, load_bank, save_bank
from cat_gym.bank.marking import Marking

COLOURS = (("red", "green", "blue"), ("yes", "no"))


def bank_with(choices, keys, top=1):
    return ItemBank([[1.0]] * len(choices), [np.linspace(1, -1, top)] * len(choices), choices=choices, keys=keys)


@pytest.mark.parametrize(
    ("titles", "first", "second", "columns"),
    [
        ("choices,key", "red | green|blue,C", "yes|no,A", None),
        ("Option B,Option A,Option C,Correct Answer", "green,red,blue,3", "no,yes,NA,1", None),
        ("choice1,choice2,choice3,answer", "red,green,blue,Blue", "yes,no,,yes", None),
        ("A,B,C,ok", "red,green,blue,c", "yes,no,,a", {"A": "choice", "B": "choice", "C": "choice", "ok": "key"}),
    ],
)
def test_the_usual_columns_are_read(tmp_path, titles, first, second, columns):
    (tmp_path / "bank.csv").write_text(f"item,a1,d,{titles}\nq,1.5,0,{first}\nr,2,1,{second}\n")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bank = load_bank(tmp_path / "bank.csv", columns=columns)
    assert (bank.choices, Marking(bank).scores) == (COLOURS, [[0, 0, 1], [1, 0]])


@pytest.mark.parametrize("titles", ["options,correct", "option_1,option_3"])
def test_columns_that_only_sound_like_choices_are_named_as_unused(tmp_path, titles):
    (tmp_path / "bank.csv").write_text(f"item,a1,d,{titles}\nq,1.5,0,4,61\n")
    with pytest.warns(UserWarning, match=f"not used: {titles.replace(',', ', ')}"):
        bank = load_bank(tmp_path / "bank.csv")
    assert bank.choices is bank.keys is None


@pytest.mark.parametrize("name", ["bank.csv", "bank.npz"])
def test_they_are_saved_and_leave_the_fingerprint_alone(tmp_path, name):
    plain = ItemBank([[1.0]] * 3, np.zeros(3), prior_mean=[0.5])
    wording = {
        "choices": (("|x|", "=1+1", "NA"), (), ("ä, ö", "-3")),
        "keys": ("B", "12", ""),
        "passage_texts": ("One.\n\nTwo.", "", ""),
    }
    save_bank(plain.replace(**wording), tmp_path / name)
    bank = load_bank(tmp_path / name)
    assert {key: getattr(bank, key) for key in wording} == wording
    assert (bank.fingerprint, bank.format_version, plain.format_version) == (plain.fingerprint, 2, 1)


@pytest.mark.parametrize(
    ("choices", "keys", "top", "scores"),
    [
        (COLOURS, ["A|C", "B"], 1, [[1, 0, 1], [0, 1]]),
        (COLOURS, ["a or b", None], 1, [[1, 1, 0], [0, 1]]),
        (COLOURS, [2, "reverse"], 1, [[0, 1, 0], [1, 0]]),
        ([["2", "3", "4"], ["7", "9"]], ["3", "7"], 1, [[0, 1, 0], [1, 0]]),
        ([["b", "a"], ["Co", "CO"]], ["a", "b"], 1, [[1, 0], [0, 1]]),
        ([["Co", "CO"]], ["CO"], 1, [[0, 1]]),
        ([COLOURS[0]] * 3, ["", "reverse", "0|2|2"], 2, [[0, 1, 2], [2, 1, 0], [0, 2, 2]]),
    ],
)
def test_each_choice_gets_its_score(choices, keys, top, scores):
    assert Marking(bank_with(choices, keys, top)).scores == scores


@pytest.mark.parametrize(
    ("choices", "keys", "top", "cause"),
    [
        (COLOURS, None, 1, "need a key.*: item1$"),
        (COLOURS, ["B", "C"], 1, "name no choice so: item2"),
        (COLOURS, ["0", "1"], 1, "name no choice so: item1"),
        ([["2", "3", "4"]], ["3"], 1, "write the key in letters"),
        ([["a", "", "c"]], ["A"], 1, "a blank one"),
        ([COLOURS[0]], ["B"], 2, "each choice's score"),
        ([COLOURS[0]], ["1|2|3"], 2, "each choice's score"),
    ],
)
def test_a_key_that_does_not_fit_is_refused(choices, keys, top, cause):
    with pytest.raises(ValueError, match=cause):
        Marking(bank_with(choices, keys, top))


def test_typed_answers_ignore_case_spaces_and_the_form_of_a_number():
    marking = Marking(bank_with([[], []], ["New York|NYC", "0.5"]))
    typed = [(0, " new  york "), (0, "nyc"), (0, "York"), (1, ",50"), (1, "5")]
    assert [marking.mark(*each)[0] for each in typed] == [1, 1, 0, 1, 0]


def test_a_key_comes_as_for_answer_files(tmp_path):
    bank = bank_with(COLOURS, ["A", "A"])
    (tmp_path / "key.csv").write_text("item,key\nITEM2,B\nother,C\n")
    with pytest.warns(UserWarning, match="not in the bank: other"):
        assert load_bank(bank, key=tmp_path / "key.csv").keys == ("A", "B")
    assert [load_bank(bank, key=key).keys for key in ("CB", "3,2", {"item1": "B"})] == [
        ("C", "B"),
        ("3", "2"),
        ("B", "A"),
    ]
    with pytest.raises(ValueError, match="3 answers and no item names"):
        load_bank(bank, key="ABC")


def test_the_terminal_shows_and_marks_choices(cli, monkeypatch):
    bank = bank_with([COLOURS[0]] * 2, ["C", "C"]).replace(passage_texts=["", "Bees dance."])
    save_bank(bank, "bank.csv")
    Path("passages.csv").write_text("item,passage,cost\nitem1,Bees,1\nitem2,Bees,1\n")
    monkeypatch.setattr("sys.stdin", io.StringIO("C\nd\na\n"))
    printed = cli("administer --bank bank.csv --passages passages.csv --out test.json")
    assert (printed.count("Passage Bees\nBees dance."), printed.count("  B. green")) == (1, 2)
    assert [step["answer"] for step in json.loads(Path("test.json").read_text())["log"]] == [1, 0]
