"""Tables whose numbers would load, but as something that they are not."""

import warnings

import numpy as np
import pytest
from scipy.special import expit, softmax

import cat_gym

ITEMS = "item,a,b\ni1,1.2,-0.5\ni2,1.6,0.3\ni3,1.0,0.5\n"
CLASSICAL = "item,difficulty,discrimination\n" + "".join(f"i{n},0.{n}5,0.3{n}\n" for n in range(3, 9))
SCALES = "item,scale,a,b\ni1,worry,1.2,-0.5\ni2,mood,1.6,0.3\ni3,worry,1.0,0.5\n"


@pytest.fixture
def read(tmp_path):
    def bank_and_notes(text, **options):
        (tmp_path / "bank.csv").write_text(text)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            bank = cat_gym.load_bank(tmp_path / "bank.csv", **options)
        return bank, "\n".join(str(note.message) for note in notes)

    return bank_and_notes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ITEMS + "Mean,1.27,0.10\nSD,0.31,0.53\n", "summarise.*Mean, SD"),
        (ITEMS + "Median,1.2,0.3\n", "summarise.*Median"),
        ("item,alphaj,betaj1,betaj2\ni1,1.2,-2,999\ni2,1.6,0,1\n", "no value.*i1"),
        ("ID,MODEL,PAR1,PAR2,PAR3\ni1,GPC,1.2,0.3,-99\n", "no value.*i1"),
        (CLASSICAL, "classical"),
        ("alpha1,c1,alpha2,c2\n0.5,1,-1,0.3\n", "nominal"),
    ],
)
def test_what_is_no_parameter_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_lookalikes_still_load(read):
    assert read(ITEMS + "maximum,1.9,1.4\n")[0].item_names[-1] == "maximum"
    assert read(CLASSICAL, columns={"difficulty": "difficulty"})[0].n_items == 6


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("ID,MODEL,PAR1,PAR2,PAR3\ni1,GPC,1.2,0.3,0\ni2,GPCM,1,-1,1\n", {}, "only fills the row"),
        ("item,difficulty\ni1,450\ni2,520\n", {}, "reporting scale"),
        ("item,model,a,b,c\ni1,2PL,0.7,0.5,0.2\n", {}, "guessing was used"),
        ("item,a,b,D\ni1,0.7,0.5,1.7\n", {"link": "probit"}, "constant was not used"),
        (SCALES, {}, "scale=factor"),
    ],
)
def test_a_doubtful_reading_gets_a_note(read, text, options, note):
    assert note in read(text, **options)[1]
    assert note not in read(ITEMS, **options)[1]


def test_a_column_can_say_which_factor_an_item_measures(read):
    bank, notes = read(SCALES, columns={"scale": "factor"})
    assert list(bank.factor_names) == ["worry", "mood"] and "correlations" in notes
    expected = expit(np.array([1.2, 1.6, 1.0]) * (np.array([1, -1, 1]) - [-0.5, 0.3, 0.5]))
    np.testing.assert_allclose(bank.chances(np.array([[1.0, -1.0]]))[0, :, 1], expected)


def test_the_tables_of_the_python_package_mirt(read):
    trait = np.array([[0.7]])
    steps = 1.3 * (0.7 - np.array([-0.4, 0.9]))
    bank, _ = read("item,discrimination,steps_1,steps_1_se,steps_2\ni1,1.3,-0.4,0.1,0.9\n")
    np.testing.assert_allclose(bank.chances(trait)[0, 0], softmax([0, *np.cumsum(steps)]))
    bank, _ = read("item,discrimination,thresholds_1,thresholds_2\ni1,1.3,-0.4,0.9\n", item_model="graded")
    np.testing.assert_allclose(bank.chances(trait)[0, 0], -np.diff([1, *expit(steps), 0]))
