import pickle

import numpy as np
import oracles
import pytest
from kinds import KINDS, bank_of

import cat_gym
from cat_gym import ItemBank, Task
from cat_gym.evaluation.sample import draw_sample
from cat_gym.items.coding import coded_answers, scores_of


def oracle_chances(bank, traits):
    result = np.zeros((len(traits), bank.n_items, bank.top_scores.max() + 1))
    for item, top in enumerate(bank.top_scores):
        result[:, item, : top + 1] = np.exp(oracles.log_chances(bank, item, traits))
    return result


@pytest.mark.parametrize("kind", KINDS)
def test_chances_information_and_simulation_follow_the_definitions(kind):
    bank, traits = bank_of(kind, 2), np.array([[0.3, -0.8], [-2.5, 1.0]])
    chances = oracle_chances(bank, traits)
    np.testing.assert_allclose(bank.chances(traits), chances, rtol=1e-7, atol=1e-300)
    slopes = (
        oracle_chances(bank, traits + np.array([1e-5, 0])) - oracle_chances(bank, traits - np.array([1e-5, 0]))
    ) / 2e-5
    information = (slopes**2 / np.maximum(chances, 1e-300)).sum(axis=2)
    np.testing.assert_allclose(bank.information(traits)[..., 0], information, rtol=1e-5, atol=1e-8)
    scores = scores_of(draw_sample(Task(bank), traits=np.tile(traits[0], (8000, 1))).answers)
    assert np.abs((scores[..., None] == np.arange(chances.shape[2])).mean(axis=0) - chances[0]).max() < 0.02


def test_closed_forms():
    bank = ItemBank(
        [[1 / 1.702]] * 3,
        [0, [0, 0], [np.log(3) / 1.702, 0]],
        link="logit",
        lower=[0.2, 0, 0],
        kinds=["binary", "partial-credit", "graded"],
    )
    np.testing.assert_allclose(bank.chances([[0]])[0], [[0.4, 0.6, 0], [1 / 3] * 3, [0.25, 0.25, 0.5]])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"intercepts": [[0, 1], [1, 0]]}, "below the one before.*item1"),
        ({"intercepts": [[np.nan, 1], [1, 0]]}, "finite"),
        ({"intercepts": [[1, 0], [1, 0]], "kinds": "binary"}, "several intercepts"),
        ({"intercepts": [[1, 0], [1]], "lower": 0.2}, "only right-or-wrong.*item1"),
        ({"intercepts": -np.arange(62).reshape(2, 31)}, "limit is 30"),
        ({"lower": [0.2, 0.9], "upper": 0.8}, "lower < upper.*item2"),
        ({"link": "cauchit"}, "unknown link"),
        ({"kinds": ["nominal", "binary"]}, "unknown item kind"),
        ({"lower_draws": [[0.1, 0.1]]}, "needs loading_draws"),
        ({"loading_draws": [[[1], [1]]], "intercept_draws": [[[1, 0], [1, 0]]]}, "another number of intercepts"),
    ],
)
def test_impossible_parameters_are_refused_by_name(changes, cause):
    with pytest.raises(ValueError, match=cause):
        ItemBank([[1], [1]], **{"intercepts": [0, 0], **changes})


def test_fingerprints_tell_every_kind_apart_and_find_the_converted_bank():
    banks = [bank_of(kind) for kind in KINDS]
    probit = banks[0].nearest_probit()
    assert len({bank.fingerprint for bank in [*banks, probit]}) == len(KINDS) + 1
    assert all(bank.replace().fingerprint == bank.fingerprint for bank in banks)
    assert probit.fingerprint == ItemBank(probit.loadings, probit.intercepts).fingerprint
    assert [bank.as_stored(probit.fingerprint).is_probit for bank in banks[:2]] == [True, False]


def test_a_bank_pickled_before_item_kinds_opens():
    bank = cat_gym.load_bank("pcat-cog")
    for name in ("link", "kinds", "lower", "upper", "lower_draws", "top_scores", "point_models"):
        del vars(bank)[name]
    assert pickle.loads(pickle.dumps(bank)).fingerprint == cat_gym.load_bank("pcat-cog").fingerprint


def test_answers_are_coded_and_checked_against_each_items_top_score():
    tops, scores = np.array([1, 4, 2]), np.array([[0, 4, np.nan], [1, 0, 2]])
    assert coded_answers(scores, tops).tolist() == [[-1, 4, 0], [1, -1, 2]]
    np.testing.assert_array_equal(scores_of(coded_answers(scores, tops)), scores)
    for wrong in (3, 1.5, -1, 258, np.inf):
        with pytest.raises(ValueError, match="0 to 2"):
            coded_answers([[0, 0, wrong]], tops)
