import numpy as np
import pytest

from cat_gym import Task, generate_bank
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample


@pytest.mark.parametrize("settings", [{}, {"exposure_penalty": 1.0}])
def test_larger_batches_leave_the_tests_of_max_info_as_they_are(settings):
    task = Task(generate_bank(30, 1, "one-factor", link="logit"), threshold=0.3, **settings)
    rule, sample = make_baseline("max-info", task), draw_sample(task, 1_200)
    played = play(rule, task, sample)
    rule._ignores_batch = False
    expected = play(rule, task, sample)
    for name in ("items", "variance", "reward"):
        np.testing.assert_array_equal(getattr(played, name), getattr(expected, name))
