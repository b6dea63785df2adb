import numpy as np
import pandas as pd
import pytest

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.sample import draw_sample
from cat_gym.items.coding import scores_of


def test_the_figures_by_level_are_those_of_the_examinees_file(tmp_path):
    bank = cat_gym.generate_bank(20, 1, "one-factor").replace(prior_mean=[1], prior_cov=[[4]])
    task = cat_gym.Task(bank, threshold=0.5)
    found = cat_gym.compare(
        {"mi": make_baseline("mi", task)}, task, examinees=150, curve_examinees=0, equal_error=False, out=tmp_path
    )
    rows = pd.read_csv(tmp_path / "examinees.csv").assign(error=lambda rows: rows.mean_1 - rows.true_1)
    groups = rows.groupby(pd.cut(rows.true_1, [-np.inf, -2, 0, 2, 4, np.inf]), observed=False)
    (bands,) = found.summary["agents"]["mi"]["by_level"]
    for band, (_, own) in zip(bands, groups, strict=True):
        expected = (len(own), own.error.mean(), (own.error**2).mean() ** 0.5, own.items_given.mean())
        assert (band["people"], *(band[key]["mean"] for key in ("bias", "rmse", "items"))) == pytest.approx(
            expected, abs=1e-4
        )
    assert bands[0]["bias"]["mean"] > 0 > bands[-1]["bias"]["mean"]
    assert "By level of the trait" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("overstated", [1, 1.8])
def test_coverage_on_real_answers_is_near_the_true_one_and_warns_when_short(overstated, recwarn):
    """The people follow flatter items than the bank says."""
    bank = cat_gym.generate_bank(120, 1, "one-factor")
    sample = draw_sample(cat_gym.Task(bank), 500)
    stated = bank.replace(loadings=overstated * bank.loadings, intercepts=overstated * bank.intercepts)
    task = cat_gym.Task(stated, fixed_length=10, responses=scores_of(sample.answers))
    options = {"agents": {"mi": make_baseline("mi", task)}, "env": task, "curve_examinees": 0, "equal_error": False}
    true = cat_gym.compare(**options, traits=sample.traits).summary["agents"]["mi"]["coverage"]["mean"]
    found = cat_gym.compare(**options)
    (coverage,), is_wrong = found.summary["agents"]["mi"]["real_coverage"], overstated > 1
    assert coverage["mean"] == pytest.approx(true if is_wrong else 0.95, abs=0.05 if is_wrong else 0.015)
    warned = any("does not fit" in str(each.message) for each in recwarn)
    assert coverage["is_short"] == warned == ("does not fit" in found.table()) == is_wrong
    assert "leave it unknown for mi" in cat_gym.compare(**options, examinees=20).table()
