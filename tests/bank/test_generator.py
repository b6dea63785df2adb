import numpy as np
import pytest

from cat_gym import generate_bank


@pytest.mark.parametrize(
    ("arguments", "fingerprint"),
    [((), "c2162b85d9d650b3"), ((40, 3, "bifactor"), "62d2dff9ed82df5a"), ((30, 1, "one-factor"), "56793f50cf0d6c92")],
)
def test_probit_banks_are_those_of_release_1(arguments, fingerprint):
    assert generate_bank(*arguments, seed=3).fingerprint == fingerprint


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize("kind", ["binary", "graded", "partial-credit", "mixed"])
def test_every_kind_has_the_same_loadings_and_uses_every_score(kind, link):
    plain, bank = generate_bank(30, 3, seed=1), generate_bank(30, 3, seed=1, kind=kind, link=link)
    assert np.array_equal(bank.loadings, plain.loadings)
    assert np.allclose(np.nanmean(bank.intercepts.reshape(30, -1), axis=1), plain.intercepts)
    assert set(bank.kinds) == ({"binary", "graded", "partial-credit"} if kind == "mixed" else {kind})
    assert bank.top_scores.tolist() == [1 if each == "binary" else 4 for each in bank.kinds]
    shares = bank.chances(np.random.default_rng(0).normal(size=(2000, 3))).mean(axis=0)
    assert all(row[: top + 1].min() > 0.005 for row, top in zip(shares, bank.top_scores, strict=True))


def test_guessing_is_the_mean_over_the_right_or_wrong_items():
    bank = generate_bank(30, kind="mixed", categories=3, guessing=0.2)
    binary = np.array(bank.kinds) == "binary"
    assert bank.lower[binary].mean() == pytest.approx(0.2)
    assert not bank.lower[~binary].any()
    assert bank.top_scores.max() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categories": 4}, "categories needs a kind"),
        ({"kind": "graded", "guessing": 0.2}, "only right-or-wrong"),
        ({"kind": "graded", "categories": 1}, "categories must be from 2"),
        ({"guessing": 0.9}, "guessing must be"),
        ({"kind": "nominal"}, "unknown kind"),
        ({"link": "cloglog"}, "unknown link"),
    ],
)
def test_a_setting_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        generate_bank(10, **options)
