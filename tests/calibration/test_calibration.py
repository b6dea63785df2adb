import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import MCAS
from scipy.signal import lfilter
from scipy.special import ndtr
from scipy.stats import norm, rankdata

import cat_gym
from cat_gym import calibrate
from cat_gym.calibration.diagnostics import convergence, is_converged

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not converged")
SHORT = {"chains": 2, "warmup": 60, "samples": 150}


def simulate(bank, people, seed=0, missing=0.0):
    rng = np.random.default_rng(seed)
    chances = ndtr(rng.normal(size=(people, bank.n_factors)) @ bank.loadings.T + bank.intercepts)
    return np.where(rng.random(chances.shape) < missing, np.nan, rng.random(chances.shape) < chances)


def gentle_bank(items, factors, structure, seed=0):
    return cat_gym.generate_bank(
        items, factors, structure, seed=seed, loading_range=(0.6, 1.4), intercept_range=(-1, 1)
    )


@pytest.mark.parametrize("structure", ["one-factor", "bifactor", "sparse"])
def test_recovery_and_coverage_with_missing_answers(structure):
    covered, errors = [], []
    for seed in range(4):
        bank = gentle_bank(24, 1 if structure == "one-factor" else 3, structure, seed)
        options = {"one-factor": {}, "bifactor": {"groups": bank.groups}, "sparse": {"pattern": bank.loadings != 0}}[
            structure
        ]
        fit = calibrate(simulate(bank, 800, seed, missing=0.15), seed=seed, **options, **SHORT)
        signs = np.sign((fit.bank.loadings * bank.loadings).sum(axis=0))
        assert structure == "sparse" or np.all(signs == 1)
        truth, (low, high) = np.column_stack([bank.loadings * signs, bank.intercepts]), fit.interval(0.9)
        assert not fit.draws[:, truth == 0].any()
        covered += [*((low <= truth) & (truth <= high))[truth != 0]]
        errors += [*(fit.draws.mean(axis=0) - truth)[truth != 0]]
    assert 0.8 < np.mean(covered) < 0.97
    assert np.sqrt(np.mean(np.square(errors))) < 0.2


def test_exploratory_fit_is_identified():
    bank = gentle_bank(20, 2, "bifactor")
    bank = bank.replace(loadings=bank.loadings * np.column_stack([np.ones(20), np.arange(20) % 2]))
    answers = simulate(bank, 1000)
    one, other = (calibrate(answers, 2, seed=seed, **SHORT).bank.loadings for seed in (0, 1))
    np.testing.assert_allclose(one, other, atol=0.08)
    assert np.all(one[:, 0] > 0)
    assert np.sqrt(np.mean((one @ one.T - bank.loadings @ bank.loadings.T) ** 2)) < 0.25


def test_convergence_measures_match_theory():
    noise = np.random.default_rng(0).normal(size=(4, 20_000, 2))
    rhat, size = convergence(
        np.stack([lfilter([1], [1, -0.8], noise[..., 0]), noise[..., 1] + [[0], [0], [2], [2]]], axis=2)
    )
    assert size[0] == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)
    assert rhat[0] == pytest.approx(1, abs=0.01)
    scores = norm.ppf((rankdata(noise[..., 1] + [[0], [0], [2], [2]]) - 0.5) / 80_000).reshape(8, -1)
    assert rhat[1] == pytest.approx(np.sqrt(1 + scores.mean(axis=1).var(ddof=1) / scores.var(axis=1).mean()), abs=1e-3)


def test_chains_that_agree_on_the_centre_but_not_the_spread_have_not_converged():
    draws = np.random.default_rng(0).normal(size=(2, 2000, 1)) * np.array([1, 3])[:, None, None]
    assert convergence(draws)[0] > 1.1


def test_heavy_tails_do_not_hide_a_chain_that_is_apart():
    draws = np.random.default_rng(0).standard_cauchy((4, 750, 1))
    assert is_converged(*convergence(draws))
    draws[0] += 3
    assert convergence(draws)[0] > 1.08


def test_a_single_chain_is_judged_by_its_parts():
    draws = np.random.default_rng(0).normal(size=(1, 1001, 2))
    draws[:, 500:, 1] += 1
    rhat = convergence(draws)[0]
    assert rhat[0] < 1.01 < 1.1 < rhat[1] < 2


@pytest.mark.parametrize("frozen", [slice(None), slice(1)])
@pytest.mark.parametrize("rounding", [0, 1e-15])
def test_frozen_chains_have_not_converged(frozen, rounding):
    draws = np.random.default_rng(0).normal(size=(64, 100, 2))
    draws[frozen, :, 1] = 0.3 + rounding * draws[frozen, :, 1]
    rhat, size = convergence(draws)
    assert is_converged(rhat[:1], size[:1])
    assert (rhat[1], size[1]) == (np.inf, 0)


def test_a_fit_whose_chains_never_move_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr("cat_gym.calibration.chains.Chain.sweep", lambda *_, **__: None)
    with pytest.warns(UserWarning, match="not converged.*never moved"):
        fit = calibrate(simulate(gentle_bank(5, 1, "one-factor"), 100), warmup=0, samples=200, item_fit=False)
    assert "NOT converged" in fit.summary()
    assert json.loads(json.dumps(fit.report(), allow_nan=False))["converged"] is False
    cat_gym.report_calibration(fit, tmp_path / "page.html")


def test_the_advice_on_chains_that_have_not_converged_works():
    answers = simulate(gentle_bank(6, 1, "one-factor"), 150)
    with pytest.warns(UserWarning, match="not converged") as notices:
        assert not calibrate(answers, chains=2, warmup=10, samples=100).converged
    thinning, warmup = map(int, re.search(r"--thinning (\d+) --warmup (\d+)", str(notices[0].message)).groups())
    assert calibrate(answers, chains=2, warmup=warmup, samples=100, thinning=thinning).converged


def test_a_misfitting_item_and_constant_items_are_reported():
    answers = simulate(gentle_bank(20, 1, "one-factor"), 1000)
    total = answers.sum(axis=1)
    answers[:, 0], answers[:, 1], answers[:, 2] = np.abs(total - total.mean()) > 4, 1, 0
    with pytest.warns(UserWarning) as notices:
        fit = calibrate(answers, **SHORT)
    assert [str(notice.message).split()[1::9] for notice in notices[:2]] == [["passes", "item2"], ["fails", "item3"]]
    assert fit.fit_gap.argmax() == fit.misfits[0] == 0
    assert fit.fit_p_value[0] < 0.01 < np.median(fit.fit_p_value)
    assert np.isfinite(fit.draws).all()


def test_draws_do_not_depend_on_the_thread_count():
    answers, runs = simulate(gentle_bank(8, 1, "one-factor"), 60), []
    for threads in (1, 2):
        cat_gym.set_num_threads(threads)
        with pytest.warns(UserWarning, match="not converged"):
            runs.append(calibrate(answers, chains=2, warmup=0, samples=10).draws)
    np.testing.assert_array_equal(*runs)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"factors": 5}, "cannot identify"),
        ({"factors": 3, "groups": list("aaaa") + [None] * 4}, r"structure has 2 \(general, a\)"),
        ({"groups": {"item1": "a", "other": "a"}}, "answers lack: other"),
        ({"pattern": np.full((8, 2), 0.5)}, "must hold 1"),
        ({"pattern": np.eye(8, 2)}, "at least two items"),
        ({"groups": [None] * 8}, "no item has a group"),
        ({"samples": 10**9}, "lower samples"),
        ({"factors": 2, "correlated": True}, "zeros to tell them apart"),
        ({"groups": [*"aaaabbb", None], "correlated": True}, "need a group: item8"),
        ({"pattern": np.tri(8, 2, 0), "correlated": True}, "factor 2 also loads on 1"),
        ({"sparse": True}, "the most factors"),
        ({"sparse": True, "factors": 2, "groups": list("aaaabbbb")}, "no structure"),
        ({"guessing_prior": (2, 8)}, "needs guessing"),
        ({"guessing": True, "guessing_prior": (0.2, 8)}, "at least 0.5"),
        ({"quick": True, "samples": 100}, "runs no chains"),
        ({"folds": 1}, "at least 2 folds"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises(ValueError, match=cause):
        calibrate(np.eye(40, 8), **options)


def test_the_command_writes_a_bank_draws_and_diagnostics(cli):
    bank = gentle_bank(10, 3, "bifactor")
    pd.DataFrame(simulate(bank, 200, missing=0.1), columns=bank.item_names).to_csv("answers.csv")
    pd.DataFrame({"Item": bank.item_names, "Group": bank.groups}).to_csv("groups.csv", sep=";", index=False)
    pd.DataFrame(1 * (bank.loadings != 0), bank.item_names, ["g", "a", "b"])[::-1].to_csv("pattern.csv")
    line = "calibrate answers.csv --warmup 20 --samples 40"
    assert "R-hat" in cli(f"{line} --groups groups.csv --out bank.csv --draws-out draws.npz --draws 30")
    cli(f"{line} --pattern pattern.csv --out same.csv")
    fitted, same, uncertain = map(cat_gym.load_bank, ("bank.csv", "same.csv", "draws.npz"))
    assert (fitted.factor_names, fitted.groups) == (("general", "group1", "group2"), bank.groups)
    assert fitted.fingerprint == same.fingerprint == uncertain.fingerprint
    assert uncertain.n_draws == 30
    assert json.loads(Path("bank.fit.json").read_text())["items"][0]["rhat"][2] is None
    assert "exists already" in cli(f"{line} --out bank.csv", 1)
    assert "masked" not in cli("compare --bank draws.npz --agents mi a-optimal pretrained --examinees 4 --quiet")


@pytest.mark.skipif(not MCAS.exists(), reason="the students' answers are not distributed")
def test_agrees_with_the_built_in_mcas_bank():
    reference, students = cat_gym.load_bank("mcas-grade8"), cat_gym.load_responses(MCAS)[:1000]
    fitted = calibrate(students, pattern=reference.loadings != 0, **SHORT).bank
    np.testing.assert_allclose(fitted.loadings, reference.loadings, atol=0.06)
    np.testing.assert_allclose(fitted.intercepts, reference.intercepts, atol=0.04)
