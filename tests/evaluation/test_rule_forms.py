"""The paper's rules under names such as `mi:marginalize`."""

import numpy as np
import pytest

import cat_gym
from cat_gym import Task
from cat_gym.baselines import NUISANCE, PAPER_RULES, make_baseline
from cat_gym.naming import make_agent


@pytest.mark.parametrize("rule", PAPER_RULES)
def test_a_suffix_is_the_nuisance_argument(small_bank, rule):
    task = Task(small_bank, targets=[0])
    observation = {key: value[None] for key, value in cat_gym.CATEnv(task=task).reset(seed=0)[0].items()}
    scores = {form: make_baseline(rule, task, nuisance=form).scores(observation) for form in NUISANCE}
    assert len({values.tobytes() for values in scores.values()}) == 3
    for form, expected in scores.items():
        np.testing.assert_array_equal(make_baseline(f"{rule}:{form}", task).scores(observation), expected)
        np.testing.assert_array_equal(make_agent(f"{rule}:{form}", task, 0, "keep").scores(observation), expected)
    np.testing.assert_array_equal(make_baseline(rule, task).scores(observation), scores["drop"])


def test_a_nuisance_that_cannot_apply_is_refused_or_noted(small_bank):
    task = Task(small_bank)
    for name, cause in [("a-optimal:keep", "no choice of nuisance"), ("mi:marginalise", "unknown nuisance")]:
        for make in (make_baseline, make_agent):
            with pytest.raises(ValueError, match=cause):
                make(name, task)
    with pytest.raises(ValueError, match="contradicts"):
        make_baseline("mi:keep", task, nuisance="drop")
    with pytest.warns(UserWarning, match="does not apply to a-optimal"):
        make_baseline("a-optimal", task, nuisance="keep")
