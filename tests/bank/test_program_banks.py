"""Other programs' conventions and models, read by their own formulas or refused by name. All values are invented."""

import re
import warnings

import numpy as np
import pytest
from scipy.special import expit, softmax

import cat_gym

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GRID = np.linspace(-8, 8, 801)
RASCH = "item,difficulty,step1,step2,step3|q1,-0.8,-1.5,0.2,1.3|q2,0.1,-1.5,0.2,1.3|q3,0.9,-1.5,0.2,1.3"
LOADINGS = "item,slope,intercept,loading|q1,1.8,0.90,0.727|q2,2.4,-0.72,0.816|q3,1.2,-1.32,0.576"
BILOG = (
    "ITEM,INTERCEPT,SLOPE,THRESHOLD,LOADING,ASYMPTOTE"
    "|q1,0.90,1.8,-0.5,0.874,0|q2,-0.72,2.4,0.3,0.923,0|q3,-1.32,1.2,1.1,0.768,0"
)
HEADING = (
    "; ITEM  Invented, again  Jan  1 2024 10:00|;ENTRY MEASURE ST COUNT SCORE MODLSE IN.MSQ LOWER UPPER G M R NAME|"
)
IFILE = HEADING + (
    "     1   -1.20  1 200.0 150.0 .17 1.02 .05 .98 1 R . Add, then halve|"
    ";    2     .00 -3    .0    .0 .00 1.00 .00 1.0 1 R . gone|"
    "     3     .30  1 200.0  90.0 .15  .97 .00 1.0 1 R . q3"
)
RATINGS = HEADING + (
    "1 -.40 1 200.0 260.0 .11 1.0 .0 1.0 A R . q1|"
    "2  .50 1 200.0 100.0 .11 1.0 .0 1.0 A R . q2|"
    "3  .20 1 200.0  90.0 .15 1.0 .0 1.0 B R . q3"
)
SFILE = "|; STRUCTURE MEASURE ANCHOR FILE FOR Invented|; CATEGORY  Rasch-Andrich threshold|"


@pytest.fixture
def path(tmp_path):
    def write(text, name="bank.txt"):
        (tmp_path / name).write_text(text.replace("|", "\n") + "\n")
        return tmp_path / name

    return write


def binary(a, b, lower=0.0):
    right = lower + (1 - lower) * expit(a * (GRID - b))
    return np.c_[1 - right, right]


def graded(a, *thresholds):
    return -np.diff(expit(a * (GRID[:, None] - [-np.inf, *thresholds, np.inf])))


def partial(a, *thresholds):
    return softmax(np.cumsum(np.c_[0 * GRID, a * (GRID[:, None] - thresholds)], axis=1), axis=1)


def assert_curves(bank, expected):
    assert bank.top_scores.tolist() == [curves.shape[1] - 1 for curves in expected]
    for found, curves in zip(bank.chances(GRID[:, None]).swapaxes(0, 1), expected, strict=True):
        np.testing.assert_allclose(found[:, : curves.shape[1]], curves, atol=1e-9)


ANDRICH = [partial(1, b - 1.5, b + 0.2, b + 1.3) for b in (-0.8, 0.1, 0.9)]
SLOPES = [(1.8, -0.5), (2.4, 0.3), (1.2, 1.1)]
CURVES = {
    "taus": (RASCH.replace("step", "tau"), {}, ANDRICH),
    "steps in Winsteps's layout": (RASCH, {"layout": "winsteps"}, ANDRICH),
    "steps in TIMSS's layout": ("a,b,step1,step2|1,0.3,-1,1", {"layout": "timss"}, [partial(1.7, 1.3, -0.7)]),
    "falling steps": ("a,b,step1,step2|2,0.3,1,-1", {}, [partial(2, -0.7, 1.3)]),
    "graded steps": ("slope,location,step1,step2|2,0.3,1,-1", {"item_model": "graded"}, [graded(3.4, -0.7, 1.3)]),
    "catR's rating scale": ("lambdaj,delta1,delta2|0.5,-1,0.8", {}, [partial(1, -0.5, 1.3)]),
    "catR's modified graded": (",alphaj,bj,c1,c2,c3|1,0.9,1.4,1.0,0.1,-0.7", {}, [graded(0.9, 0.4, 1.3, 2.1)]),
    "a leading zero": (
        "Item,Label,a,b,d1,d2,d3|1,v1,1.2,0.3,0,0.8,-0.8|2,v2,0.9,-0.4,0,0,",
        {},
        [partial(1.2, -0.5, 1.1), binary(0.9, -0.4)],
    ),
    "a leading zero, as TIMSS's": ("a,b,d1,d2,d3|1,0.3,0,0.8,-0.8", {"layout": "timss"}, [partial(1.7, -0.5, 1.1)]),
    "a leading zero tau": ("b,tau1,tau2,tau3|0.3,0,-0.8,0.8", {}, [partial(1, -0.5, 1.1)]),
    "a leading zero, with no location": (
        "a,step1,step2,step3|2,0,-1,0.4|1,0,0.2,0.9",
        {},
        [partial(2, -1, 0.4), partial(1, 0.2, 0.9)],
    ),
    "a loading beside a slope": (LOADINGS, {}, [binary(a, b) for a, b in SLOPES]),
    "BILOG": (BILOG, {}, [binary(1.7 * a, b) for a, b in SLOPES]),
    "BILOG, logistic": (
        BILOG.replace(",0|", ",0.2|", 1),
        {"constant": 1},
        [binary(1.8, -0.5, 0.2), *(binary(a, b) for a, b in SLOPES[1:])],
    ),
    "Winsteps": (IFILE, {}, [binary(1, -1.2), binary(1, 0.3)]),
    "Winsteps, with commas": (
        '"; ITEM  Invented"|";ENTRY","MEASURE","STATUS","COUNT","SCORE","NAME",tau1,tau2|1,.5,1,20,30,"q, 1",-1,1',
        {},
        [partial(1, -0.5, 1.5)],
    ),
    "Winsteps, rearranged": ("NAME , MEASURE , ST , ;ENTRY|q,1.5,1,1|gone,0,-3,2", {}, [binary(1, 1.5)]),
    "Winsteps, one scale": (
        RATINGS + SFILE + "1 .00|2 -.90 ; sometimes|3 .90",
        {},
        [partial(1, b - 0.9, b + 0.9) for b in (-0.4, 0.5, 0.2)],
    ),
    "Winsteps, groups": (
        RATINGS + SFILE + "1 0 .00|1 1 -.90|1 2 .90|3 0 .00|3 1 .00",
        {},
        [partial(1, -1.3, 0.5), partial(1, -0.4, 1.4), binary(1, 0.2)],
    ),
    "a measure that is a questionnaire": (
        "entry,measure,a,b|1,PHQ,2,0.5|2,PHQ,1,0",
        {},
        [binary(2, 0.5), binary(1, 0)],
    ),
}


@pytest.mark.parametrize("case", CURVES)
def test_curves_follow_the_programs_formula(path, case):
    text, options, expected = CURVES[case]
    assert_curves(cat_gym.load_bank(path(text), **options), expected)


@pytest.mark.parametrize(
    ("case", "answers", "mean", "sd"),
    [
        ("taus", (0, 0, 0), -1.764, 0.693),
        ("taus", (1, 2, 1), -0.118, 0.610),
        ("a loading beside a slope", (1, 0, 1), 0.218, 0.598),
        ("BILOG", (0, 0, 0), -1.026, 0.635),
    ],
)
def test_scores_match_quadrature(path, case, answers, mean, sd):
    text, _, curves = CURVES[case]
    weights = softmax(sum(np.log(item[:, k]) for item, k in zip(curves, answers, strict=True)) - GRID**2 / 2)
    assert (weights @ GRID, np.sqrt(weights @ (GRID - mean) ** 2)) == pytest.approx((mean, sd), abs=0.001)
    posterior = cat_gym.Posterior(cat_gym.load_bank(path(text)), [0, 1, 2], answers)
    assert (posterior.mean[0], posterior.sd[0]) == pytest.approx((mean, sd), abs=0.005)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("difficulty,step1,step2", "1.5,-1,1"),
        ("difficulty,step1,step2", "1.5,1,-1"),
        ("slope,location,Step 1,Step 2", "1,1.5,1,-1"),
        ("a,b,step1,step2", "2,1.5,-1,1"),
        ("a,b,step1,step2", "2,1.5,2,1"),
        ("a,b,tau1,tau2", "2,1.5,-1,1"),
        ("a,b,d1,d2", "2,1.5,-1,1"),
        ("a,b,c1,c2", "2,1.5,1,-1"),
        ("location,threshold1,threshold2", "1.5,-1,1"),
    ],
)
def test_each_answer_to_the_question_of_the_sign_works(path, header, row):
    source = path(f"item,{header}|q,{row}")
    with pytest.raises(ValueError, match="programs differ") as error:
        cat_gym.load_bank(source)
    *_, a, b, first, second = 1, *map(float, row.split(","))
    readings = [(b + first, b + second), (b - first, b - second), (first, second)]
    answers = re.findall(r'--columns "?(.+?)"?(?:\. |$)', str(error.value))
    for answer, thresholds in zip(answers, readings, strict=True):
        columns = dict(pair.split("=") for pair in answer.split(","))
        bank = cat_gym.load_bank(source, columns=columns, constant=1, item_model="partial-credit")
        assert_curves(bank, [partial(a, *thresholds)])


def test_mirt_leaves_the_asymptotes_of_a_cross_loading_item_as_logits(path):
    rows = (
        "i1,1.2,0,0.5,0.2,1,NA|i2,0.9,0.8,NA,-1.386,999,0.4|i3,1,1,NA,-999,999,0|i4,1,1,NA,-2,0.8,0|i5,1,1,NA,0.1,1,0"
    )
    bank = cat_gym.load_bank(path(",a1,a2,b,g,u,d|" + rows))
    assert bank.lower == pytest.approx([0.2, 0.2, 0, expit(-2), 0.1], abs=1e-4)
    assert bank.upper == pytest.approx([1, 1, 1, expit(0.8), 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",a1,a2,a3,c1,c2,c3|i1,-1.1,0.1,1.0,0.8,0.2,-1.0", "nominal model.*rows: 2$"),
        (",a1,a2,a3,c1,c2,c3|i1,0,0.4,1.0,0,0.2,-1.0", "nominal model"),
        (",a,b1,b2,a1,a2,c1,c2|i1,1,-1,1,,,,|i2,,,,-1,1,0.3,-0.3", "nominal model.*rows: 3$"),
        (",a1,a2,d,g,u,d1,d2|i1,1,0,1,0,1,NA,NA|i2,1.1,0.9,NA,0,1,1.5,0.4", "partly compensatory.*rows: 3$"),
        (",a1,d,g,u,ak0,ak1,d0,d1|i1,1,0.5,0,1,0,1,0,2", "nested logit"),
        (",a1,b1,b2,b3,c|q1,1.3,-1.2,0.1,1.4,0|q2,1.3,-1.2,0.1,1.4,0.6", "gpcmIRT.*b − c / a1"),
        (",a1,b1,t1,t2|q,1,0.5,2,1", "unfolding"),
        ("item,slope,intercept,loading|q,1.8,0.9,1.06", "--columns loading=ignore.*--columns slope=ignore"),
        ("b,step1,tau2|1.5,0,1", "both signs"),
        (RATINGS, "SFILE=.*: q1, q2$"),
        (RATINGS + SFILE + "1 0 .00|1 1 -.90|1 2 .90", "no rows for the item 3"),
        (RATINGS + SFILE + "0 .00|1 -.90|3 .90", "row 10: the categories must count up"),
        (RATINGS + SFILE + "1 -.90|2 .90", "row 8: thresholds start at the lowest"),
        (IFILE.replace("; ITEM", "; PERSON"), "file of persons"),
        (IFILE.replace(" .17", " 1.7").replace(" .15", " 1.5"), "USCALE=1"),
        (IFILE.replace("  .30", "  .3o"), "row 5, column 'MEASURE'"),
        ("Mplus VERSION 8|MUTHEN & MUTHEN||IRT PARAMETERIZATION| F BY|  Q1  1.200  0.100  12.000", "Mplus.*a and b"),
        ("=====|Invented|TERM 1: item|-----|  VARIABLES   UNWEIGHTED FIT| 1  q1  -0.704  0.056", "ConQuest.*tau1"),
        ("Invented||TEST    2    2    7    1    1|    1    1|GROUP 01|B1  3 0001 1.1 0.1 0.3 0.1 0 0", "PARSCALE"),
        ("TABLE 14.1 Invented  ZOU1.TXT|INPUT: 75 PERSON 25 ITEM  WINSTEPS 5.1|-----", "Winsteps.*IFILE="),
    ],
)
def test_what_is_not_read_is_named(path, text, cause):
    with pytest.raises(ValueError, match=cause):
        cat_gym.load_bank(path(text))


def test_a_files_name_counts_only_if_it_holds_no_table(path):
    with pytest.raises(ValueError, match="PARSCALE or BILOG-MG"):
        cat_gym.load_bank(path("Invented||   1   2|ITEM01 TEST 0.9 0.1 1.8 0.2", "RUN.PAR"))
    assert cat_gym.load_bank(path("item,a,b|q,1,0", "table.par")).n_items == 1


@pytest.mark.parametrize(
    "text",
    [
        "Label,a 1,a 2,c 1,c 2|q,1.2,0,1,-1|r,0,0.8,0,-1|s,1,-1,2,1",
        ",a1,a2,d1,d2,d,g,u|q,1,0.5,1,-1,NA,NA,NA|r,1,1,NA,NA,0.5,0.2,1",
        "item,model,a1,b1,b2,c|q,GR,1,-1,1,0|r,3PL,1,0.5,,0.2",
    ],
)
def test_graded_tables_with_the_same_titles_still_load(path, text):
    assert cat_gym.load_bank(path(text)).kinds[0] == "graded"


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (IFILE, "left out: gone"),
        (IFILE, "--prior-mean"),
        (IFILE.replace(".30  1", ".30  0"), "extreme scores.*: q3"),
        (BILOG, "D = 1.7"),
        ("a,b,step1,step2|2,0.3,1,-1", "step1=tau1,step2=tau2"),
        ("item,b,tau1,tau2,tau3|q,1.3,-1,1,0", "only fills the row.*: q"),
        ("alphaj,deltaj1,deltaj2|1,0,1|2,0,0.5", "first threshold is 0 in every item"),
    ],
)
def test_what_was_assumed_is_said(path, text, note):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cat_gym.load_bank(path(text))
    assert any(re.search(note, str(warning.message)) for warning in caught)


def test_winsteps_names_keep_their_spaces(path):
    assert cat_gym.load_bank(path(IFILE)).item_names == ("Add, then halve", "q3")
    assert cat_gym.load_bank(path(";ENTRY MEASURE ST|4 1.5 1|7 -.5 1")).item_names == ("4", "7")
