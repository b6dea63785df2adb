import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import SHARED

import cat_gym
from cat_gym import load_responses

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAN = np.nan
NAMES = [f"q{number}" for number in range(1, 7)]


def bank_of(*tops, names=NAMES):
    steps = np.array([[1 - step if step < top else NAN for step in range(max(tops))] for top in tops], float)
    return cat_gym.ItemBank(np.ones((len(tops), 1)), steps, item_names=names[: len(tops)])


def scores(top=1, people=60, seed=0, missing=0.05):
    rng = np.random.default_rng(seed)
    values = rng.integers(top + 1, size=(people, 6)).astype(float)
    return pd.DataFrame(np.where(rng.random(values.shape) < missing, NAN, values), columns=NAMES)


def noted(*arguments, **options):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        return load_responses(*arguments, **options), " | ".join(str(note.message) for note in notes)


def same(responses, expected):
    np.testing.assert_array_equal(responses.values, np.asarray(expected, float))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="answers.csv", **options):
        text = content if isinstance(content, str) else content.to_csv(index=False, float_format="%g", **options)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.fixture(params=["file", "frame"])
def given(request, saved):
    return saved if request.param == "file" else lambda frame: frame


@pytest.mark.parametrize("top", [1, 2, 5])
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("with_bank", [False, True])
def test_scores_start_at_0_or_1_and_an_assumption_is_said(given, top, start, with_bank):
    responses, notes = noted(given(scores(top) + start), bank_of(*[top] * 6) if with_bank else None)
    same(responses, scores(top))
    assert ("start at 1" in notes) if start else not notes
    assert ("1 is score 0" in responses.summary()) == bool(start)


def test_an_unclear_start_is_asked_for(given):
    middle = scores(2) + 1
    with pytest.raises(ValueError, match=r"0 to 4 or from 1 to 5.*--lowest-score"):
        load_responses(given(middle), bank_of(*[4] * 6))
    with pytest.raises(ValueError, match="--lowest-score"):
        load_responses(given(middle + 1))
    for start in (0, 1):
        responses, notes = noted(given(middle), bank_of(*[4] * 6), lowest_score=start)
        same(responses, middle - start)
        assert not notes
    same(load_responses(given(scores(4) - 2), lowest_score=-2), scores(4))
    same(load_responses(given(2 - scores()), categories=[2, 1]), scores())


def test_right_and_wrong_beside_ratings_from_1(given):
    truth = pd.concat([scores()[NAMES[:3]], scores(4)[NAMES[3:]]], axis=1)
    table = truth + np.array([0, 0, 0, 1, 1, 1])
    same(load_responses(given(table), bank_of(1, 1, 1, 4, 4, 4)), truth)
    with pytest.raises(ValueError, match="--lowest-score"):
        load_responses(given(table))
    same(load_responses(given(table), lowest_score=1), truth)
    same(load_responses(given(truth)), truth)


@pytest.mark.parametrize("code", [8, 9, 999, -9, "-"])
@pytest.mark.parametrize(("top", "start"), [(1, 0), (4, 1)])
@pytest.mark.parametrize("with_bank", [False, True])
def test_a_code_for_missing_is_never_a_score(given, code, top, start, with_bank):
    truth, bank = scores(top), bank_of(*[top] * 6) if with_bank else None
    truth.loc[:49, "q6"] = NAN
    source = given((truth + start).astype(object).fillna(code))
    with pytest.raises(ValueError, match=f"--missing {code}"):
        load_responses(source, bank)
    same(load_responses(source, bank, missing=[code]), truth)
    same(load_responses(source, bank, wrong=code), truth.fillna(0))


def test_a_9_that_could_be_a_score_is_flagged(given):
    assert "--missing 9" in noted(given((scores(7) + 1).fillna(9)))[1]
    assert "--missing 9" in noted(given(scores(3, missing=0.2).fillna(9)), bank_of(*[10] * 6))[1]


def test_words_are_scored_in_a_stated_order(given):
    words = ["never", "often", "always"]
    table = scores(2).map(lambda score: words[int(score)], na_action="ignore")
    with pytest.raises(ValueError, match="--categories"):
        load_responses(given(table))
    same(load_responses(given(table), categories=words), scores(2))
    same(load_responses(table.astype(pd.CategoricalDtype(words, ordered=True))), scores(2))
    with pytest.raises(ValueError, match="--categories"):
        load_responses(table.astype("category"), bank_of(*[2] * 6))  # in the order of the alphabet
    same(load_responses(given(scores().replace({0: "No", 1: "Yes"}))), scores())


KEYS = {
    "titled": "item,key\n" + "".join(f"q{n},{{{n - 1}}}\n" for n in (6, 5, 4, 3, 2, 1)),
    "more columns": "Key for form A\n\nTopic;Question;Correct answer\n"
    + "".join(f"x;Q{n + 1};{{{n}}}\n" for n in range(6)),
    "other titles": "Aufgabe,Loesung\n" + "".join(f"q{n + 1},{{{n}}}\n" for n in range(6)),
    "untitled": "".join(f"q{n + 1}\t{{{n}}}\n" for n in range(6)),
    "numbered": "".join(f"{n + 1}. {{{n}}}\n" for n in range(6)),
    "r vector": '"","x"\n' + "".join(f'"{n + 1}",{{{n}}}\n' for n in range(6)),
    "below names": "q1,q2,q3,q4,q5,q6\n{0},{1},{2},{3},{4},{5}\n",
    "labelled row": "item,q1,q2,q3,q4,q5,q6\nkey,{0},{1},{2},{3},{4},{5}\n",
    "row": "{0},{1},{2},{3},{4},{5}\n",
    "spaced": "{0} {1} {2} {3} {4} {5}",
    "column": "{0}\n{1}\n{2}\n{3}\n{4}\n{5}\n",
    "titled column": "key\n{0}\n{1}\n{2}\n{3}\n{4}\n{5}\n",
    "string": "{0}{1}{2}{3}{4}{5}\n",
}
RIGHT = [1, 0, 3, 2, 2, 0]
KEYED = (scores(3) == RIGHT).where(scores(3).notna()).astype(float)


def chosen(options):
    return scores(3).map(lambda option: options[int(option)], na_action="ignore")


@pytest.mark.parametrize("shape", KEYS)
@pytest.mark.parametrize("options", ["ABCD", "1234"])
def test_a_key_file_in_any_shape(saved, shape, options):
    table = chosen(options.lower()).assign(sex="F", name=[f"p{row}" for row in range(60)])
    key = saved(KEYS[shape].format(*(options[right] for right in RIGHT)), "key.txt")
    for bank in (None, bank_of(*[1] * 6)):
        same(load_responses(saved(table), bank, key=key), KEYED)


def test_keys_in_python_and_in_the_file(given):
    table, by_name = chosen("ABCD"), dict(zip(NAMES, "BADCCA", strict=True))
    frame = pd.DataFrame({"item": NAMES, "key": list("BADCCA")})
    for key in ("BADCCA", "b,a,d,c,c,a", "214331", [2, 1, 4, 3, 3, 1], by_name, pd.Series(by_name), frame):
        same(load_responses(given(table), key=key), KEYED)
    either = load_responses(given(table), key=by_name | {"q1": "A|B"})
    np.testing.assert_array_equal(either.values[:, 0], (scores(3).q1 < 2).where(scores(3).q1.notna()).astype(float))
    scanned = pd.concat([pd.DataFrame([by_name]), table], ignore_index=True)
    scanned.insert(0, "id", ["KEY", *map(str, range(60))])
    same(load_responses(given(scanned)), KEYED)
    long = table.reset_index(names="id").melt("id", var_name="item", value_name="choice")
    same(load_responses(given(long), key=by_name), KEYED)


@pytest.mark.parametrize(
    ("options", "key", "code"), [("1234", "214331", "8"), ("ABCD", "BADCCA", "*"), ("ABCD", "BADCCA", "X")]
)
def test_an_omission_among_options_is_asked_about(given, options, key, code):
    source = given(chosen(options).fillna(code))
    with pytest.raises(
        ValueError, match=re.escape(f"--missing {shlex.quote(code.lower())} to leave it out, or --wrong")
    ):
        load_responses(source, key=key)
    same(load_responses(source, key=key, missing=code), KEYED)
    same(load_responses(source, key=key, wrong=code), KEYED.fillna(0))


@pytest.mark.parametrize("title", ["freq", "Count", "n", "Anzahl"])
def test_pattern_counts_become_people(given, title):
    people = scores(people=500, missing=0)[NAMES[:4]]
    patterns = people.value_counts().rename(title).reset_index()
    if title == "Anzahl":
        with pytest.raises(ValueError, match="--count-column Anzahl"):
            load_responses(given(patterns))
    for bank in (None, bank_of(1, 1, 1, 1)):
        responses = load_responses(given(patterns), bank, count_column=title if title == "Anzahl" else None)
        assert sorted(responses.values.tolist()) == sorted(people.to_numpy().tolist())
        assert len(set(responses.ids)) == 500
    assert len(load_responses(given(patterns), ignore=[title])) == 16


def test_patterns_written_as_strings(saved):
    responses = load_responses(saved("pattern,freq\n0011,2\n1011,1\n0000,0\n1110,12\n"))
    same(responses, [[0, 0, 1, 1]] * 2 + [[1, 0, 1, 1]] + [[1, 1, 1, 0]] * 12)


def strings(frame, blank="."):
    return ["".join(blank if np.isnan(score) else f"{score:.0f}" for score in row) for row in frame.to_numpy()]


HEADLESS = {
    "commas": lambda frame: frame.to_csv(header=False, index=False, float_format="%g"),
    "spaces": lambda frame: frame.to_csv(header=False, index=False, float_format="%g", sep=" ", na_rep="."),
    "decimals": lambda frame: frame.to_csv(header=False, index=False, sep="\t", na_rep="NA"),
    "row numbers": lambda frame: frame.to_csv(header=False, float_format="%g"),
    "names": lambda frame: frame.rename(index="p{}".format).to_csv(header=False, float_format="%g"),
    "title": lambda frame: "Spring exam\n\n" + frame.to_csv(header=False, index=False, float_format="%g"),
    "strings": lambda frame: "\n".join(strings(frame)),
    "strings with blanks": lambda frame: "\n".join(strings(frame, " ")),
    "ids and strings": lambda frame: "".join(f"{n:04} {row}\n" for n, row in enumerate(strings(frame, " "))),
    "ragged ids": lambda frame: "".join(f"p{n} {row}\n" for n, row in enumerate(strings(frame))),
    "titled strings": lambda frame: "id,answers\n" + "".join(f"{n},{row}\n" for n, row in enumerate(strings(frame))),
}


@pytest.mark.parametrize("form", HEADLESS)
@pytest.mark.parametrize(("top", "start"), [(1, 0), (4, 1)])
def test_a_file_with_no_header_loses_nobody(saved, form, top, start):
    for seed in range(4):
        truth = scores(top, seed=seed)
        truth.iloc[0, 1 : 1 + seed] = NAN  # the first row need not be a full one
        path = saved(HEADLESS[form](truth + start))
        for bank in (None, bank_of(*[top] * 6)):
            responses, notes = noted(path, bank)
            same(responses, truth)
            assert "no header" in notes


def test_dates_and_codes_are_not_strings_of_answers(saved):
    table = scores()[["q1"]].assign(day="2024-01-15", code=1000 + 7 * np.arange(60))
    same(load_responses(saved(table)), table[["q1"]])


def test_numbers_as_titles(saved):
    numbered = scores().set_axis(list("123456"), axis=1)
    assert load_responses(saved(numbered)).item_names == tuple("123456")
    path = saved((scores(5) + 1).set_axis(list("123456"), axis=1))
    with pytest.raises(ValueError, match="--header or --no-header"):
        load_responses(path)
    same(load_responses(path, header=True), scores(5))
    same(load_responses(path, bank_of(*[5] * 6, names=list("123456"))), scores(5))
    assert len(load_responses(path, header=False)) == 61
    ranks = pd.concat([scores(5), pd.DataFrame([[2, 0, 1, 5, 3, 4]], columns=NAMES)])
    same(load_responses(saved(ranks + 1, header=False), bank_of(*[5] * 6, names=list("123456"))), ranks)


def test_columns_with_no_header_are_chosen_by_number(saved):
    path, bank = saved(scores(), header=False), bank_of(1, 1, 1, names=["item1", "item2", "item3"])
    with pytest.raises(ValueError, match="6 columns of answers where the bank has 3"):
        load_responses(path, bank)
    same(load_responses(path, bank, items="2:4"), scores()[NAMES[1:4]])
    same(load_responses(saved("\n".join(strings(scores(3) + 1))), key="214331"), KEYED)


def long_table(titles, top=1):
    long = scores(top).rename(index=lambda row: 100 + row).stack().dropna().reset_index()
    return long.set_axis(titles, axis=1)


@pytest.mark.parametrize("titles", [("user_id", "question_id", "correct"), ("Schueler", "Aufgabe", "Punkte")])
@pytest.mark.parametrize("top", [1, 3])
def test_a_long_table_is_found_by_its_shape(given, saved, titles, top):
    long = long_table(titles, top)
    long["seconds"], long["girl"] = np.random.default_rng(0).random(len(long)) * 90, long[titles[0]] % 2
    for order in (list(long), list(long)[::-1]):
        same(load_responses(given(long[order]), bank_of(*[top] * 6)), scores(top))
        unclear = order[0] != titles[0] and titles[0] == "Schueler"
        if unclear:
            with pytest.raises(ValueError, match=r"holds the people. Pass --id-column"):
                load_responses(given(long[order]))
        responses = load_responses(given(long[order]), id_column=titles[0] if unclear else None)
        same(load_responses(pd.DataFrame(responses.values, columns=responses.item_names), items=NAMES), scores(top))
        assert responses.ids[0] == "100" and "not read: " in responses.summary()
    same(load_responses(saved(long[list(titles)], header=False), bank_of(*[top] * 6)), scores(top))


def test_options_settle_a_long_table(given):
    long = long_table(["who", "what", "first"])
    long["second"] = 1 - long["first"]
    with pytest.raises(ValueError, match=r"--answer-column .one of first, second"):
        load_responses(given(long))
    same(load_responses(given(long), answer_column="second", items=NAMES), 1 - scores())
    assert len(load_responses(given(long), id_column="what", item_column="who", answer_column="first")) == 6
    assert load_responses(given(long), shape="wide").item_names == ("first", "second")
    assert sorted(load_responses(given(long), ignore=["second", "q2:q3", "q6"]).item_names) == ["q1", "q4", "q5"]


@pytest.mark.parametrize("titles", [NAMES, ["cup", "dog", "tree", "sun", "hat", "bee"]])
def test_people_in_waves_or_classes_are_not_a_long_table(given, titles):
    table = scores().set_axis(titles, axis=1)
    waves = table.assign(id=np.arange(60) // 3, wave=np.arange(60) % 3)
    responses, notes = noted(given(waves))
    same(responses, table)
    assert "these ids have several" in notes
    same(load_responses(given(table.assign(room=100 + np.arange(60) // 20, seat=20 + np.arange(60) % 20))), table)


@pytest.mark.parametrize(("top", "start"), [(1, 0), (5, 1)])
def test_covariates_are_named_and_left_out(given, top, start):
    rng = np.random.default_rng(1)
    table = (scores(top) + start).assign(sex=1, passed=rng.integers(2, size=60), p1edu=rng.integers(1, 9, 60))
    table.insert(0, "health", rng.integers(1, 6, 60))
    responses, notes = noted(given(table))
    same(responses, scores(top))
    assert "not read as items: health, sex, passed, p1edu" in notes
    assert load_responses(given(table), items="q*,health", lowest_score=0).item_names == (*NAMES, "health")


def test_an_item_unlike_its_neighbours_is_flagged(given):
    table = scores()
    table.insert(3, "bonus", table.q1)
    table.loc[5, "q2"] = 2
    assert "bonus (its name), q2 (0 to 2, where most go to 1)" in noted(given(table))[1]
    with pytest.warns(UserWarning, match="q2"):
        assert "(1 graded)" in cat_gym.calibrate(given(table), quick=True).summary()


def test_a_row_of_totals_is_not_a_person(given):
    table = scores().assign(name=[*(f"p{row}" for row in range(59)), "Sum"])[["name", *NAMES]]
    same(load_responses(given(table)), scores())
    table.loc[60] = ["Total", *scores().sum()]
    same(load_responses(given(table)), scores())


MOODLE = """Last name,First name,Email address,State,Grade/5.00,Q. 1 /1.00,Q. 2 /2.50,Q. 3 /1.00
Ash,Ann,,Finished,4.5,1.00,2.50,1.00
Bay,Bo,,Finished,0.33,0.00,-,0.33
Cox,Cy,,Finished,0.42,-0.25,0.00,0.67
Day,Di,,Finished,1,1.00,Requires grading,0.00
Overall average,,,,1.6,0.44,0.83,0.50
"""


def test_a_moodle_export(saved):
    expected = np.array([[1, 1, 3], [0, NAN, 1], [0, 0, 2], [1, NAN, 0]])
    for text in (MOODLE, re.sub(r"(\d)\.(\d)", r"\1,\2", MOODLE.replace(",", ";"))):
        for bank in (None, bank_of(1, 1, 3)):
            responses = load_responses(saved(text), bank)
            same(responses, expected)
            assert responses.ids == ("Ann Ash", "Bo Bay", "Cy Cox", "Di Day")
    assert load_responses(saved(MOODLE), wrong="-").values[1, 1] == 0
    with pytest.raises(ValueError, match=r"row 3, column 'Q. 3 /1.00': '0.33' is not one of 2 equal steps"):
        load_responses(saved(MOODLE), bank_of(1, 1, 1))
    same(load_responses(saved(MOODLE), bank_of(1, 1, 1), ignore="q3"), expected * [1, 1, NAN])


def test_moodles_average_is_known_in_any_language(saved):
    marks = scores().set_axis([f"В. {number} /1,00" for number in range(1, 7)], axis=1)
    marks.loc["Общее среднее"] = marks.mean().round(2)
    same(load_responses(saved(marks.fillna("-").reset_index(names="Фамилия"))), scores())


def test_a_frame_keeps_its_index_and_its_empty_rows():
    frame = pd.DataFrame({"a": [True, None, False], "b": pd.array([0, None, 1], "Int64")}, index=[7, 3, 5])
    same(load_responses(frame), [[1, 0], [NAN, NAN], [0, 1]])
    assert load_responses(frame).ids == ("7", "3", "5")
    assert load_responses(frame.set_axis(list("xyz"))).ids == ("x", "y", "z")
    assert load_responses(pd.DataFrame(np.eye(3, dtype="float32"))).item_names == ("0", "1", "2")
    with pytest.raises(ValueError, match=r"the data frame, row 5, column 'b': '0.5'"):
        load_responses(frame.assign(b=[0, 1, 0.5]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"items": "q9"}, "no column 'q9'"),
        ({"key": "ABCDAB"}, "scored already"),
        ({"key": "AB"}, "2 answers and no item names"),
        ({"key": "absent.csv"}, "no file absent.csv"),
        ({"missing": 9, "wrong": "9.0"}, "both have 9"),
        ({"categories": [0, 1], "lowest_score": 0}, "takes no"),
        ({"lowest_score": 1}, "'0' stands apart|'0' is not an answer"),
        ({"shape": "tall"}, "unknown shape"),
        ({"shape": "long"}, "--id-column"),
        ({"count_column": "q1"}, "is not a number"),
    ],
)
def test_an_option_is_honoured_or_refused(saved, options, cause):
    with pytest.raises((ValueError, OSError), match=cause):
        load_responses(saved(scores()), **options)


def test_counts_past_the_limit_are_refused(saved):
    with pytest.raises(ValueError, match="the limit"):
        load_responses(saved("a,b,freq\n0,1,9000000000000\n1,1,3\n"))


def test_the_command_takes_the_options_and_says_what_it_read(cli):
    cat_gym.save_bank(cat_gym.ItemBank(np.ones((6, 1)), np.zeros(6), item_names=NAMES), "bank.csv")
    chosen("1234").fillna(-9).to_csv("options.csv", index=False, header=False)
    printed = cli("score options.csv --bank bank.csv --key 214331 --missing -9,8 --no-header --rows :50 --out s.csv")
    assert "(rows :50 of 60): 50 people and 6 items (q1, q2, q3, q4, q5, q6); scores 0 to 1" in printed
    assert pd.read_csv("s.csv")["answered"].tolist() == KEYED[:50].count(axis=1).tolist()
    Path("ratings.csv").write_text((scores(4) + 1).to_csv())
    assert "4 items (4 graded)" in cli("calibrate ratings.csv --items q1:q4 --out fit.csv --quick")


@pytest.mark.skipif(not (SHARED / "real").exists(), reason="needs the public answer files")
def test_public_files():
    folder = SHARED / "real" / "answers"
    for name, start in (("epi", 0), ("spi", 1), ("promis-anxiety", 1)):
        same(load_responses(folder / f"{name}.csv"), pd.read_csv(folder / f"{name}.csv") - start)
    for name in ("hci.csv", "hci-long.csv"):
        same(load_responses(folder / name), pd.read_csv(folder / "hci.csv").filter(like="Item"))
    same(load_responses(folder / "flexmirt-g341.dat"), np.loadtxt(folder / "flexmirt-g341.dat"))
    assert load_responses(folder / "lsat7.csv").values.shape == (1000, 5)
    options, key = pd.read_csv(folder / "sat12.csv", index_col=0), pd.read_csv(folder / "sat12-key.csv")["key"]
    responses = load_responses(folder / "sat12.csv", key=folder / "sat12-key.csv", missing=8)
    same(responses, (options == key.to_numpy()).where(options != 8))


def test_the_servers_export_counts_from_zero_though_nobody_got_one(tmp_path):
    rows = ["id,person,position,item,choice,answer,time,seconds,pass_chance,mean_1,sd_1"]
    rows += [
        f"t{test},,{item},item{item},B,{1 + (test + item) % 2},,1.5,,0.1,0.9" for test in (1, 2) for item in (1, 2)
    ]
    (tmp_path / "answers.csv").write_text("\n".join(rows))
    for bank in (cat_gym.ItemBank(np.ones((2, 1)), [[1, 0, -1]] * 2), None):
        assert load_responses(tmp_path / "answers.csv", bank).values.tolist() == [[1, 2], [2, 1]]
