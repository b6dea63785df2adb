"""What a file or a bank states outranks what the answers suggest, so nobody's score depends on the others."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_answer_files import NAMES, NAN, bank_of, given, noted, same, saved, scores  # noqa: F401

from cat_gym import load_bank, load_responses
from cat_gym.io.answer_files import Reading, read_answers
from cat_gym.io.tables.frames import frame_table

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parents[1] / "data" / "answers"
RATINGS = scores(3, missing=0).astype(int)


@pytest.mark.parametrize(("name", "bank"), [("canvas", "bank"), ("canvas_one_more", "bank"), ("forms", "bank_forms")])
def test_full_marks_are_the_banks_top_score(name, bank):
    folder = DATA / "full-marks"
    same(load_responses(folder / f"{name}.csv", load_bank(folder / f"{bank}.csv"))[:2], [[2, 2, 2], [0, 0, 2]])


QUIZZES = {
    "canvas": ("id,1: A,4.0,2: B,1.0", "p{},u,{},v,{}", ["1: A", "2: B"]),
    "forms": ("id,A,A [Score],B,B [Score]", "p{},u,{} / 4,v,{} / 1", ["A", "B"]),
    "moodle": ("Username,Q. 1 /4.00,Q. 2 /1.00", "p{},{},{}", ["Q1", "Q2"]),
    "grade book": ("Student,A,B\nPoints Possible,4,1", "p{},{},{}", ["A", "B"]),
}


@pytest.mark.parametrize("quiz", QUIZZES)
def test_marks_score_alike_alone_and_together(saved, quiz):
    header, row, names = QUIZZES[quiz]

    def read(*marks, **options):
        text = "\n".join([header, *(row.format(at, *pair) for at, pair in enumerate(marks))])
        return load_responses(saved(text), bank_of(2, 2, names=names), **options)

    people = {(4, 1): [2, 2], (2, 0.5): [1, 1], (0, 1): [0, 2]}
    same(read(*people), list(people.values()))
    for marks, right in people.items():
        same(read(marks), [right])
    with pytest.raises(ValueError, match=r"'1' is not one of 3 equal steps from 0 to 4.*--categories"):
        read((1, 0))
    same(read((1, 0), (2, 1), categories=[0, 1, 2]), [[1, 0], [2, 1]])


def test_a_pupil_with_middling_marks_is_not_moodles_average(saved):
    rows = [f"P{at},Finished,{2 * (at % 2)},{2 * (at % 2)}" for at in range(6)]
    assert len(load_responses(saved("\n".join(["Surname,State,Q. 1 /2.00,Q. 2 /2.00", *rows, "Z,Finished,1,1"])))) == 7


@pytest.fixture
def labelled(monkeypatch):
    """Reads a table with SPSS's labels, without the cost of the decoder's process."""

    def read(answers, labels, top=None, **options):
        table = frame_table(pd.DataFrame({"q1": answers}), "a.sav")
        table.labels = {"q1": {str(code): label for code, label in labels.items()}}
        monkeypatch.setattr("cat_gym.io.answer_files.reader.open_table", lambda *_: table)
        return read_answers(None, Reading(top and {"q1": top}, **options)).values[:, 0].tolist()

    return read


def test_labels_that_nobody_used_keep_their_place(labelled):
    for top in (None, 3):
        assert labelled([1, 2, 3], dict(enumerate("abcd")), top) == [1, 2, 3]
        assert labelled([2, 3], {1: "not at all", 4: "very"}, top) == [1, 2]
    assert labelled([1, 1], {1: "wrong", 2: "right"}, 1) == [0, 0]


@pytest.mark.parametrize("options", [{}, {"top": 1}, {"lowest_score": 1}])
def test_yes_is_1(labelled, options):
    assert labelled([1, 2], {1: "Yes", 2: "No"}, **options) == [1, 0]
    assert labelled([1, 2], {1: "1. Yes", 2: "2. No", 3: "Unsure"}, **options) == [1, 0]
    assert labelled([0, 1], {0: "Yes", 1: "No"}, **options) == [1, 0]


def test_ones_beside_ratings_from_1_are_asked_about(given):
    with pytest.raises(ValueError, match="every answer to q1 is 1"):
        load_responses(given(pd.DataFrame({"q1": [1, 1], "q2": [4, 1]})), bank_of(1, 3), lowest_score=1)


@pytest.mark.parametrize(("zeros", "is_noted"), [(1, True), (2, True), (12, False)])
def test_a_rare_zero_gets_a_note_without_a_bank(given, zeros, is_noted):
    table = RATINGS + 1
    table.iloc[:zeros] = 0
    assert ("--missing 0" in noted(given(table))[1]) == is_noted
    same(load_responses(given(table), missing=0), (table - 1).where(table > 0))


@pytest.mark.parametrize(("parts", "advice"), [(2, "0,0.5,1"), (3, "0,0.33,0.67,1"), (4, "0,0.25,0.5,0.75,1")])
def test_part_marks_are_not_called_missing(given, parts, advice):
    source = given((scores(parts) / parts).round(2))
    with pytest.raises(ValueError, match=f"--categories {advice}$"):
        load_responses(source, bank_of(*[parts] * 6))
    same(load_responses(source, categories=advice.split(",")), scores(parts))


def test_half_marks_beside_right_and_wrong(given):
    source = given(pd.DataFrame({"q1": [0.5, 0.5, 0.5, 1], "q2": [0, 1, 1, 0], "q3": [1, 1, 0, 0]}))
    with pytest.raises(ValueError, match=r"--categories 0,0\.5,1"):
        load_responses(source)
    same(load_responses(source, bank_of(2, 1, 1), categories=[0, 0.5, 1])[2:], [[1, 1, 0], [2, 0, 0]])


@pytest.mark.parametrize("above", [[], ["Is %s so?"], ["Is %s so?", "{'ImportId': '%s'}"]])
@pytest.mark.parametrize(("real", "preview"), [(0, 1), ("IP Address", "Survey Preview")])
def test_qualtrics_of_any_age(given, above, real, preview):
    own = {
        "StartDate": "2024-01-01",
        "Status": [preview] * 5 + [real] * 55,
        "ResponseId": [*map("R_{}".format, range(60))],
    }
    table = pd.DataFrame(own).join(RATINGS).assign(q1_DO_1=RATINGS.q2, q1_DO_2=RATINGS.q1, **{"q7_Click Count": 1})
    rows = pd.DataFrame([{title: text % title for title in table} for text in above])
    responses, notes = noted(given(pd.concat([rows, table.astype(object)], ignore_index=True)))
    same(responses, RATINGS[5:])
    assert responses.ids[0] == "R_5" and "previews" in notes


def test_qualtrics_with_columns_called_v1(saved):
    text = "V1,V2,V3,V4,Q1,Q2\nResponseID,Status,StartDate,Finished,Why?,How?\n"
    text += "R_a,0,2014-01-01,1,0,1\nR_b,0,2014-01-02,1,1,0"
    responses = load_responses(saved(text))
    assert (responses.ids, responses.item_names) == (("R_a", "R_b"), ("Q1", "Q2"))


def test_redcaps_form_status_is_no_item(given):
    table = RATINGS.add_prefix("mood5_").assign(mood5_complete=2, record_id=range(101, 161))
    responses = load_responses(given(table))
    same(responses, RATINGS)
    assert responses.ids[0] == "101" and "mood5_complete" in responses.summary()


def test_an_empty_column_is_an_item_only_in_a_series(given):
    same(load_responses(given(RATINGS.set_axis(list("uvwxyz"), axis=1).assign(name=NAN))), RATINGS)
    assert load_responses(given(RATINGS.assign(q3=NAN))).item_names == tuple(NAMES)


def test_a_long_table_with_many_columns(given):
    log = pd.read_csv(DATA / "log.csv")
    truth = log.pivot(index="childCode", columns="prompt", values="correct")[log.prompt.unique()]
    trials = log.groupby("childCode").cumcount() + 11
    same(load_responses(given(pd.concat([trials.rename("trial"), log], axis=1)), id_column="childCode"), truth)
    with_options = log.assign(option1="a", option2="b", option3="c")
    for table in (log, with_options, pd.concat([log, log], ignore_index=True)):
        with pytest.raises(ValueError, match=r"--id-column.*--shape wide"):
            load_responses(given(table))
        same(load_responses(given(table), id_column="childCode", item_column="prompt"), truth)


@pytest.mark.parametrize("name", ["SD", "Max", "N", "Total"])
def test_a_person_with_a_statistics_name(saved, name):
    people = f"id,q1,q2,q3\nAB,0,1,4\nCD,1,0,4\nEF,0,0,0\n{name},3,2,2\n"
    assert load_responses(saved(people)).ids == ("AB", "CD", "EF", name)
    summed = people + "Max,3,2,4\nMean,1,0.75,2.5\nSD,1.41,0.96,1.91\n"
    assert load_responses(saved(summed)).ids == ("AB", "CD", "EF", name)
    assert load_responses(saved(f"id,item,resp\nAB,x,0\nAB,y,1\n{name},x,3\n")).ids == ("AB", name)


def test_one_persons_tests_are_not_merged(saved):
    rows = [("t1", "Ann", "q1", 1), ("t2", "Ann", "q2", 0), ("t3", "Bo", "q1", 1), ("t4", "", "q1", 0)]
    table = pd.DataFrame(rows, columns=["id", "person", "item", "answer"])
    responses = load_responses(saved(table.assign(position=1)), id_column="person")
    assert responses.ids == ("Ann (t1)", "Ann (t2)", "Bo", "t4")
    same(responses, [[1, NAN], [NAN, 0], [1, NAN], [0, NAN]])
    assert "differ in 'session'" in noted(saved(table.iloc[[0, 1, 2, 2]].rename(columns={"id": "session"})))[1]


def test_py_irts_lines(saved):
    answers = {"m1": {"age": 1, "b": 0}, "m2": {}, "m3": {"c": True, "age": 0}}
    text = "\n".join(json.dumps({"subject_id": name, "responses": row}) for name, row in answers.items())
    responses = load_responses(saved(text))
    same(responses, [[1, 0, NAN], [NAN, NAN, NAN], [0, NAN, 1]])
    assert (responses.ids, responses.item_names) == (("m1", "m2", "m3"), ("age", "b", "c"))
    with pytest.raises(ValueError, match=r"row 3, .*'x'"):
        load_responses(saved(text.replace("true", '"x"')))
    with pytest.raises(ValueError, match="row 3: JSON is read only as py-irt's"):
        load_responses(saved(text[:-1]))


@pytest.mark.parametrize("name", ["Zoe", "Zoë"])
def test_a_nul_byte_is_named(tmp_path, name):
    text = f"id,note,q1,q2\n{name},fine\0,0,1\nb,good,1,0\n"
    (tmp_path / "a.csv").write_bytes(text.encode())
    with pytest.raises(ValueError, match="row 2 holds a NUL byte"):
        load_responses(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_bytes(text.replace("\0", "").encode("utf-16-be"))
    assert load_responses(tmp_path / "a.csv").ids == (name, "b")


def test_r_keeps_declared_missing_values_as_spss_does():
    pyreadstat, _ = pytest.importorskip("pyreadstat"), pytest.importorskip("rdata")
    truth = pyreadstat.read_sav(DATA / "labelled.sav")[0].drop(columns="id") - 1
    assert np.isnan(truth.to_numpy()).sum() == 36
    same(load_responses(DATA / "labelled.rds"), truth)


def test_rs_row_numbers_are_ids():
    pytest.importorskip("rdata")
    assert load_responses(DATA / "row_names.rds").ids == ("3", "1", "4", "2")


def test_two_r_columns_of_one_name(tmp_path):
    pytest.importorskip("rdata").write_rds(path := tmp_path / "a.rds", scores(), compression=None)
    path.write_bytes(path.read_bytes().replace(b"\x02q2", b"\x02q1"))
    with pytest.raises(ValueError, match="two columns called 'q1'"):
        load_responses(path)


def test_spss_labels_reach_the_scores(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {name: dict(enumerate(["a", "b", "c", "d", "e", "other"])) for name in NAMES}
    missing = {name: [5] for name in NAMES}
    pyreadstat.write_sav(RATINGS + 1.0, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges=missing)
    same(load_responses(tmp_path / "a.sav", bank_of(*[4] * 6)), RATINGS + 1)


@pytest.mark.parametrize("title", ["Max score", "Full marks", "Maximum", "Total points", "Marks available"])
def test_any_title_gives_the_full_marks(saved, title):
    same(load_responses(saved(f"Student,A,B\n{title},4,4\nann,2,4"), bank_of(2, 2, names=["A", "B"])), [[1, 2]])


@pytest.mark.parametrize("rows", ["ann,2,4\nPoints Possible,4,4", ",Manual Posting,\n Points Possible,4,4\nann,2,4"])
def test_full_marks_may_stand_last_or_under_a_row_of_remarks(saved, rows):
    same(load_responses(saved(f"Student,A,B\n{rows}"), bank_of(2, 2, names=["A", "B"])), [[1, 2]])


def test_ones_beside_ratings_from_1_are_not_taken_for_wrong(saved):
    bank = bank_of(4, 1, names=["A", "B"])
    same(load_responses(saved("id,A,B\nann,5,1\nbob,1,0"), bank)[:1], [[4, 1]])
    with pytest.raises(ValueError, match="every answer to B is 1"):
        load_responses(saved("id,A,B\nann,5,1"), bank)


@pytest.mark.parametrize(
    ("answer", "bank_key", "key", "cause"),
    [
        ("#REF!", "Rome", None, "row 2.*has no value here"),
        ("#DIV/0!", "", ["A", "B"], "row 2.*has no value here"),
        ("5", "#UNCALCULATED!", None, "calculate its formula"),
        ("A", "", ["A", "#REF!"], "the key of item 2 is #REF!"),
    ],
)
def test_a_spreadsheets_error_is_neither_a_key_nor_a_wrong_answer(saved, answer, bank_key, key, cause):
    bank = bank_of(1, 1, names=["A", "B"]).replace(keys=[bank_key and "x", bank_key])
    with pytest.raises(ValueError, match=cause):
        load_responses(saved(f"id,A,B\nann,A,{answer}"), bank, key=key)


@pytest.mark.parametrize(("others", "repeats"), [(14, 0), (2, 1)])
def test_names_that_cross_like_people_and_items_raise_the_question(others, repeats):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        [(f"s{kid}", word) for kid in range(8) for word in ("cup", "dog", "sun")], columns=["kid", "word"]
    )
    frame = frame.assign(
        acc=rng.integers(2, size=24), **{f"m{name}": rng.choice(["u", "v"], 24) for name in "abcdefghijklmn"[:others]}
    )
    with pytest.raises(ValueError, match="may be a long table, since 'kid' and 'word'"):
        load_responses(pd.concat([frame, frame[:repeats]], ignore_index=True))


def test_redcaps_status_is_no_item_whatever_the_ids_are_called(saved):
    assert load_responses(saved("kid,p_1,p_2,phq_complete\n101,2,0,2\n102,0,3,0")).item_names == ("p_1", "p_2")


def test_labels_may_say_correct_answer_and_an_unused_lowest_code_is_named(labelled):
    assert labelled([1, 2], {1: "Correct answer", 2: "Wrong answer"}) == [1, 0]
    with pytest.warns(UserWarning, match="pass --missing 0"):
        labelled([1, 3], {0: "ei vastausta", 1: "a", 2: "b", 3: "c"})
