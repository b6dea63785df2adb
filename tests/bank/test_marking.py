"""One way of marking, in live tests and in answer files."""

import io
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cat_gym import ItemBank, load_bank, load_responses, score
from cat_gym.bank.marking import Marking
from cat_gym.fingerprints import digest
from cat_gym.io.answer_files import sources
from cat_gym.io.tables.frames import frame_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = Path(__file__).parents[1] / "data" / "marking"
OFTEN = ["Never", "Seldom", "Often", "Always"]


def bank_of(*items, loading=1.0):
    """From each item's choices, key and top score."""
    choices, keys, tops = zip(*items, strict=True)
    intercepts, names = [np.linspace(1, -1, top) for top in tops], [f"q{n + 1}" for n in range(len(items))]
    return ItemBank([np.atleast_1d(loading)] * len(items), intercepts, choices=choices, keys=keys, item_names=names)


def table(*rows):
    return pd.DataFrame(rows, columns=[f"q{n + 1}" for n in range(len(rows[0]))])


def read(bank, *rows, **options):
    return np.nan_to_num(load_responses(table(*rows), bank, **options).values, nan=-1).tolist()


TYPED = [
    ("2ⁿ⁺¹", ["2^(n+1)"], ["2^n+1"]),
    ("Ca²⁺", ["Ca2+", "Ca^2+"], ["Ca2", "Ca+"]),
    ("3:30 pm", ["03:30 p.m."], ["3:30 am"]),
    ("6.02 x 10^23", ["6.02 × 10²³"], ["6.02 × 1023"]),
    ("±3", ["+/-3"], ["3"]),
    ("東京", ["東京。"], ["京都"]),
    ("2e - 1", ["2e-1"], ["0.2"]),
    ("m/s", ["m/s", "M / s"], ["m", "s", "ms"]),
    ("1,000", ["1000", "1,000", "1 000", "1'000", "1000.0", "1e3"], ["1", "1.0", "100", "1,00"]),
    ("2500", ["2,500", "2\u202f500", "2.500,0", "+2500"], ["2.5", "2.500", "25,00", "-2500"]),
    ("1", ["1.0", "1,0", "１"], ["1,000", "true"]),
    ("2.5", ["2,5", "2.50"], ["2,500", "25", "2, 5"]),
    ("3.142", ["3,142"], ["3142"]),
    ("1234567", ["1,234,567", "1.234.567", "12,34,567"], ["1,234"]),
    ("12345678901234567", ["12345678901234567"], ["12345678901234568", "a lot", "1", "no idea"]),
    ("9.8 m/s²", ["9.80m/s^2", "9,8 m / s²"], ["9.8", "9.8 m/s2", "9.8 m/s"]),
    ("$1200", ["$1,200.00", "$ 1200"], ["$1.2", "1200"]),
    ("10²", ["10^2", "10**2", "10^(2)"], ["102", "100"]),
    ("x²", ["x^2", "X ^ 2"], ["x2"]),
    ("10⁻³", ["10^-3"], ["10-3"]),
    ("H₂O", ["h2o"], ["H²O"]),
    ("1½", ["1 1/2"], ["11/2"]),
    ("true", ["TRUE", "True."], ["1", "false"]),
    ("don't", ["don’t"], ["dont"]),
    ("x - 1", ["x-1", "x − 1"], ["x+1", "x1"]),
    ("2×3", ["2 * 3"], ["23", "6"]),
    ("(1,2)", ["(1, 2)"], ["(1.2)"]),
    ("100, 200", ["100,200"], ["100200"]),
    ("a part", ["A  part"], ["apart"]),
    ("|x|", ["| x |"], ["x"]),
    ("P(A|B)", ["p(a | b)"], ["P(A", "B)"]),
    (r"2\|x\||2abs(x)", ["2|x|", "2 abs(x)"], ["2", "x"]),
    ("case:CO|CO₂", ["CO", "CO2"], ["Co", "co2"]),
    ("text:007", ["007"], ["7"]),
    ("text:a/b", ["a / b"], ["a"]),
    ("text:this or that", ["this or that"], ["this"]),
    ("NA", ["NA", "Na"], ["K"]),
    ("Na", ["Na"], ["N"]),
]


@pytest.mark.parametrize(("key", "right", "wrong"), TYPED)
def test_typed_answers_get_a_teachers_marks_live_and_in_files(key, right, wrong):
    bank, marks = bank_of(([], key, 1), ([], "cat", 1)), [1] * len(right) + [0] * len(wrong)
    assert [Marking(bank).mark(0, text)[0] for text in right + wrong] == marks
    rows, expected = [(text, "cat") for text in right + wrong], [[mark, 1] for mark in marks]
    assert read(bank, *rows) == expected
    assert read(None, *rows, key={"q1": key, "q2": "cat"}) == expected
    long = table(*rows).reset_index(names="id").melt("id", var_name="item", value_name="response")
    assert load_responses(long, bank).values.tolist() == expected


@pytest.mark.parametrize(
    ("key", "way_out"),
    [
        ("2,500", "2500 or 2.500"),
        ("3,142 kg", "3142 or 3.142"),
        ("A/C", r"A\|C if either is right, or text:A/C"),
        ("cat or dog", r"cat\|dog"),
        ("2|x|", r"Write \\\|"),
        ("2|x|+1", r"Write \\\|"),
        ("case:", "no answer"),
    ],
)
def test_a_key_with_two_readings_is_refused(key, way_out):
    with pytest.raises(ValueError, match=f"of q1 .*{way_out}"):
        Marking(bank_of(([], key, 1)))
    with pytest.raises(ValueError, match=f"of q1 .*{way_out}"):
        read(None, [key], ["other"], key={"q1": key})


def test_a_key_names_a_choice_by_what_its_text_means():
    bank = bank_of((["1", "1000"], "1,000", 1), (["m", "s", "m/s"], "M/S", 1), (["102", "10^2"], "10²", 1))
    assert Marking(bank).scores == [[0, 1], [0, 0, 1], [0, 1]]
    with pytest.raises(ValueError, match="several letters or the text"):
        Marking(bank_of((["b/a", "a/b", "ab"], "a/b", 1)))


def test_the_key_na_is_an_answer_unless_it_is_rs_blank(tmp_path):
    def keys(*rows):
        (tmp_path / "bank.csv").write_text("\n".join(["item,a1,d,choices,key", *rows]))
        return load_bank(tmp_path / "bank.csv").keys

    assert keys("q,1,0,,NA", "r,1,0,a|b,NA", "s,1,0,,K") == ("NA", "", "K")
    assert keys("q,1,0,NA,NA", "r,1,0,a|b,B") == ("", "B")
    bank = bank_of(([], "NA", 1), ([], "cat", 1))
    with pytest.warns(UserWarning, match="the answer to q1 is NA"):
        Marking(bank)
    assert read(bank, ["NA", "NA"], ["Na", "cat"], missing="NA") == [[-1, -1], [1, 1]]


def test_served_folders_keep_their_digest():
    marking = Marking(bank_of(([], "New York|NYC", 1), ([], "0,50", 1), ([], "x²", 1), ([], "text:a or the", 1)))
    assert digest(marking.accepted) == digest([["new york", "nyc"], ["0.5"], ["x2"], ["a or the"]])


@pytest.mark.parametrize("loading", [-1.0, [0.3, -1.0], [-0.8, 1.0]])
def test_nothing_is_reversed_twice(loading):
    with pytest.raises(ValueError, match=r"twice.*3\|2\|1\|0.*q2$"):
        Marking(bank := bank_of((OFTEN, "", 3), (OFTEN, "reverse", 3), loading=loading))
    with pytest.raises(ValueError, match="twice"):
        read(bank, ["Never", "Never"])
    assert Marking(bank.replace(keys=["", "3|2|1|0"])).scores[1] == [3, 2, 1, 0]
    assert Marking(bank_of((OFTEN, "reverse", 3), loading=[1.0, -0.2])).scores == [[3, 2, 1, 0]]


@pytest.mark.parametrize(("name", "mean", "sd"), [("yes_no", 1.000, 0.731), ("reverse", 2.065, 0.529)])
def test_score_marks_by_the_banks_key(cli, name, mean, sd):
    cli(f"score {DATA / name}_answers.csv --bank {DATA / name}_bank.csv --link logit --out scores.csv")
    found = pd.read_csv("scores.csv")[["mean_1", "sd_1"]]
    np.testing.assert_allclose(found, [[mean, sd], [-mean, sd]], atol=2e-3)
    bank = load_bank(DATA / f"{name}_bank.csv", link="logit")
    assert score(bank, DATA / f"{name}_answers.csv").mean[0, 0] == pytest.approx(mean, abs=2e-3)
    assert score(bank, [bank.top_scores]).mean[0, 0] == pytest.approx(mean, abs=2e-3)


QUIZ = bank_of((["red", "green", "N/A"], "C", 1), (OFTEN, "reverse", 3), (OFTEN, "", 3), ([], "42", 1), ([], "", 2))
MARKS = [[1, 3, 1, 1, 2], [0, 0, -1, 0, 0]]


@pytest.mark.parametrize(
    "rows",
    [
        [["N/A", "never", "Seldom", "42.0", 2], ["Red", "Always", None, "-3", 0]],
        [["c", "A", "B", 42, 2], ["A", "D", None, 1, 0]],
        [[3, 1, 2, 42, 2], [1, 4, None, 0, 0]],
        [["C", "Never", "Seldom", 42, 2], ["A", "Always", None, 7, 0]],
        [[1, 3, 1, 1, 2], [0, 0, None, 0, 0]],
        [["correct", 3, 1, True, 2], ["incorrect", 0, None, False, 0]],
    ],
    ids=["texts", "letters", "numbers", "mixed", "scores", "verdicts"],
)
def test_every_way_to_write_the_answers_gives_the_same_scores(rows):
    assert read(QUIZ, *rows) == MARKS


@pytest.mark.parametrize(
    ("item", "answers", "meanings"),
    [
        ((["2", "1", "0", "3"], "C", 1), [0, 1], {"scores": [0, 1], "choices": [1, 0]}),
        ((["2", "1", "4", "3"], "C", 1), [3, 4], {"choices": [0, 1], "positions": [1, 0]}),
        ((["B", "A", "O"], "A", 1), ["A", "B"], {"choices": [0, 1], "positions": [1, 0]}),
        ((["red", "green"], "B", 1), [1, 1], {"scores": [1, 1], "positions": [0, 0]}),
        ((list("0123"), "reverse", 3), [0, 2], {"scores": [0, 2], "choices": [3, 1]}),
        ((list("1234"), "reverse", 3), [2, 3], {"choices": [2, 1]}),
        ((OFTEN, "reverse", 3), [0, 3], {"scores": [0, 3]}),
        (([], "0", 1), [0, 1], {"scores": [0, 1], "choices": [1, 0]}),
        (([], "true", 1), [1, 0], {"scores": [1, 0], "choices": [0, 0]}),
        (([], "B", 1), [2, 3], {"positions": [1, 0], "choices": [0, 0]}),
    ],
)
def test_what_could_be_read_in_two_ways_is_asked_about(item, answers, meanings):
    bank, rows = bank_of(item), [[answer] for answer in answers]
    with pytest.raises(ValueError, match="different scores") as refusal:
        read(bank, *rows)
    for meaning, marks in meanings.items():
        assert f"--answers-are {meaning}" in str(refusal.value)
        assert read(bank, *rows, answers_are=meaning) == [[mark] for mark in marks]


def test_options_that_describe_scores_do_not_get_round_the_key():
    bank = bank_of((OFTEN, "reverse", 3))
    for rows, options in [([["Never"], ["Often"]], {"categories": OFTEN}), ([[1], [3]], {"lowest_score": 1})]:
        with pytest.raises(ValueError, match="different scores"):
            read(bank, *rows, **options)
        assert read(bank, *rows, answers_are="positions", **options) == [[3], [1]]
        assert read(bank, *rows, answers_are="scores", **options) == [[0], [2]]
    assert read(bank, [0], [2], answers_are="positions", lowest_score=0) == [[3], [1]]


def test_true_and_false_are_choices_only_where_the_bank_has_them():
    assert read(bank_of((["True", "False"], "B", 1)), ["FALSE"], ["TRUE"]) == [[1], [0]]
    assert read(bank_of(([], "false", 1)), ["FALSE"], ["TRUE"]) == [[1], [0]]
    assert read(bank_of((["red", "green"], "A", 1)), ["FALSE"], ["TRUE"]) == [[0], [1]]


def test_an_answer_that_is_no_choice_is_named():
    bank = bank_of((["Yes", "No"], "B", 1))
    with pytest.raises(ValueError, match=r"row 2, column 'q1': 'Y' names none"):
        read(bank, ["No"], ["Yes"], ["Y"])
    assert read(bank, ["No"], ["?"], ["-"], missing="?", wrong="-") == [[1], [-1], [0]]


def test_a_key_given_apart_replaces_the_banks():
    bank = bank_of((["red", "green"], "A", 1), (["red", "green"], "A", 1), ([], "7", 1))
    assert read(bank, ["green", "red", "8"], key={"q1": "B", "q3": "8"}) == [[1, 1, 1]]
    with pytest.raises(ValueError, match="scored already"):
        read(bank, [0, 1, 1], [1, 0, 0], key={"q1": "B"})
    with pytest.raises(ValueError, match="scored already"):
        read(None, [0, 1], [1, 1], key="12")
    with pytest.raises(ValueError, match="needs --key"):
        read(None, [0, 1], [1, 1], answers_are="choices")


def test_scores_need_no_key_that_fits():
    with pytest.warns(UserWarning, match="read as scores.*need a key"):
        assert read(bank_of((["a", "b", "c"], "", 1)), [0], [1]) == [[0], [1]]
    assert read(bank_of(([], "42", 1)), *[[0], [1]] * 5) == [[0], [1]] * 5


def test_the_servers_export_is_not_marked_again():
    rows = ["id,person,position,item,choice,answer,time,seconds,pass_chance", "t,,1,q1,C,1,,,", "t,,2,q2,A,3,,,"]
    bank = bank_of((["2", "1", "0"], "C", 1), (list("1234"), "reverse", 3))
    export = pd.read_csv(io.StringIO("\n".join(rows)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert load_responses(export, bank).values.tolist() == [[1, 3]]
    assert load_responses(export, bank, answer_column="choice").values.tolist() == [[1, 3]]
    assert load_responses(export, bank, answer_column="choice", key={"q1": "A"}).values.tolist() == [[0, 3]]
    with pytest.raises(ValueError, match="scored already"):
        load_responses(export, key={"q1": "1", "q2": "3"})


def test_spss_labels_name_the_choices(monkeypatch):
    labels = {"q1": {"1": "Yes", "2": "No"}, "q2": {"0": "Always", "3": "Never"}}
    monkeypatch.setattr(sources, "frame_table", lambda *frame: replace(frame_table(*frame), labels=labels))
    assert read(bank_of((["No", "Yes"], "B", 1), (OFTEN, "reverse", 3)), [1, 0], [2, 3]) == [[1, 0], [0, 3]]


@pytest.mark.parametrize(
    ("item", "answers", "note"),
    [
        ((list("1234"), "reverse", 3), [1, 4], "key reversed q1"),
        ((list("1234"), "reverse", 3), [0, 3], "read as scores"),
        ((["Yes", "No"], "B", 1), [0, 1], "read as scores"),
        (([], "42", 1), [42, -99], "-99 was marked wrong"),
        (([], "M/N", 1), ["M", "N"], "is one answer"),
        (([], "Na", 1), ["NA", "K"], "NA was marked as an answer"),
    ],
)
def test_what_no_table_can_show_gets_a_note(item, answers, note):
    with pytest.warns(UserWarning, match=note):
        read(bank_of(item), *([answer] for answer in answers))


def test_single_digits_may_be_typed_answers():
    with pytest.raises(ValueError, match="--answers-are choices"):
        read(None, [7, 3], [12, -3], key="73")
    assert read(None, [7, 3], [12, -3], key="73", answers_are="choices") == [[1, 1], [0, 0]]


def test_a_bank_file_of_typed_keys():
    bank = load_bank(DATA / "typed_bank.csv")
    answers = pd.DataFrame([["m/s", "1000", "2,500", "10^2"], ["s", "1", "2.5", "102"]], columns=bank.item_names)
    assert load_responses(answers, bank).values.tolist() == [[1] * 4, [0] * 4]
    assert load_responses(answers, key=DATA / "typed_bank.csv", items="*").values.tolist() == [[1] * 4, [0] * 4]


def test_a_typed_answer_that_looks_like_a_blank_is_named():
    with pytest.warns(UserWarning, match="Na was read as no answer.*--wrong Na"):
        load_responses(table(["Na", "Fe"], ["K", "Fe"]), bank_of(([], "K", 1), ([], "Fe", 1)))


def test_a_key_without_names_follows_the_bank_and_not_a_long_tables_rows():
    long = pd.DataFrame({"id": "ann", "item": ["q2", "q1"], "response": ["C", "A"]})
    assert load_responses(long, bank_of(([], "", 1), ([], "", 1)), key="AC").values.tolist() == [[1, 1]]
