"""The mask is exact, and the shadow test the best: against brute force, and against HiGHS."""

import copy
import pickle

import numpy as np
import pytest
from random_blueprints import RandomBlueprint

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.episode.blueprints import assembly, highs, mask
from cat_gym.planning import exact_cost


def possible(seeds, *shape, **options):
    for seed in seeds:
        case = RandomBlueprint(seed, *shape, **options)
        if case.best([], []) is not None:
            yield case, case.task()


def walk(task, rng, options=None):
    """Each state of a random test: the items so far, and the observation."""
    env, test, is_over = cat_gym.CATEnv(task=task), [], False
    observation = env.reset(seed=int(rng.integers(2**31)), options=options)[0]
    while not is_over and observation["action_mask"].any():
        yield test, observation
        test.append(int(rng.choice(np.flatnonzero(observation["action_mask"]))))
        observation, _, is_over, _, _ = env.step(test[-1])
    yield test, observation


@pytest.mark.parametrize(("seeds", "nodes"), [(range(120), mask.MOST_NODES), (range(120, 140), 0)])
def test_the_mask_is_that_of_every_valid_sequence(seeds, nodes, monkeypatch):
    """With no nodes, HiGHS alone decides. A person who lacks some answers narrows the tests that are left."""
    monkeypatch.setattr(mask, "MOST_NODES", nodes)
    rng, refused, kinds = np.random.default_rng(0), 0, set()
    for seed in seeds:
        case = RandomBlueprint(seed, 10, 4, rules=3)
        if not case.every_test():
            with pytest.raises(ValueError, match="no test can meet"):
                case.task()
            refused += 1
            continue
        task, kinds = case.task(), kinds | {row[:2] for row in case.rows}
        for lacking in ([], [], rng.choice(10, 2)):
            tests = [test for test in case.every_test() if not set(test) & set(lacking)]
            answers = np.where(np.isin(np.arange(10), lacking), np.nan, 1)
            for given, observation in walk(task, rng, {"responses": answers}):
                following = {test[len(given) :][:1] for test in tests if list(test[: len(given)]) == given} - {()}
                assert {(item,) for item in np.flatnonzero(observation["action_mask"])} == following, (seed, given)
            assert not tests or tuple(given) in tests
    assert 0 < refused < 0.7 * len(seeds) and len(kinds) >= (13 if nodes else 6)


@pytest.mark.parametrize("in_passages", [False, True])
def test_the_mask_agrees_with_highs_on_larger_blueprints(in_passages):
    rng, verdicts = np.random.default_rng(1), []
    for case, task in possible(range(16), 60, 12, in_passages=in_passages, rules=7):
        if case.orders:
            continue
        for given, observation in walk(task, rng):
            allowed = observation["action_mask"] > 0
            sides = [np.setdiff1d(np.flatnonzero(side), given) for side in (allowed, ~allowed)]
            for item in [item for side in sides for item in rng.permutation(side)[:2]] if len(given) % 2 else ():
                left = set(case.passage[given]) - {-1} - ({case.passage[item]} & {case.passage[given[-1]]})
                closed = np.flatnonzero(np.isin(case.passage, list(left)))
                verdicts.append(item not in closed and case.best([*given, item], closed) is not None)
                assert allowed[item] == verdicts[-1]
        assert case.meets_totals(given) and case.is_in_order(given)
    assert 30 < sum(verdicts) < len(verdicts) - 20


@pytest.mark.parametrize("nodes", [assembly.MOST_NODES, 0])
def test_the_shadow_test_has_the_greatest_total(nodes, monkeypatch):
    monkeypatch.setattr(assembly, "MOST_NODES", nodes)
    rng, compared = np.random.default_rng(2), 0
    for case, task in possible(range(20, 20 + (24 if nodes else 8)), 45, 9, rules=5):
        for given, observation in walk(task, rng) if not case.orders else ():
            if len(given) in (0, 4):
                state = make_baseline("shadow-test", task).open_state(
                    {key: it[None] for key, it in observation.items()}
                )
                values, closed = rng.normal(1, 1, 45), np.flatnonzero(~state.available[0])
                found = np.flatnonzero(task.blueprint.best_tests(values[None], state))
                assert case.meets_totals(found) and set(given) <= set(found)
                assert values[found].sum() == pytest.approx(case.best(given, closed, values), abs=0.01)
                compared += 1
    assert compared >= 4


@pytest.mark.parametrize("name", ["random", "min-variance", "shadow-test", "best-rule"])
def test_every_agent_ends_with_a_valid_test(name):
    for case, task in possible(range(40, 52), 30, 6):
        env, agent = cat_gym.CATVectorEnv(4, task=task), make_baseline(name, task, seed=0)
        observation, steps = env.reset(seed=0)[0], []
        for _ in range(6):
            steps.append(agent.predict(observation)[0])
            observation, _, terminated, _, info = env.step(steps[-1])
        assert terminated.all() and info["is_valid"].all()
        assert all(case.meets_totals(test) and case.is_in_order(test) for test in np.transpose(steps).tolist())


def test_the_shadow_test_gives_its_plan_in_an_order_that_keeps_it():
    for case, task in possible(range(60, 100), 15, 5, rules=2):
        rule, env, values = make_baseline("shadow-test", task), cat_gym.CATEnv(task=task), np.cos(np.arange(15.0)) + 2
        rule.values = lambda observation, values=values: values[None]
        observation, test = env.reset(seed=0)[0], []
        while len(test) < 5:
            test.append(int(rule.predict(observation)[0]))
            observation = env.step(test[-1])[0]
        assert values[test].sum() == pytest.approx(case.best([], [], values), abs=0.01)


def test_beside_a_goal_the_length_is_the_most():
    case = RandomBlueprint(0, 12, 6, in_passages=False, rules=0)
    case.rows[1:], case.orders = [("Number", "Item", "A == 1", 2, 3), ("Average", "Item", "TIME", 1.2, 1.9)], {}
    task = case.task(threshold=0.45)
    assert (task.fixed_length, task.max_items) == (None, 6)
    agents = {name: make_baseline(name, task, seed=0) for name in ("random", "shadow-test", "best-rule")}
    found, lengths = cat_gym.compare(agents, task, examinees=60, equal_error=False), set()
    for result in found._results.values():
        for row in result.played.items.tolist():
            test = case.items.iloc[[item for item in row if item >= 0]]
            assert 2 <= (test.A == 1).sum() <= 3 and 1.2 - 1e-9 <= test.TIME.mean() <= 1.9 + 1e-9
            lengths.add(len(test))
    assert min(lengths) < 4 and max(lengths) == 6
    assert max(found.costs["shadow-test"].mean(), found.costs["best-rule"].mean()) < found.costs["random"].mean()


def test_passages_of_the_task_stay_together_under_a_blueprint_without_them():
    case = RandomBlueprint(0, 6, 3, in_passages=False, rules=0)
    case.rows[1:] = [("Include", "Item", 'ID %in% c("item1", "item2")', None, None)]
    env = cat_gym.CATEnv(task=case.task(passages=[([0, 1, 2], 1.0)]))
    env.reset(seed=0)
    assert np.flatnonzero(env.step(0)[0]["action_mask"]).tolist() == [1, 2]


def test_the_solver_and_copies_keep_to_a_blueprint():
    _, task = next(possible(range(9), 9, 4, in_passages=True, rules=2))
    best = cat_gym.solve(task)
    assert best.expected_cost <= exact_cost(make_baseline("shadow-test", task), task) + 1e-6
    assert best.expected_cost > cat_gym.solve(task.replace(constraints=[], fixed_length=4)).expected_cost
    env = cat_gym.CATEnv(task=task)
    item = env.reset(seed=0)[0]["action_mask"].argmax()
    masks = [each.step(item)[0]["action_mask"] for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env)]
    assert (masks[0] == masks[1]).all() and (masks[0] == masks[2]).all()


def test_a_solve_past_its_limit_is_an_error(monkeypatch):
    task = cat_gym.registered_task("ReadingBlueprint")
    env = cat_gym.CATEnv(task=task)
    monkeypatch.setattr(mask, "MOST_NODES", 0)
    monkeypatch.setattr(highs, "MOST_SECONDS", 0.0)
    with pytest.raises(TimeoutError, match="not settled within the limit"):
        env.reset(options={"responses": np.where(np.arange(task.bank.n_items) % 50 == 3, np.nan, 1)})


@pytest.mark.parametrize("seed", [45, 838, 928, 1188, 1322])
def test_an_impossible_blueprint_that_misleads_the_presolve_is_refused_by_its_rows(seed):
    """Each misleads the HiGHS of some release of SciPy."""
    case = RandomBlueprint(seed, 10, 4, rules=3)
    assert not case.every_test()
    with pytest.raises(ValueError, match="no test can meet"):
        case.task()
