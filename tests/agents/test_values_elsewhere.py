"""`value-lookahead` on a task other than that of its training."""

import numpy as np
import pytest

from cat_gym import CATEnv, ItemBank, Task
from cat_gym.agent_interface import as_batch
from cat_gym.agents import TrainingSettings, ValueLookahead, load_agent, train

TASK = Task(ItemBank([[2, 0], [0, 1], [1, 1], [1.5, 0.2]], [0, 1, -1, 0.5]), [0, 1], 0.5, passages=[([0, 1], 2)])


class Derived(ValueLookahead):
    pass


@pytest.fixture(scope="module", params=["value-lookahead", Derived])
def run(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("values")
    train(TASK, folder, TrainingSettings(algo=request.param, steps=32, envs=4, validation_examinees=2))
    return folder


def test_the_order_of_the_targets_changes_no_expected_cost(run):
    observation, costs = as_batch(CATEnv(task=TASK).reset(seed=0)[0])[0], []
    for targets in ([0, 1], [1, 0]):
        policy = load_agent(run, TASK.replace(targets=targets)).policy
        costs.append(policy.appraise(policy.describer.afterstates(observation))[1])
    np.testing.assert_allclose(*costs, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"), [({"targets": [0]}, "2 targets, not 1"), ({"passages": None}, "1 passages, not 0")]
)
def test_a_task_with_other_inputs_is_refused_by_name(run, change, cause):
    with pytest.raises(ValueError, match=cause):
        load_agent(run, TASK.replace(**change))
