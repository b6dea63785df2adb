import numpy as np
import pytest

import cat_gym
from cat_gym.agents import CATVecEnv, CorrectedRulePolicy, EvolutionStrategy
from cat_gym.agents.registry import find_recipe
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample

COHORT = cat_gym.Task(cat_gym.generate_bank(30, 1, "one-factor"), fixed_length=3, cohort=(6, 2))
SAMPLE = draw_sample(COHORT, 300)


def costs(agent):
    return play(agent, COHORT, SAMPLE).cost


def test_from_nothing_it_learns_most_of_what_greedy_choice_knows():
    model = EvolutionStrategy("LinearPolicy", CATVecEnv(32, task=COHORT), n_steps=9, seed=0)
    random, greedy = (costs(make_baseline(name, COHORT)).mean() for name in ("random", "min-variance"))
    assert costs(model.learn(25_000).policy).mean() < greedy + 0.2 * (random - greedy)


def test_the_corrected_rule_starts_as_the_rule_and_keeps_its_weights(tmp_path):
    model = EvolutionStrategy("CorrectedRulePolicy", CATVecEnv(8, task=COHORT), learning_rate=1, n_steps=9, seed=0)
    rule = costs(make_baseline("best-rule", COHORT))
    np.testing.assert_array_equal(costs(model.policy), rule)
    trained = costs(model.learn(600).policy)
    assert not np.array_equal(trained, rule)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    for loaded in (EvolutionStrategy.load(tmp_path / "model").policy, CorrectedRulePolicy.load(tmp_path / "policy")):
        np.testing.assert_array_equal(costs(loaded), trained)


@pytest.mark.parametrize(("policy", "start"), [("LinearPolicy", None), ("CorrectedRulePolicy", "best-rule")])
def test_a_board_is_told_where_each_policy_starts(policy, start):
    assert find_recipe("evolution", policy).starts_from == start
