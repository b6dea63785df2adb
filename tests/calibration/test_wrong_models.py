"""Coverage, dependent pairs and reversed items: said when they are so, and only then."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

from cat_gym import calibrate
from cat_gym.calibration import dependence
from cat_gym.coverage import measure_coverage
from cat_gym.items.coding import scores_of
from cat_gym.scripts.timing.fit_checks import PLANTED, named_pairs, simulate, true_coverage

pytestmark = pytest.mark.filterwarnings("ignore:scores from this bank")
DESIGNS = [{}, {"top": 4, "missing": 0.3}, {"top": 3, "factors": 2}]


@pytest.mark.parametrize("design", [*DESIGNS, {"items": 6}])
def test_coverage_is_nominal_when_the_model_holds(design):
    bank, _, answers = simulate(0, 2000, **design)
    found = measure_coverage(bank, answers, seed=1)
    assert [each.factor for each in found] == list(bank.factor_names)
    for each in found:
        assert each.estimate == pytest.approx(0.95, abs=0.01)
        assert each.low < 0.95 < each.high < each.low + 0.03
        assert not each.is_short


@pytest.mark.parametrize("design", DESIGNS)
def test_coverage_follows_the_truth_when_items_are_dependent_wherever_they_stand(design):
    bank, traits, answers = simulate(0, 2000, shared=0.6, size=5, **design)
    order = np.argsort(np.arange(30) % 5, kind="stable")
    apart = bank.replace(loadings=bank.loadings[order], intercepts=bank.intercepts[order])
    (found,) = measure_coverage(apart, answers[:, order], [0], seed=1)
    assert found.is_short
    assert found.estimate == pytest.approx(true_coverage(bank, traits, answers), abs=0.03)


def test_coverage_is_short_when_slopes_are_overstated():
    bank, _, answers = simulate(0, overstated=1.5)
    assert measure_coverage(bank, answers, seed=1)[0].is_short


def test_coverage_is_not_estimated_from_too_little():
    bank, _, answers = simulate(0, 300, factors=2)
    assert measure_coverage(bank, answers[:49]) == []
    assert measure_coverage(bank, answers * np.eye(30, dtype=np.int8)[np.arange(300) % 30]) == []
    alone = bank.replace(prior_cov=np.eye(2))
    assert [each.factor for each in measure_coverage(alone, answers * (bank.loadings[:, 1] != 0))] == ["2"]


@pytest.mark.parametrize("design", DESIGNS)
def test_dependent_pairs_are_named_and_no_others(design):
    assert named_pairs(0, items=16, **design) == set()
    assert named_pairs(0, items=16, shared=0.8, **design) == PLANTED


def test_few_people_and_many_pairs_raise_no_false_alarm():
    assert named_pairs(0, people=100, items=80, missing=0.3) == set()


def test_q3_is_the_correlation_of_residuals_however_it_is_summed(monkeypatch):
    scores = scores_of(simulate(0, 250, 12, top=3, missing=0.1, shared=0.9, dependent=2).answers)[:, ::-1].copy()
    scores[:, -1] = 3 - scores[:, -1]
    fit = calibrate(scores, quick=True)
    (pair,) = fit.dependence.pairs

    def cost(trait, row):
        given = np.flatnonzero(~np.isnan(row))
        return trait**2 / 2 - np.log(fit.bank.chances([[trait]])[0, given, row[given].astype(int)]).sum()

    both = scores[~np.isnan(scores[:, -2:]).any(axis=1)]
    modes = [[minimize_scalar(cost, bounds=(-4, 4), args=(row,), options={"xatol": 1e-3}).x] for row in both]
    residuals = (both - fit.bank.chances(modes) @ np.arange(4))[:, -2:]
    assert (pair.first, pair.second, pair.people) == ("item11", "item12", len(both))
    assert pair.q3 == pytest.approx(np.corrcoef(residuals.T)[0, 1], abs=0.01)
    assert pair.q3 < -0.3
    monkeypatch.setattr(dependence, "_DENSE_FROM", 2)
    monkeypatch.setattr(dependence, "_BLOCK", 3)
    in_sparse_blocks = calibrate(scores, quick=True).dependence
    assert in_sparse_blocks.checked == 66
    assert in_sparse_blocks.pairs == (pytest.approx(pair, abs=1e-4),)


def test_the_command_names_pairs_and_warns_of_short_coverage(cli):
    names = ["<b>", *"bcdefghijklmnop"]
    scores = scores_of(simulate(0, 600, 16, top=3, shared=0.7, size=4).answers)
    pd.DataFrame(scores, columns=names).to_csv("answers.csv", index=False)
    printed = cli("calibrate answers.csv --quick --no-item-fit --out none.csv")
    assert "Coverage" not in printed and "Dependent" not in printed
    printed = cli("calibrate answers.csv --quick --folds 0 --report page.html --out bank.csv")
    stored, page = json.loads(Path("bank.fit.json").read_text()), Path("page.html").read_text()
    worst, (coverage,) = stored["dependence"]["pairs"][0], stored["coverage"]
    assert names.index(worst["first"]) // 4 == names.index(worst["second"]) // 4
    assert f"{worst['first']} and {worst['second']} ({worst['q3']:+.2f})" in printed
    assert coverage["short"] and f"{coverage['estimate']:.1%}" in printed and "SHORT" in printed
    assert "&lt;b&gt; and b" in page and "<b>" not in page and "coverage (95% interval)" in page
    with pytest.warns(UserWarning, match="more precise than they are.*dependent pair"):
        calibrate(scores, quick=True)


@pytest.mark.filterwarnings("ignore:everyone", "ignore:.*no answers", "ignore:the chains")
@pytest.mark.parametrize("options", [{"quick": True}, {"chains": 1, "warmup": 30, "samples": 30}])
def test_a_handful_of_answers_tells_nothing(options):
    scores = scores_of(simulate(0, 120, 100, missing=0.95).answers)
    fit = calibrate(scores[:, ~np.isnan(scores).all(axis=0)], **options)
    assert (fit.bank.loadings < -0.1).sum() > 5
    assert "Reversed" not in fit.summary()
    for part in ("too few answers to tell the direction", "too few people answered", "intervals: too few answers"):
        assert part in fit.summary()


def test_an_item_is_called_reversed_only_beyond_chance():
    scores = scores_of(simulate(0, 60, 40).answers)
    scores[:, 20:] = np.random.default_rng(1).random((60, 20)) < 0.5
    scores[:, 0] = 1 - scores[:, 0]
    summary = calibrate(scores, quick=True).summary()
    assert "when the factor rises: item1." in summary
    assert "too few answers to tell the direction" in summary


def test_an_item_that_repeats_another_gets_no_flattering_coverage():
    scores = scores_of(simulate(0, items=12).answers)
    scores[:, 1] = scores[:, 0]
    with pytest.warns(UserWarning, match="coverage cannot be estimated: item1, item2"):
        assert calibrate(scores, quick=True).coverage is None
