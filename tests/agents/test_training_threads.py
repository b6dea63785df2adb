import pytest
import torch

from cat_gym import get_num_threads
from cat_gym.agents import LookaheadPPO
from cat_gym.agents.registry import find_recipe
from cat_gym.agents.training.threads import share_threads, training_threads
from cat_gym.numerics import threads


@pytest.fixture(autouse=True)
def four_unclaimed_cores(monkeypatch):
    for variable in ("CAT_GYM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(threads, "_chosen", None)
    monkeypatch.setattr(threads, "available_cores", lambda: 4)
    monkeypatch.setattr(threads.multiprocessing, "parent_process", lambda: None)
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(before)


class Planner(LookaheadPPO):
    pass


def counts():
    return get_num_threads(), torch.get_num_threads()


@pytest.mark.parametrize("algo", ["dqn", "maskable-ppo", "lookahead"])
def test_a_run_takes_one_thread_and_gives_the_callers_back(algo):
    with training_threads(find_recipe(algo)):
        assert counts() == (1, 1)
    assert counts() == (4, 4)


@pytest.mark.parametrize(("algo", "expected"), [("dqn-paper", (3, 3)), ("lookahead", (3, 1)), (Planner, (3, 1))])
def test_threads_that_were_asked_for_reach_the_run(algo, expected, monkeypatch):
    monkeypatch.setenv("CAT_GYM_THREADS", "3")
    with training_threads(find_recipe(algo)):
        assert counts() == expected
    monkeypatch.setenv("CAT_GYM_THREADS", "2")
    share_threads(3)
    with training_threads(find_recipe(algo)):
        assert counts() == expected
