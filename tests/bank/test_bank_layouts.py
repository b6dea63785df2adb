"""Each layout's curves against its own published formula, and the columns and names that must not be lost."""

import json
import warnings
from collections import Counter

import numpy as np
import pytest
from conftest import SHARED
from scipy.special import expit, ndtr, softmax

from cat_gym import Posterior, load_bank, score

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
real_files = pytest.mark.skipif(not (SHARED / "real").exists(), reason="needs the public banks")

THETA = 0.7


@pytest.fixture
def path(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text.replace("|", "\n") + "\n")
        return tmp_path / "table.csv"

    return write


def notes(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_bank(source, **options)
    return " ".join(str(warning.message) for warning in caught)


def binary(a, b, lower=0.0, upper=1.0):
    right = lower + (upper - lower) * expit(a * (THETA - b))
    return [1 - right, right]


def graded(a, *thresholds):
    return -np.diff([1, *expit(a * (THETA - np.array(thresholds))), 0])


def partial(a, *steps):
    return softmax(np.cumsum([0, *(a * (THETA - np.array(steps)))]))


TIMSS = (
    "Item,,,Slope (ai),,Location (bi),,Guessing (ci),,Step 1 (di1),,Step 2 (di2),"
    "|,B1_01,X71,1.2,0.1,0.3,0.05,0.2,0.02,,,,|,B1_02,X72,0.8,0.1,-0.4,0.03,,,-0.6,0.04,0.6,0.05"
)
CURVES = {
    "mirt": (",a1,d,g,u|q,2,-1,0.2,0.9|r,-2,1,0,1", {}, [binary(2, 0.5, 0.2, 0.9), binary(-2, 0.5)]),
    "mirt graded": (
        ",a1,d1,d2,d,g,u|q,2,1,-2,NA,NA,NA|r,2,NA,NA,1,0.1,1",
        {},
        [graded(2, -0.5, 1), binary(2, -0.5, 0.1)],
    ),
    "mirt partial credit": (
        ",a1,ak0,ak1,ak2,d0,d1,d2|q,1.5,0,1,2,0,0.8,0.3|r,1.5,1,3,5,0.2,0.8,0.3|s,2,NA,NA,NA,NA,1,-2",
        {},
        [
            softmax(np.array([0, 1, 2]) * 1.5 * THETA + [0, 0.8, 0.3]),
            softmax(np.array([1, 3, 5]) * 1.5 * THETA + [0.2, 0.8, 0.3]),
            graded(2, -0.5, 1),
        ],
    ),
    "mirt-irt graded": (",a,b1,b2|q,2,-1,1", {"item_model": "graded"}, [graded(2, -1, 1)]),
    "mirt-irt partial credit": (",a,b1,b2|q,2,-1,1", {"item_model": "partial-credit"}, [partial(2, -1, 1)]),
    "models by row": (
        "item,model,a,b1,b2|q,GRM,2,-1,1|r,gpcm,2,1,-1|s,Rasch,,0.2,",
        {},
        [graded(2, -1, 1), partial(2, 1, -1), binary(1, 0.2)],
    ),
    "a difficulty in words": ("a,b1,difficulty|2,0.5,hard", {}, [binary(2, 0.5)]),
    "one threshold or an intercept": ("a,b1,d|2,0.5,NA|2,NA,1", {}, [binary(2, 0.5), binary(2, -0.5)]),
    "catR": ("a,b,c,d|1.5,0.2,0.25,0.95", {}, [binary(1.5, 0.2, 0.25, 0.95)]),
    "catsim": ("1.5,0.2,0.25,0.95|1,0,0,1", {}, [binary(1.5, 0.2, 0.25, 0.95), binary(1, 0)]),
    "catR graded": (
        "alphaj,betaj1,betaj2|2,-1,1|-1,1,0|2,0.3,NA",
        {},
        [graded(2, -1, 1), graded(-1, 1, 0), binary(2, 0.3)],
    ),
    "catR partial credit": ("alphaj,deltaj1,deltaj2|2,1,-1", {}, [partial(2, 1, -1)]),
    "catR with no slopes": ("deltaj1,deltaj2|1,-1", {}, [partial(1, 1, -1)]),
    "constant": ("item,a,b|q,1.5,0.2", {"constant": 1.7}, [binary(1.7 * 1.5, 0.2)]),
    "constant in a column": ("item,a,b,c,D|q,1.5,0.2,0.1,1.7", {}, [binary(1.7 * 1.5, 0.2, 0.1)]),
    "psychTestR": ("discrimination,difficulty,guessing,inattention|2,1,0.3,0.9", {}, [binary(2, 1, 0.3, 0.9)]),
    "Concerto": ("Discrimination,Difficulty,upper_asymptote|2,1,0.9", {}, [binary(2, 1, 0, 0.9)]),
    "a key that looks like a title": ("item,key,slope,location|m,C,2,1|n,A,1,0", {}, [binary(2, 1), binary(1, 0)]),
    "PROMIS": ("item_id,item_model,a,cb1,cb2|g,GR,2,-1,1|h,GPC,2,1,0", {}, [graded(2, -1, 1), partial(2, 1, 0)]),
    "TestDesign": (
        "ID,MODEL,PAR1,PAR2,PAR3|a,1PL,0.3,,|b,2PL,2,0.3,|c,3PL,2,0.3,0.2|d,GR,2,0.1,0.2|e,GPC,2,0.3,0.2|f,PC,2,0.3,0.2",
        {},
        [
            *(binary(1, 0.3), binary(2, 0.3), binary(2, 0.3, 0.2)),
            *(graded(2, 0.1, 0.2), partial(2, 0.3, 0.2), partial(1, 2, 0.3, 0.2)),
        ],
    ),
    "flexMIRT": (
        "My fit|1.0\tq\t1\t1\t1.0\t2\t-1.1\t-1\t2|1\ta\t1\t1\t2\t3\t1\t-2\t2|0\tG\t1\t1\t0\t0\t1",
        {},
        [binary(2, 0.5, expit(-1.1)), graded(2, -0.5, 1)],
    ),
    "flexMIRT's table": ("Item,Label,a,s.e.,c,s.e.,b,s.e.,g|1,q,2,0.1,-1,0.2,0.5,0.3,0.2", {}, [binary(2, 0.5, 0.2)]),
    "flexMIRT's graded table": ("Label,a,c 1,c 2|q,2,1,-2", {}, [graded(2, -0.5, 1)]),
    "TIMSS": (TIMSS, {}, [binary(1.7 * 1.2, 0.3, 0.2), partial(1.7 * 0.8, -0.4 + 0.6, -0.4 - 0.6)]),
    "ours, by hand": ("item,loading_1,intercept1,intercept2|q,2,1,-2", {"link": "logit"}, [graded(2, -0.5, 1)]),
    "mapped": (
        "Frage,Trenn,Schwer,Rate,s|q,2,1,0.3,0.1",
        {"columns": {"trenn": "slope", "Schwer": "difficulty", "Rate": "guessing", "s": "slip"}},
        [binary(2, 1, 0.3, 0.9)],
    ),
    "mapped by number": (
        "q,1.5,2|r,0.5,1",
        {"columns": {1: "name", 2: "b", 3: "slope"}},
        [binary(2, 1.5), binary(1, 0.5)],
    ),
}


@pytest.mark.parametrize("case", CURVES)
def test_a_layout_gives_its_own_formula(path, case):
    text, options, expected = CURVES[case]
    bank = load_bank(path(text), **options)
    assert bank.top_scores.tolist() == [len(row) - 1 for row in expected]
    for found, wanted in zip(bank.chances([[THETA]])[0], expected, strict=True):
        np.testing.assert_allclose(found[: len(wanted)], wanted, atol=1e-9)


def test_link_probit_takes_the_numbers_as_they_are(path):
    bank = load_bank(path("a,b,c|1.5,0.2,0.25"), link="probit")
    assert bank.chances([[THETA]])[0, 0, 1] == pytest.approx(0.25 + 0.75 * ndtr(1.5 * 0.5))
    assert load_bank(path("a,b|1.5,0.2"), constant=1.702).loadings[0, 0] == 1.5


def test_flexmirt_gives_the_prior(path):
    source = path("1\tq\t1\t3\t2\t2\t0.4\t1\t2\t3|0\tG\t1\t3\t0\t0.1\t0.2\t0.3\t1\t0.5\t2\t0.4\t0.6\t3")
    bank = load_bank(source)
    assert bank.prior_mean.tolist() == [0.1, 0.2, 0.3]
    assert bank.prior_cov.tolist() == [[1, 0.5, 0.4], [0.5, 2, 0.6], [0.4, 0.6, 3]]
    np.testing.assert_allclose(1.702 * bank.loadings, [[1, 2, 3]])
    assert not notes(source)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (",a,b1,b2|q,1,-1,1", {}, "--item-model graded or --item-model partial-credit.*: q$"),
        ("alphaj,betaj1,betaj2|1,-1,1", {"item_model": "partial-credit"}, "not partial-credit"),
        ("item,model,a,d1,d2|q,GPC,1,1,-1", {}, "titles stand for: q"),
        ("item,model,a,b1,b2|q,NRM,1,-1,1", {}, "cat-gym lacks: q"),
        ("item,model,a,b1,b2|q,GR,1,-1,1|r,odd,1,-1,1", {"item_model": "graded"}, "does not know: r"),
        ("item,model,a,b|q,3PL,1,0", {}, "lack an asymptote.*: q"),
        (",a1,ak0,ak1,ak2,d0,d1,d2|q,1,0,1.4,2,0,1,1", {}, "nominal.*: q"),
        (",a1,ak0,ak1,ak2,d0,d1,d2|q,1,0,1,2,0,1,NA", {}, "one d for each ak: q"),
        (",a1,d1,d2,d3|q,1,1,NA,-1", {}, "gap in their thresholds: q"),
        ("item,a,deltaj1,deltaj2,ncat|q,1,0.5,0,2", {}, "one threshold fewer.*: q"),
        ("item,a,b,b1,b2|q,1,0,-1,1", {}, "single difficulty and numbered ones too: q"),
        ("item,a,c|q,1,0.2", {}, "c=guessing or --columns c=intercept"),
        ("item,a,b,c|q,1,0.5,25", {}, "c=guessing or --columns c=intercept"),
        ("item,a,b,c|q,1,-0.2,0.2", {}, "c=guessing or --columns c=intercept"),
        ("item,slope,difficulty,location|q,1,0.5,2", {}, "2 columns for one thing"),
        ("item,difficulty|q,0.4|r,0.9", {}, "share of right answers"),
        ("ID,MODEL,PAR1,PAR2,PAR3|q,2PL,1,0,0.2", {}, "too many PARs.*: q"),
        ("ID,PAR1,PAR2|q,1,0", {}, "need a column MODEL"),
        ("1\tq\t1\t1\t3\t3\t1\t0\t1\t1|0\tG\t1\t1\t0\t0\t1", {}, "row 1: item q has model 3"),
        ("1\tq\t1\t1\t2\t3\t1\t1|0\tG\t1\t1\t0\t0\t1", {}, "row 1: it has 2 parameters, but its model needs 3"),
        ("1\tq\t1\t1\t2\t2\t1\t1|1\tq\t2\t1\t2\t2\t1\t1", {}, "several groups"),
        ("1\tp\tx\t1\t2\t2\t1\t1|1\tq\t1\t1\t2\t2\t1\t1", {}, "row 1: it is neither an item"),
        ("Frage,Trenn,Schwer|q,2,1", {}, "--columns TITLE=MEANING"),
        ("a,b|1,0", {"columns": {"z": "slope"}}, "no column 'z'"),
        ("a,b|1,0", {"columns": {"a": "steepness"}}, "unknown meaning 'steepness'"),
        ("loading_1,intercept,z|1,0,2", {"columns": {"z": "difficulty"}}, "no use for.* z"),
        ("a,b|1,0", {"constant": 1.7, "link": "probit"}, "cannot go with"),
        ("a,b,c|1,0,0.2", {"nearest_probit": True}, "no nearest probit"),
        ("a,b,word,stem|1,0,cup,Cup?|1,1,dog,Dog?", {}, "could name the items: word, stem"),
        ("a,b,label|1,0,p|1,1,q|1,2,q", {}, "repeated: q"),
    ],
)
def test_what_is_unclear_is_asked(path, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        load_bank(path(text), **options)


@pytest.mark.parametrize(
    "title", ["c_param", "lower", "Pseudo-guessing", "Lower Asymptote", "IRT_c", "g.est", "Gussng"]
)
def test_guessing_is_found_under_its_usual_titles(path, title):
    assert load_bank(path(f"item,a,b,{title}|q,1,0,0.25")).lower.tolist() == [0.25]


@pytest.mark.parametrize("known", ["a,b", "a1,d", "loading_1,intercept"])
@pytest.mark.parametrize(
    ("title", "value"),
    [("Rateparameter", 0.25), ("chance", "25%"), ("p_guess", 0.2), ("slip", 0.1), ("tau2", 1), ("", 0.3)],
)
def test_a_column_that_could_be_a_parameter_is_never_dropped(path, known, title, value):
    source, key = path(f"item,{known},{title}|q,1.5,0,{value}"), title or "4"
    with pytest.raises(ValueError, match=f"--columns {key}=ignore"):
        load_bank(source)
    assert "not used" not in notes(source, columns={key: "ignore"})


@pytest.mark.parametrize(
    ("title", "value"),
    [
        *(("se_a", 0.1), ("b.s.e.", 0.1), ("SEb", 0.1), ("p_value", 0.6), ("infit", 1.1), ("seconds", 4.5)),
        *(
            ("grade", 4),
            ("size", 312.5),
            ("difficulty", 0.6),
            ("difficulty", "easy"),
            ("link", "p.html"),
            ("kind", "MC"),
        ),
    ],
)
@pytest.mark.parametrize("known", ["a,b", "a1,d", "loading_1,intercept"])
def test_other_columns_get_a_note(path, known, title, value):
    plain = load_bank(path(f"item,{known}|q,1.5,0.5"))
    source = path(f"item,{known},{title}|q,1.5,0.5,{value}")
    assert f"not used: {title}" in notes(source)
    assert load_bank(source).fingerprint == plain.fingerprint


@pytest.mark.parametrize(
    "text",
    [
        "a,b,label|1,0,Item_2|2,0,Item_1",
        ",stepID,a,d|1,Item_2,1,0|2,Item_1,2,0",
        "Unnamed: 0,X,a,b,word|0,1,1,0,Item_2|1,2,2,0,Item_1",
        "a,b,key,word,code|1,0,C,cup,Item_2|2,0,A,dog,Item_1",
        "item,,a,b|,Item_2,1,0|,Item_1,2,0",
        "item,label,a,b|,Item_2,1,0|,Item_1,2,0",
        "question,a,b|Item_2,1,0|Item_1,2,0",
        "a,b,key|1,0,Item_2|2,0,Item_1",
        "Item,Label,a,c,b|1,Item_2,1,-1,1|2,Item_1,2,-2,1",
    ],
)
def test_names_are_found_wherever_they_stand(path, text):
    assert load_bank(path(text)).item_names == ("Item_2", "Item_1")


def test_invented_names_and_an_omitted_prior_get_notes(path):
    assert "names no items" in notes(path("a,b,key|1,0,C|2,0,A"))
    assert load_bank(path("a,b,item_no|1,0,7|2,0,3")).item_names == ("7", "3")
    assert load_bank(path(TIMSS)).item_names == ("X71", "X72")
    for text, word in ((",a1,d|q,1,0|r,1,1", "Rasch"), ("item,b|q,-1", "Rasch"), (",a1,a2,d|q,1,2,0", "correlations")):
        assert word in notes(path(text))
        assert word not in notes(path(text), prior_cov=4)
    assert load_bank(path(text), prior_cov=[4, 2], prior_mean=1).prior_cov.tolist() == [[4, 0], [0, 2]]
    assert not notes(path(",a1,d|q,1.2,0|r,1,1"))


@real_files
@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("atlas-arc-3pl.csv", {"binary": 839}),
        ("catr-cat_pav.txt", {"partial-credit": 96}),
        ("catr-tcals.txt", {"binary": 85}),
        ("cdi-english.csv", {"binary": 679}),
        ("cdi-japanese.csv", {"binary": 711}),
        ("eedi.csv", {"binary": 900}),
        ("flexmirt-2pl-prm.txt", {"binary": 12}),
        ("flexmirt-3pl-prm.txt", {"binary": 12}),
        ("melody-mdt.csv", {"binary": 1920}),
        ("mtb-spelling.csv", {"binary": 498}),
        ("promis-anxiety.csv", {"graded": 29}),
        ("testdesign-fatigue.csv", {"graded": 95}),
        ("testdesign-science.csv", {"binary": 918, "partial-credit": 82}),
        ("timss-2019-maths.xlsx", {"binary": 284, "partial-credit": 17}),
    ],
)
def test_public_banks_load_with_no_options(name, kinds):
    bank = load_bank(SHARED / "real" / "banks" / name)
    assert (bank.link, Counter(bank.kinds)) == ("logit", kinds)
    assert (bank.item_names[0] == "item1") == (name == "catr-tcals.txt")


@real_files
def test_public_banks_score_as_in_catr():
    cases = [json.loads(line) for line in (SHARED / "real" / "catr-cases.jsonl").read_text().splitlines()]
    banks = {name: load_bank(SHARED / "real" / "banks" / name) for name in {case["bank"] for case in cases}}
    for case in cases:
        bank = banks[case["bank"]]
        information = bank.information([[case["mean"]]])[0, :, 0]
        information[case["items"]] = 0
        assert information.argmax() == case["most_informative_at_mean"]
        posterior = Posterior(bank, case["items"], case["responses"])
        assert (posterior.mean[0], posterior.sd[0]) == pytest.approx((case["mean"], case["sd"]), abs=0.005)


@pytest.mark.parametrize(
    ("text", "answers", "means"),
    [
        (
            "item,a,b,c_param|k1,1.8,.2,.25|k2,2.1,.6,.25|k3,1.6,.9,.25|k4,2.4,1.2,.25|k5,1.9,1.5,.25|k6,2.2,1.8,.25",
            "id,k1,k2,k3,k4,k5,k6\np1,0,1,0,0,1,1\n",
            [-0.315],
        ),
        (
            "a,b,label|1.5,2.0,Item_3|1.5,-2.0,Item_1|1.5,0.0,Item_2",
            "id,Item_1,Item_2,Item_3\np1,1,,\np2,,,1\n",
            [0.118, 1.103],
        ),
        (
            "a,b|4,-1.5|" + "|".join(f"4,{step / 10}" for step in range(5, 16)),
            ",".join(f"item{number + 1}" for number in range(12)) + "\n0,1,1,1,1,1,1,1,0,1,0,0\n",
            [1.160],
        ),
    ],
)
def test_scores_from_files_match_quadrature(path, tmp_path, text, answers, means):
    (tmp_path / "answers.csv").write_text(answers)
    assert score(path(text), tmp_path / "answers.csv").mean[:, 0] == pytest.approx(means, abs=0.005)
