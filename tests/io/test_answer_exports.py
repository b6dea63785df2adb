"""Answers as survey and course tools write them, and tables whose scores are easily misplaced."""

import numpy as np
import pandas as pd
import pytest
from test_answer_files import NAMES, bank_of, given, noted, same, saved, scores  # noqa: F401

import cat_gym
from cat_gym import load_responses
from cat_gym.io.tables.text import find_separator

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RIGHT = scores(missing=0).astype(int)
PEOPLE = [f"p{row}" for row in range(len(RIGHT))]
BANK = bank_of(*[1] * 6)


@pytest.mark.parametrize("extra", [["bonus"], ["essay", "oral", "lab"]])
def test_unnumbered_right_or_wrong_items_are_read_and_flagged(given, extra):
    table = RIGHT.assign(**dict.fromkeys(extra, RIGHT.q1))
    responses, notes = noted(given(table))
    same(responses, table)
    assert all(f"{title} (its name)" in notes for title in extra)


@pytest.mark.parametrize("bank", [None, BANK])
def test_qualtrics(given, bank):
    table = RIGHT.assign(Status=0, Finished=1, ResponseId=PEOPLE, SC0=RIGHT.sum(axis=1))
    above = pd.DataFrame([{title: text % title for title in table} for text in ("Is %s so?", '{"ImportId":"%s"}')])
    responses = load_responses(given(pd.concat([above, table], ignore_index=True)), bank)
    same(responses, RIGHT)
    assert list(responses.ids) == PEOPLE
    assert "Status, Finished, SC0" in responses.summary()


@pytest.mark.parametrize("bank", [None, BANK])
def test_a_google_forms_quiz(given, bank):
    table = {"Timestamp": PEOPLE, "Name": PEOPLE, "Name [Score]": "-- / 0"}
    for name in NAMES:
        table[name] = np.where(RIGHT[name], "Paris", "Rome")
        table |= {f"{name} [Score]": [f"{2 * mark}.00 / 2" for mark in RIGHT[name]], f"{name} [Feedback]": ""}
    source = given(pd.DataFrame(table))
    same(load_responses(source, bank), RIGHT)
    same(load_responses(source, bank, key=dict.fromkeys(NAMES, "Rome")), 1 - RIGHT)


def test_canvas(saved):
    header = ["id", "attempt", *(title for item in range(6) for title in (f"70{item}: Why?", "2.0")), "n correct"]
    rows = [
        [at, 1, *(cell for mark in row for cell in ("so", 2 * mark)), sum(row)] for at, row in enumerate(RIGHT.values)
    ]
    path = saved(pd.DataFrame(rows, columns=header))
    for source in (path, pd.read_csv(path)):
        same(load_responses(source), RIGHT)
    book = pd.concat([RIGHT[:1] * 0 + 1, RIGHT])
    book.insert(0, "Student", ["    Points Possible", *PEOPLE])
    same(load_responses(saved(book.assign(Section=""))), RIGHT)


def test_empty_columns_alone_are_not_items(given):
    with pytest.raises(ValueError, match="--key"):
        load_responses(given(RIGHT.map("AB".__getitem__).assign(comment="")))


def test_german_excel(given):
    same(load_responses(given(RIGHT.map(["FALSCH", "WAHR"].__getitem__))), RIGHT)
    table = pd.concat([RIGHT, RIGHT.sum().to_frame().T], ignore_index=True)
    same(load_responses(given(table.assign(id=[*PEOPLE, "Summe"]))), RIGHT)


def test_levels_that_nobody_chose_keep_their_place():
    words, bank = ["no", "maybe", "yes"], bank_of(*[2] * 6)
    truth = scores(2, missing=0).astype(int).assign(q2=2 * RIGHT.q2, q3=1 + RIGHT.q3)
    table = truth.apply(lambda column: pd.Categorical.from_codes(column, words, ordered=True))
    same(load_responses(table), truth)
    dropped = table.apply(lambda column: column.cat.remove_unused_categories())
    same(load_responses(dropped, bank), truth)
    with pytest.raises(ValueError, match=r"3 categories in the bank, but 2 here.*--categories"):
        load_responses(dropped[["q2", "q3"]], bank)


def test_spss_labels_say_which_code_is_yes(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {name: {1: "Yes", 2: "No"} for name in NAMES} | {"q6": {1: "No", 2: "Yes"}}
    pyreadstat.write_sav((2.0 - RIGHT).assign(q6=RIGHT.q6 + 1.0), str(tmp_path / "a.sav"), variable_value_labels=labels)
    same(load_responses(tmp_path / "a.sav", BANK), RIGHT)


def test_a_stray_zero_among_ratings_gets_a_note(given):
    table = scores(3) + 1
    table.loc[3, "q2"] = 0
    assert "--missing 0 --lowest-score 1" in noted(given(table), bank_of(*[4] * 6))[1]


def test_a_matrix_of_ratings_from_one():
    bank = bank_of(*[4] * 6)
    with pytest.warns(UserWarning, match="subtract 1"):
        cat_gym.Task(bank, responses=scores(3).to_numpy() + 1)
    with pytest.raises(ValueError, match="subtract 1"):
        cat_gym.Task(bank, responses=scores(4).to_numpy() + 1)


def test_items_numbered_from_zero_do_not_slip_by_one(given):
    names = [f"item{number}" for number in range(7)]
    with pytest.raises(ValueError, match="from 0, and the bank from 1"):
        load_responses(given(RIGHT.set_axis(names[:-1], axis=1)), bank_of(*[1] * 6, names=names[1:]))


def test_a_count_of_right_answers_does_not_count_people(given):
    few = RIGHT.drop_duplicates()[:8]
    same(load_responses(given(few.assign(count=few.sum(axis=1))), BANK), few)


def test_decimal_commas_do_not_split_a_ragged_file():
    assert find_separator(b"1\tv1\t2\t0,3\t1,05\n1\tv2\t2\t-2,8\t1,2\n0\tG\t0,0\t1,0\n") == "\t"
    assert find_separator(b"a|b,c\n1|2,3\n4,5\n") == ","
