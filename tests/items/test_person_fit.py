"""Person fit: its formula, its false alarms under adaptive selection, and its power."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.items import person_fit
from cat_gym.items.coding import scores_of

BANKS = {
    "logistic": cat_gym.generate_bank(100, 1, "one-factor", link="logit"),
    "guessing": cat_gym.registered_task("Guessing").bank,
    "graded": cat_gym.registered_task("Graded").bank,
    "bifactor": cat_gym.load_bank("mcas-grade8"),
}


def test_it_is_snijders_formula_at_the_posterior_mode(monkeypatch):
    monkeypatch.setattr(person_fit, "_unskewed", lambda z, skew: z)
    rng = np.random.default_rng(0)
    slopes, places, right = rng.uniform(0.7, 2, 20), rng.normal(size=20), rng.integers(2, size=20)
    mode = brentq(lambda theta: slopes @ (right - expit(slopes * (theta - places))) - theta, -5, 5)
    weights = slopes * (mode - places)
    spreads = expit(weights) * expit(-weights)
    share = (slopes * spreads) @ weights / (slopes**2 @ spreads)
    expected = ((right - expit(weights)) @ weights - share * mode) / np.sqrt(spreads @ (weights - share * slopes) ** 2)
    bank = cat_gym.ItemBank(slopes[:, None] / 1.702, -slopes * places / 1.702, link="logit")
    found = person_fit.person_fit(bank.point_models, 2 * right[None].astype(np.int8) - 1, np.array([[mode]]))
    assert found.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize(("rule", "length"), [("a-optimal", 10), ("a-optimal", 25), ("random", 15)])
def test_false_alarms_stay_near_their_rate(name, rule, length):
    task = cat_gym.Task(BANKS[name], fixed_length=length)
    played = play(make_baseline(rule, task, seed=0), task, draw_sample(task, 600))
    means = task.model.belief(played.responses, item_features=False).mean
    fit = person_fit.person_fit(task.bank.point_models, played.responses, means)
    assert (fit < person_fit.MISFIT_BELOW).mean() < 0.025 and 0.4 < np.nanstd(fit) < 1.2


def test_random_answers_are_flagged_and_few_answers_are_not_judged():
    rng, bank = np.random.default_rng(0), BANKS["logistic"]
    honest = scores_of(draw_sample(cat_gym.Task(bank), 40).answers)
    found = cat_gym.score(
        bank, np.vstack([rng.integers(2, size=(40, 100)), honest, [1] * 3 + [np.nan] * 97, [np.nan] * 100])
    )
    assert found.misfits[:40].all() and found.misfits[40:].sum() <= 2 and np.isnan(found.fit[-2:]).all()
    assert cat_gym.Posterior(bank, range(100), honest[0]).fit == pytest.approx(found.scaled(50, 10).fit[40], abs=1e-3)
    assert np.isnan(cat_gym.Posterior(bank).fit)


LADDER = cat_gym.ItemBank([[1.0]] * 12, np.linspace(2, -2, 12), threshold=0.001)
USUAL, ODD = [1] * 6 + [0] * 6, [0] * 6 + [1] * 6


def test_the_score_command_names_those_who_do_not_fit(cli):
    cat_gym.save_bank(LADDER, "bank.csv")
    rows = [["id", *LADDER.item_names], ["usual", *USUAL], ["odd", *ODD], ["brief", 1, *[""] * 11]]
    Path("answers.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    assert "1 of 3 people do not fit" in cli("score answers.csv --bank bank.csv --out scores.csv")
    usual, odd, brief = csv.DictReader(io.StringIO(Path("scores.csv").read_text()))
    assert [row["misfit"] for row in (usual, odd, brief)] == ["False", "True", ""]
    assert float(odd["fit"]) == round(cat_gym.Posterior(LADDER, range(12), ODD).fit, 2)
