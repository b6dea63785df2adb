from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from cat_gym import ItemBank, generate_bank, save_bank
from cat_gym.report.bank_figures import information_curves, share_by_trait


def share(printed):
    return float(printed.split("answered, ")[1].split("%")[0])


def test_inspect_reports_who_can_reach_the_threshold(cli):
    cli("generate --items 12 --structure one-factor --out bank.csv")
    assert "12 items, 1 factor(s)" in cli("inspect bank.csv --examinees 20")
    assert share(cli("inspect pcat-cog --threshold 0.1 --examinees 50")) == 0
    assert share(cli("inspect paper-sim")) == pytest.approx(97.4, abs=1.5)  # as an independent prototype found


def test_the_share_counts_every_category(cli):
    bank = ItemBank([[3]], [[4, 2, 0, -2, -4]])
    save_bank(bank, "bank.csv")
    grid = np.linspace(-6, 6, 601)
    joint = bank.chances(grid[:, None])[:, 0] * np.exp(-(grid[:, None] ** 2) / 2)
    mass = joint.sum(axis=0)
    variances = grid**2 @ joint / mass - (grid @ joint / mass) ** 2
    expected = 100 * mass[variances <= 0.17].sum() / mass.sum()
    assert 50 < expected < 95
    assert share(cli("inspect bank.csv --threshold 0.17 --examinees 4000")) == pytest.approx(expected, abs=2)


def test_every_kind_is_shown_and_drawn_and_text_stays_text(cli):
    bank = generate_bank(12, 2, kind="mixed", guessing=0.2, link="logit")
    save_bank(bank.replace(texts=["<b>\x1b[2J"] * 12, factor_names=["$x_$", "y"]), "bank.csv")
    printed = cli("inspect bank.csv --examinees 20 --out bank.html")
    for part in ("4 graded scored 0 to 4", "4 partial-credit", "4 right or wrong with guessing", "intercept.4"):
        assert part in printed
    page = Path("bank.html").read_text()
    assert "\x1b" not in printed + page
    assert "<b>" not in page
    assert page.count("data:image/png") == 2
    assert "exists already" in cli("inspect bank.csv --out bank.html", 1)
    assert ".html or .png" in cli("inspect bank.csv --out bank.pdf", 1)


def test_the_flags_reach_the_reader(cli):
    Path("bank.csv").write_text('q,"s,1",t,u1,u2,odd\nA,2,1,1,-1,0.5\n')
    line = "inspect bank.csv --examinees 1 --columns s,1=slope1,t=slope2 --columns u1=intercept1,u2=intercept2"
    assert "--item-model" in cli(line, 1)
    line += " --item-model graded --constant 1.702 --prior-mean 0,0.25 --prior-cov 1,0.5/0.5,3"
    assert "--columns odd=ignore" in cli(line, 1)
    printed = cli(f"{line} --columns odd=ignore --out bank.png")
    assert all(part in printed for part in ("2.0000", "graded", "0.25", "0.5 / 3"))
    assert Path("bank.png").read_bytes().startswith(b"\x89PNG")
    assert "TITLE=MEANING" in cli("inspect bank.csv --columns odd", 1)
    assert "--prior-cov takes" in cli("inspect bank.csv --prior-cov 1,2/3", 1)


def test_information_allows_for_the_other_factors():
    bank = ItemBank(np.array([[2, 1]] * 5) / 1.702, np.zeros(5), link="logit")
    values = np.linspace(-2, 2, 5)
    weight = 5 * expit(2 * values) * expit(-2 * values)
    if_known, net = information_curves(bank, 0, values)
    np.testing.assert_allclose(if_known, 4 * weight, rtol=1e-6)
    np.testing.assert_allclose(net, 4 * weight / (1 + weight), rtol=1e-6)


def test_bands_follow_the_trait():
    traits = np.random.default_rng(0).permutation(np.arange(180.0))
    centres, shares = share_by_trait(traits, traits >= 90)
    assert (centres.tolist(), shares.tolist()) == ([29.5, 89.5, 149.5], [0, 0.5, 1])
