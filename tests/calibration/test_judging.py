"""Sparse patterns, held-out likelihood, the size of misfit, and the page."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import DATA, ROOT

import cat_gym
from cat_gym import calibrate
from cat_gym.calibration import HeldOut
from cat_gym.scripts.paper.sparse import agreement, pattern_recovery


def simulate(loadings, people, correlation=0.0, intercepts=(0.0,)):
    rng, factors = np.random.default_rng(0), loadings.shape[1]
    traits = rng.multivariate_normal(np.zeros(factors), correlation + (1 - correlation) * np.eye(factors), people)
    latent = traits @ loadings.T + rng.normal(size=(people, len(loadings)))
    return (latent[..., None] + intercepts > 0).sum(axis=2)


def test_agreement_pairs_factors_and_counts_a_spare_one_as_wrong():
    truth, found = np.array([[1, 0], [1, 1], [0, 1]], bool), np.array([[0, 1, 1], [1, 0, 1], [1, 0, 1]], bool)
    assert agreement(found, truth) == pytest.approx({"right_number": 0, "cells": 7 / 9, "found": 1, "false": 2 / 6})


def test_sparse_finds_overlapping_factors_with_reversed_loadings():
    found = pattern_recovery("scattered, 1,000 × 60", 0)
    assert found["right_number"]
    assert found["cells"] > 0.95


def test_sparse_finds_correlated_factors_of_graded_items():
    loadings = np.repeat(np.eye(3), 6, axis=0) * np.tile([1.2, -0.9, 1], 6)[:, None]
    fit = calibrate(simulate(loadings, 700, 0.5, (1, 0, -1)), 6, sparse=True, correlated=True, quick=True)
    assert fit.bank.n_factors == 3
    assert agreement(fit.bank.loadings != 0, loadings != 0)["cells"] > 0.95
    np.testing.assert_allclose(fit.bank.prior_cov[np.tril_indices(3, -1)], 0.5, atol=0.12)


def test_sparse_says_when_there_is_no_factor_or_may_be_more():
    with pytest.raises(ValueError, match="no factor"):
        calibrate(simulate(np.zeros((20, 1)), 500), 3, sparse=True, quick=True)
    with pytest.warns(UserWarning, match="may be more"):
        calibrate(simulate(np.repeat(np.eye(3), 5, axis=0), 500), 2, sparse=True, quick=True)


def test_held_out_answers_prefer_the_true_structure():
    pattern = np.repeat(np.eye(2), 8, axis=0)
    scores = simulate(pattern, 400)
    true, simple, rich = (
        calibrate(scores, quick=True, folds=2, **options).held_out
        for options in ({"pattern": pattern}, {"seed": 1}, {"factors": 4})
    )
    for other in (simple, rich):
        gain, error = true.gain_over(other)
        assert gain > 2 * error > 0
    with pytest.raises(ValueError, match="same answers"):
        true.gain_over(calibrate(1 - scores, quick=True, folds=2).held_out)


def test_a_slight_misfit_among_many_people_is_counted_but_not_named():
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(12_000, 1))
    scores = traits + np.linspace(-1, 1, 12) > rng.normal(size=(12_000, 12))
    scores[:, 0] = np.abs(traits[:, 0]) - 0.8 > 0.5 * rng.normal(size=12_000)
    scores[:, 1] |= rng.random(12_000) < 0.25
    fit = calibrate(scores, quick=True, item_fit=True)
    assert np.all(fit.fit_p_value[:2] < 0.01)
    assert fit.misfits.tolist() == [0]
    assert np.median(fit.fit_p_value[2:]) > 0.1
    assert "more miss it by less" in fit.summary()


def test_the_command_writes_a_page_and_compares_structures(cli):
    names = ["<b>$x^$", *"bcdefghijkl"]
    scores = simulate(np.repeat(np.eye(2), 6, axis=0), 300, 0.3)
    pd.DataFrame(scores, columns=names).to_csv("answers.csv", index=False)
    pd.DataFrame({"item": names, "group": np.repeat(["_one", "<i>"], 6)}).to_csv("groups.csv", index=False)
    line = f"calibrate answers.csv --items {names[0]}:l"
    assert "in 2 folds" in cli(f"{line} --quick --folds 2 --guessing --guessing-prior 2,18 --out one.npz")
    assert json.loads(Path("one.fit.json").read_text())["guessing_prior"] == [2, 18]
    chains = "--chains 2 --warmup 20 --samples 20 --thinning 2"
    printed = cli(f"{line} --groups groups.csv --correlated {chains} --beside one.fit.json --report a.html --out a.csv")
    page = Path("a.html").read_text()
    assert "worse" in printed
    assert page.count("<img") == 4
    assert all(part in page for part in ("worse", "&lt;b&gt;$x^$", "correlation", "--thinning"))
    assert "<b>" not in page and "<i>" not in page
    assert cat_gym.load_bank("a.csv").prior_cov[0, 1] == pytest.approx(0.3, abs=0.2)
    for options, cause in {
        "--report a.html": "exists already",
        "--report b.csv": "must be a .html",
        "--beside one.fit.json --folds 3": "has 2 folds",
        f"--beside {DATA / 'formats/v1/bank.fit.json'}": "fit it again with --folds",
        "--quick --draws-out b.npz": "no draws",
        "--guessing --guessing-prior 0.2": "two numbers",
    }.items():
        assert cause in cli(f"{line} --out b.csv {options}", 1)


def test_a_stored_fit_still_compares_with_a_new_one(tmp_path):
    stored = DATA / "formats/v2/bank.fit.json"
    fit = calibrate(cat_gym.load_responses(ROOT / "examples/answers.csv"), quick=True, folds=2)
    assert fit.held_out.gain_over(HeldOut.load(stored))[0] < 0
    document = json.loads(stored.read_text())
    document["held_out"]["blocks"].pop()
    (tmp_path / "short.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged: blocks"):
        cat_gym.report_calibration(fit, tmp_path / "page.html", beside={"short": tmp_path / "short.json"})
