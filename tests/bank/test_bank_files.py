import numpy as np
import pytest
from scipy.special import expit, ndtr

from cat_gym import ItemBank, load_bank, save_bank

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LAVAAN = """"","lhs","op","rhs","est.std","se"
"1","f","=~","x1",0.6,0.1
"2","f","=~","x2",0.5,0.1
"3","g","=~","x2",0.3,0.1
"4","g","=~","x3",0.8,0.1
"5","x1","|","t1",0.4,0.1
"6","x2","|","t1",-0.2,0.1
"7","x3","|","t1",0,0.1
"8","x1","~~","x1",0.64,0
"9","f","~~","f",1,0
"10","f","~~","g",0.5,NA
"11","x1","~*~","x1",1,0
"12","f","~1","",0,0
"""


@pytest.fixture
def read(tmp_path):
    def load(text, **options):
        (tmp_path / "bank.csv").write_text(text)
        return load_bank(tmp_path / "bank.csv", **options)

    return load


@pytest.mark.parametrize(
    ("text", "slopes", "intercepts"),
    [
        ('"","a1","a2","d","g","u"\n"Q1",1.5,0,-1,0,1\n"Q2",0.5,2,0.25,0,1\n', [[1.5, 0], [0.5, 2]], [-1, 0.25]),
        ('"","a","b","g","u"\n"Q1",1.5,2,0,1\n"Q2",0.5,-1,0,1\n', [[1.5], [0.5]], [-3, 0.5]),
        (",a1,a2,b,d,g,u\nQ1,NA,1.5,2,NA,0,1\nQ2,0.5,2,NA,0.25,0,1\n", [[0, 1.5], [0.5, 2]], [-3, 0.25]),
        ("a,b,c,d,Group\n1.5,2,0,1,x\n0.5,-1,0,1,y\n", [[1.5], [0.5]], [-3, 0.5]),
        ("1.5,2,0,1\n0.5,-1,0,1\n", [[1.5], [0.5]], [-3, 0.5]),
        ("1.5e+00 2 0 1\n5.0e-01 -1 0 1\n", [[1.5], [0.5]], [-3, 0.5]),
        ('"a1" "d"\n"Q1" 1.5 -1\n"Q2" 0.5 2\n', [[1.5], [0.5]], [-1, 2]),
    ],
)
def test_logistic_layouts_keep_their_curves(read, text, slopes, intercepts):
    bank = read(text)
    traits = np.random.default_rng(0).normal(size=(200, len(slopes[0])))
    logistic = expit(traits @ np.transpose(slopes) + intercepts)
    np.testing.assert_allclose(bank.chances(traits)[:, :, 1], logistic, atol=1e-9)
    assert bank.loadings.tolist() == (np.array(slopes) / 1.702).tolist()
    nearest = read(text, nearest_probit=True)
    assert nearest.is_probit
    assert np.abs(ndtr(traits @ nearest.loadings.T + nearest.intercepts) - logistic).max() < 0.01
    unconverted = read(text, link="probit")
    assert unconverted.is_probit
    assert (unconverted.loadings.tolist(), unconverted.intercepts.tolist()) == (slopes, intercepts)
    assert bank.item_names == (("Q1", "Q2") if "Q1" in text else ("item1", "item2"))


def test_lavaan_keeps_the_latent_response_model(read):
    bank = read(LAVAAN)
    assert (bank.item_names, bank.factor_names, bank.prior_cov[0, 1]) == (("x1", "x2", "x3"), ("f", "g"), 0.5)
    spread = np.sqrt(1 + np.diag(bank.loadings @ bank.prior_cov @ bank.loadings.T))
    np.testing.assert_allclose(bank.loadings / spread[:, None], [[0.6, 0], [0.5, 0.3], [0, 0.8]])
    np.testing.assert_allclose(bank.intercepts / spread, [-0.4, 0.2, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAVAAN + '"13","x3","|","t3",1,0\n', "without a gap: x3$"),
        (LAVAAN + '"13","x3","|","t2",-1,0\n', "thresholds must rise.*: x3$"),
        (LAVAAN + '"13","x3","~~","x1",0.2,0\n', "residuals covary: x3 ~~ x1"),
        (LAVAAN.replace("0.8,", "1.1,"), "all the variance.*: x3"),
        ("a,b,d\n1,0,1\n", "--layout catr or --layout mirt"),
        ("1,2,0.5\n1,0,0.3\n", "no header.*--layout catr"),
        (",a1,a2,b\nQ1,1,1,0\n", "need an intercept d: Q1"),
        ("item,loading_1,intercept\nQ1,1,0\nQ2,high,0\n", "row 3, column 'loading_1': 'high' is not a number"),
        ("item,loading_1,intercept\nQ1,1,\n", "row 2, column 'intercept'"),
        ("item,loading_1,intercept\nQ1,1,0\nQ1,1,0\n", "repeated: Q1"),
        ("item,loading_1,intercept\nQ1,1,0\nQ2,1,5,0\nQ3,1,0\n", "row 3: it has 4 cells"),
        ("item,loading_1,intercept\nQ1,1,5,0\nQ2,1,5,2\n", "row 2"),
        ("item,loading_1,intercept\nQ1,1,0\nTotal,1,0\n", "summary row"),
        ("item,loading_1\nQ1,1\n", "no 'intercept'"),
        ("item,loading_1,intercept,format_version\nQ1,1,0,3\n", "upgrade cat-gym"),
        ("name,height\nAda,1\n", "no item parameters"),
        ("item,loading_1,intercept\n", "no rows"),
        ("", "empty"),
    ],
)
def test_refusals_name_the_items_and_the_reason(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_options_settle_what_a_file_leaves_open(read):
    assert read("a,b,d\n2,3,1\n", layout="catr", link="probit").intercepts[0] == -6
    with pytest.warns(UserWarning, match="not used: b"):
        assert read("a,b,d\n2,3,1\n", layout="mirt", link="probit").intercepts[0] == 1
    assert read("item,loading_1,intercept\nQ1,1.702,0\n", link="logit").loadings[0, 0] == 1
    assert read("item,loading_2,loading_1,intercept\n007,2,1,0\n").loadings.tolist() == [[1, 2]]
    assert read("item,loading_2,loading_1,intercept\n007,2,1,0\n").item_names == ("007",)


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_a_saved_bank_comes_back_whole(tmp_path, suffix):
    rng = np.random.default_rng(0)
    labels = {
        "item_names": ["=SUM(A1)", "'-x", "NA"],
        "factor_names": ["verbal skill", "größe"],
        "groups": ["a", "", "b"],
    }
    labels["texts"] = ['Is 2,5 "big"?\nSay; why', "-1 + 2", ""]
    prior = {"prior_mean": [0.5, 0], "prior_cov": [[2, 0.3], [0.3, 1]]}
    bank = ItemBank(rng.normal(size=(3, 2)), rng.normal(size=3), name="bank", **labels, **prior)
    if suffix == "npz":
        bank = bank.replace(
            loading_draws=rng.normal(size=(4, 3, 2)), intercept_draws=rng.normal(size=(4, 3)), targets=[1]
        )
        with pytest.raises(ValueError, match="cannot hold parameter draws"):
            save_bank(bank, tmp_path / "lossy.csv")
    path = tmp_path / f"bank.{suffix}"
    save_bank(bank, path)
    np.testing.assert_equal(load_bank(path).arguments(), bank.arguments())
    assert suffix == "npz" or "\n'=SUM(A1)," in path.read_text()
    with pytest.raises(FileExistsError):
        save_bank(bank, path)


def test_lavaan_ordinal_indicators_are_graded(read):
    bank = read(LAVAAN + '"13","x3","|","t3",1.5,0\n"14","x3","|","t2",0.7,0\n')
    assert (bank.link, bank.kinds) == ("probit", ("binary", "binary", "graded"))
    at_least = ndtr((0.8 * 0.5 - np.array([0, 0.7, 1.5])) / 0.6)
    np.testing.assert_allclose(bank.chances([[-1, 0.5]])[0, 2], -np.diff([1, *at_least, 0]), atol=1e-9)
