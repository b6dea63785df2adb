"""Reversed scales, unused categories, and constant or repeated items."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cat_gym
from cat_gym import calibrate

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not converged")
SIGNS = np.array([-1, -1, -1, 1, 1, 1, 1, -1])
NAMES = [f"q{number + 1}" for number in range(8)]


def ratings(signs=1, correlation=1.0, people=400):
    """Two scales of four items, scored 0 to 3, and the true traits."""
    rng = np.random.default_rng(0)
    traits = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], people)
    latent = 1.2 * signs * traits.repeat(4, axis=1) + rng.normal(size=(people, 8))
    return pd.DataFrame(np.digitize(latent, [-1, 0, 1]), columns=NAMES), traits


def test_a_key_sets_which_way_a_mostly_reversed_scale_runs(tmp_path):
    answers, traits = ratings(SIGNS, 0.6)
    key = pd.DataFrame({"scale": list("aaaabbbb"), "item": NAMES, "sign": SIGNS, "wording": "x"})[::-1]
    key.to_csv(tmp_path / "key.csv", index=False)
    with pytest.warns(UserWarning, match="not used: wording"):
        fit = calibrate(answers, groups=tmp_path / "key.csv", correlated=True, chains=1, warmup=30, samples=30)
    assert np.sign(fit.bank_with_draws(5).loading_draws.sum(axis=2)).tolist() == [SIGNS.tolist()] * 5
    assert fit.correlation_draws[:, 0, 1].mean() == pytest.approx(0.6, abs=0.12)
    assert np.corrcoef(cat_gym.score(fit.bank, answers).mean[:, 0], traits[:, 0])[0, 1] > 0.8
    assert "rises: q1, q2, q3, q8." in fit.summary()
    assert f"a and b +{fit.bank.prior_cov[0, 1]:.2f}" in fit.summary()
    assert "rises: q4, q8." in calibrate(answers, groups=list("aaaabbbb"), correlated=True, quick=True).summary()

    key.assign(sign=0).to_csv(tmp_path / "key.csv", index=False)
    with pytest.raises(ValueError, match="'0' must be 1, or -1"):
        calibrate(answers, groups=tmp_path / "key.csv")


def test_a_pattern_sets_which_way_a_single_factor_runs():
    fit = calibrate(ratings(SIGNS)[0].iloc[:, :4], pattern=SIGNS[:4, None], quick=True)
    np.testing.assert_allclose(fit.bank.loadings[:, 0], 1.2 * SIGNS[:4], atol=0.3)


def test_a_top_score_that_nobody_reached_can_still_be_scored(cli):
    answers = ratings()[0]
    answers.assign(q2=answers.q2.clip(upper=2)).to_csv("early.csv", index=False)
    answers.to_csv("later.csv", index=False)
    assert "pass --same-categories: q2\n" in cli("calibrate early.csv --quick --out short.csv")
    refusal = cli("score later.csv --bank short.csv", 1)
    assert "--same-categories" in refusal and "--missing 3" not in refusal
    cli("calibrate early.csv --quick --same-categories --out full.csv")
    short, full = cat_gym.load_bank("short.csv"), cat_gym.load_bank("full.csv")
    assert full.top_scores.tolist() == [3] * 8
    assert full.chances([[1.0]])[0, 1, 3] < 0.01
    np.testing.assert_allclose(full.loadings, short.loadings, atol=0.15)
    cli("score later.csv --bank full.csv")


def test_constant_and_repeated_items_and_empty_people_are_named():
    scores = ratings()[0].to_numpy(float, copy=True)
    scores[:, 0], scores[:, 1], scores[:, 7], scores[5] = 3, 0, scores[:, 6], np.nan
    with pytest.warns(UserWarning) as notes:
        calibrate(scores, quick=True, same_categories=True)
    empty, constant, steep = (str(note.message) for note in notes)
    assert empty.startswith("1 row(s) have no answers")
    assert "one answer" in constant and constant.endswith(": item1, item2")
    assert "repeats" in steep and steep.endswith(": item7, item8")


def test_a_fit_of_other_answers_is_refused_before_anything_is_written(cli):
    ratings()[0].to_csv("answers.csv", index=False)
    assert "--draws has no effect" in cli("calibrate answers.csv --quick --folds 2 --draws 9 --out one.csv")
    assert "other answers" in cli("calibrate answers.csv --rows :300 --quick --beside one.fit.json --out two.csv", 1)
    assert not list(Path().glob("two*"))


def test_forms_that_share_no_people_are_named():
    scores = ratings()[0].to_numpy(float, copy=True)
    scores[:200, ::2] = scores[200:, 1::2] = np.nan
    options = {"groups": list("abababab"), "correlated": True, "quick": True}
    with pytest.warns(UserWarning) as notes:
        calibrate(scores, **options)
    forms, correlation = (str(note.message) for note in notes)
    assert "2 sets" in forms and forms.endswith(": item1, item2")
    assert correlation.endswith("correlation of: a and b")
    scores[0, 6] = 1
    with warnings.catch_warnings(action="error"):
        calibrate(scores, **options)


def test_an_item_in_two_groups_is_sent_to_a_pattern(tmp_path):
    pd.DataFrame({"item": [*NAMES, "q2"], "group": list("aaaabbbbb")}).to_csv(tmp_path / "key.csv", index=False)
    with pytest.raises(ValueError, match=r"several rows.*--pattern: q2$"):
        calibrate(ratings()[0], groups=tmp_path / "key.csv")
