"""A user's constraints, goals and people, wherever a task goes."""

import dataclasses
import functools
import io
import itertools
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from own_parts import Banned, Early, EvenWhenAhead, SmallTrace, coins
from playing import run_test

import cat_gym
from cat_gym import CATEnv, Constraint, LiveTest, Task
from cat_gym.agents import CATVecEnv
from cat_gym.baselines import BASELINES, make_baseline
from cat_gym.planning import exact_cost, outcomes
from cat_gym.stops import Classification, FixedLength, Goal, Precision, Stop
from cat_gym.wrappers import SteadyInfo

TINY = cat_gym.generate_bank(5, 1, "one-factor", seed=3)


@pytest.fixture
def task(small_bank):
    return Task(small_bank, max_items=12, constraints=[Banned(), EvenWhenAhead()], stop=SmallTrace())


def compared(task, *names, **options):
    agents = {name: make_baseline(name, task, seed=0) for name in names or ["mi"]}
    return cat_gym.compare(agents, task, **{"examinees": 40, "curve_examinees": 0, **options})


def test_masks_and_ends_follow_the_parts_in_every_env(task):
    env, vector, sb3 = CATEnv(task=task), gym.make_vec("CATEnv-v0", 2, task=task), CATVecEnv(2, task=task)
    rng, waited = np.random.default_rng(0), False
    for seed in range(25):
        observation, done = env.reset(seed=seed)[0], False
        vector.reset(seed=seed), sb3.seed(seed), sb3.reset()
        while not done:
            wanted = (observation["responses"] == 0) & (np.arange(24) > 1)
            wanted &= (np.arange(24) % 2 == 0) | (observation["posterior_mean"][0] <= 0.2)
            for mask in (env.action_masks(), vector.action_masks()[0], sb3.action_masks()[0]):
                np.testing.assert_array_equal(mask, wanted)
            item = rng.choice(np.flatnonzero(wanted))
            observation, reward, terminated, truncated, info = env.step(item)
            assert reward == vector.step([item] * 2)[1][0] == sb3.step(np.array([item] * 2))[1][0]
            is_met, has_right = np.trace(observation["posterior_cov"]) <= 0.9, (observation["responses"] > 0).any()
            assert info.get("is_success", False) == (is_met and has_right)
            done, waited = terminated or truncated, waited or (is_met and not has_right)
        assert info["reason"] == "small_trace" or not info["is_success"]
    assert waited


def test_every_rule_is_bound_and_the_table_names_the_parts(task, tmp_path):
    comparison = compared(task, *BASELINES, examinees=8, curve_examinees=2, out=tmp_path)
    for agent in comparison.summary["agents"].values():
        assert agent["exposure"][:2] == [0, 0] and agent["wasted_steps"] == 0
    assert "the constraint Banned; the constraint EvenWhenAhead; the stop SmallTrace" in comparison.table()
    assert list(cat_gym.load_results(tmp_path)["task"]["parts"]) == list(task.own_parts)


def test_a_subclass_of_our_stop_is_no_standard_and_stays_itself():
    standard = cat_gym.registered_task("PcatCog")
    early = standard.replace(stop=Early())
    assert early.id is None and early.stops[0].threshold == standard.threshold
    assert "the stop Early" in compared(early).summary["protocol"]["departures"]
    assert compared(early).costs["mi"].tolist() == compared(standard.replace(threshold=0.6)).costs["mi"].tolist()
    assert early.replace(threshold=0.2).stops == (Early(0.2),)

    class Cut(Classification): ...

    class Length(FixedLength): ...

    changed = standard.replace(stop=[Cut(0), Length(9)]).replace(fixed_length=4)
    assert list(changed.own_parts) == ["the stop Cut", "the stop Length"] and changed.max_items == 4


def test_our_own_parts_use_the_same_door(small_bank):
    task = Task(
        small_bank, enemies=[[0, 1]], passages=[([2, 3], 1)], exposure_cap=0.5, stop=["small-gain=0.01", "precision"]
    )
    assert [isinstance(each, Constraint) for each in task.referee.constraints] == [True] * 3
    assert all(isinstance(stop, Goal) for stop in task.stops) and not task.own_parts
    assert isinstance(FixedLength(3), Stop) and not isinstance(FixedLength(3), Goal)


def test_a_part_may_look_at_the_task_count_uses_and_add_to_the_observation(small_bank):
    class OnceEach(Constraint):
        needs = ("uses",)

        def for_task(self, task):
            bound = OnceEach()
            bound.items = task.bank.n_items
            return bound

        def allowed(self, state):
            return state.uses == 0

        def spaces(self, task):
            return {"used": gym.spaces.MultiBinary(self.items)}

        def observe(self, task, state):
            return {"used": state.uses > 0}

    env = CATEnv(small_bank, constraints=OnceEach(), fixed_length=3)
    agent = make_baseline("best-rule", env)
    tests = [run_test(env, agent, seed=None if test else 0) for test in range(4)]
    assert tests[-1][-1][0] in env.observation_space and tests[-1][-1][0]["used"].sum() == 12
    for refuses in (functools.partial(LiveTest, agent), functools.partial(exact_cost, agent)):
        with pytest.raises(ValueError, match="needs 'uses'"):
            refuses(env)


def test_tests_of_fixed_length_that_end_incomplete_are_named(small_bank):
    table = compared(Task(small_bank, fixed_length=1, constraints=EvenWhenAhead())).table()
    assert "of its tests incomplete" in table


def test_a_mask_that_comes_and_goes_is_planned_on_from_an_observation(task):
    env = CATEnv(task=task)
    env.reset(options={"responses": np.ones(24)})
    item = 2 + task.bank.loadings[2:, 0].argmax()
    observation = env.step(item)[0]
    assert not observation["action_mask"][1::2].any()
    items = np.flatnonzero(observation["action_mask"])
    seen, own = outcomes(task, items, observation), outcomes(env, items)
    assert own.observations["action_mask"][..., 3].any()
    np.testing.assert_array_equal(seen.observations["action_mask"], own.observations["action_mask"])


def best_by_recursion(chance_of, ends, allowed, answers=()):
    """The least expected length times the chance of `answers`, a tuple of (item, score)."""
    if (length := ends(answers)) is not None:
        return chance_of(answers) * length
    after = functools.partial(best_by_recursion, chance_of, ends, allowed)
    return min(sum(after(tuple(sorted([*answers, (item, score)]))) for score in (0, 1)) for item in allowed(answers))


@pytest.mark.filterwarnings("ignore:costs are summed")
@pytest.mark.parametrize("people", [None, coins])
def test_the_solver_agrees_with_a_recursion_over_a_grid(people):
    grid = np.linspace(-7, 7, 1401)
    right = TINY.chances(grid[:, None])[..., 1]

    @functools.cache
    def posterior(answers):
        weights = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
        for item, score in answers:
            weights = weights * (right[:, item] if score else 1 - right[:, item])
        mean = weights @ grid / weights.sum()
        return weights.sum(), mean, weights @ (grid - mean) ** 2 / weights.sum()

    def allowed(answers):
        return [j for j in range(5) if j not in dict(answers) and (j % 2 == 0 or posterior(answers)[1] <= 0.2)]

    def ends(answers):
        if posterior(answers)[2] <= 0.45 and any(score for _, score in answers):
            return len(answers)
        return None if allowed(answers) else 8

    task = Task(TINY, max_items=8, constraints=EvenWhenAhead(), stop=SmallTrace(0.45), people=people)
    best = best_by_recursion(lambda known: 0.5 ** len(known) if people else posterior(known)[0], ends, allowed)
    assert cat_gym.solve(task).expected_cost == pytest.approx(best, rel=3e-3 if people else 1e-4)
    assert abs(cat_gym.solve(task.replace(constraints=None)).expected_cost - best) > 0.1


def test_people_who_do_not_follow_the_model_show_in_error_and_coverage():
    task = Task("pcat-cog", max_items=50, people=coins)
    comparison = compared(task, examinees=300)
    agent, protocol = comparison.summary["agents"]["mi"], comparison.summary["protocol"]
    assert agent["coverage"]["high"] < 0.8 and agent["mse"]["mean"] > 1 > 2 * agent["variance"]["mean"]
    assert "the people of coins" in protocol["departures"] and protocol["error_measure"] == "mse"
    assert "read MSE and coverage" in comparison.table()
    env = CATEnv(task=task)
    first, second = (run_test(env, make_baseline("mi", env), seed=5)[-1] for _ in range(2))
    np.testing.assert_equal(first, second)
    assert first[4]["theta"].shape == (6,)


def test_true_traits_may_come_with_real_answers(small_bank):
    rng = np.random.default_rng(0)
    traits = rng.standard_normal((60, 2))
    scores = 1.0 * (rng.random((60, 24)) < small_bank.chances(traits)[..., 1])
    scores[3] = np.nan
    with pytest.warns(UserWarning, match="no answers"):
        task = Task(small_bank, responses=scores, fixed_length=24)
        summary = compared(task, examinees=None, traits=traits, equal_error=False).summary
    errors = np.delete(cat_gym.score(small_bank, np.nan_to_num(scores)).mean - traits, 3, axis=0)
    assert summary["agents"]["mi"]["mse"]["mean"] == pytest.approx((errors**2).mean(), rel=1e-2)
    assert (summary["reference"], summary["protocol"]["simulated"]) == ("true trait", False)
    assert summary["agents"]["mi"]["coverage"]["mean"] > 0.85
    with pytest.raises(ValueError, match="a row for each of responses"):
        compared(task, traits=traits[:10])


def test_a_live_test_keeps_its_parts_or_refuses_by_name(task, tmp_path):
    agent, path = make_baseline("mi", task), tmp_path / "test.json"
    test = LiveTest(agent, task.replace(people=coins), path)
    while not test.finished:
        assert test.next_item() > 1
        test.record(len(test.log) % 2)
        test = LiveTest.resume(agent, task.replace(stop=SmallTrace(bound=0.9)), path)
    assert test.reason == "small_trace"
    for changes, words in [
        ({"constraints": [Banned()]}, "it had the constraint EvenWhenAhead"),
        ({"constraints": [Banned([0, 2]), EvenWhenAhead()]}, "the constraint Banned had other arguments"),
        ({"stop": "precision"}, "it had the stop SmallTrace"),
    ]:
        with pytest.raises(ValueError, match=words):
            LiveTest.resume(agent, task.replace(**changes), path)


def test_the_command_takes_parts_by_name(cli, monkeypatch):
    parts = "--constraint own_parts:Banned --stop own_parts:Early"
    printed = cli(f"compare --bank pcat-cog --agents mi --examinees 5 {parts} --people own_parts:coins")
    assert "the constraint Banned; the stop Early; the people of coins" in printed
    monkeypatch.setattr("sys.stdin", io.StringIO("1\n"))
    cli(f"administer --bank pcat-cog --out test.json {parts}")
    assert "the constraint Banned, which must be given again" in cli("administer --out test.json --resume", 1)
    assert "Resuming after 1" in cli(f"administer --out test.json --resume {parts}")


def test_a_task_with_parts_is_pickled_and_described_but_not_rebuilt_without_them(task):
    described = json.loads(json.dumps(task.describe(complete=True)))
    assert pickle.loads(pickle.dumps(task)).replace().describe(complete=True) == described
    with pytest.raises(ValueError, match=r"the constraint Banned, .* must be given again"):
        Task.arguments_from(described)
    env = SteadyInfo(gym.make("CATEnv-v0", task=task))
    assert run_test(env, make_baseline("mi", env), seed=0)[-1][4]["reason_code"] == 7
    assert dataclasses.replace(env.unwrapped.spec, max_episode_steps=3).make().spec.max_episode_steps == 3


def constraint(allowed):
    return type("Mine", (Constraint,), {"allowed": lambda self, state: allowed(state)})()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stop": lambda state, allowed: True}, r"subclass cat_gym.stops.Goal and define met\(self, state, allowed\)"),
        ({"stop": type("Mine", (Stop,), {})()}, "subclass cat_gym.stops.Goal"),
        ({"stop": SmallTrace}, r"an instance, as in SmallTrace\(\)"),
        ({"stop": [Precision(0.2), Early(0.1)]}, "twice"),
        ({"stop": type("Mine", (Goal,), {"met": lambda *_: True})()}, r"Mine.met must return booleans of shape \(1,\)"),
        ({"constraints": [lambda state: True]}, "subclass cat_gym.Constraint"),
        ({"constraints": SmallTrace()}, "subclass cat_gym.Constraint"),
        ({"constraints": constraint(lambda state: state.given[0])}, r"Mine.allowed must .* shape \(1, 5\)"),
        ({"constraints": constraint(lambda state: 1.0 - state.given)}, "not float64"),
        ({"constraints": constraint(lambda state: state.given)}, "no first item is allowed by Mine"),
        ({"people": np.zeros(3)}, r"a function \(rng, bank, n\)"),
        ({"people": coins, "population_mean": [1]}, "cannot apply"),
        ({"people": lambda rng, bank, n: coins(rng, bank, n)[1]}, "must return a pair"),
        ({"people": lambda rng, bank, n: coins(rng, bank, n + 1)}, "traits from <lambda> must have shape"),
        ({"people": lambda rng, bank, n: (np.zeros((n, 1)), -np.ones((n, 5)))}, "scores from <lambda> must hold 1, 0"),
        ({"people": lambda rng, bank, n: (np.zeros((n, 1)), np.full((n, 5), np.nan))}, "at least one for each"),
    ],
)
def test_a_faulty_part_gets_an_error_that_shows_the_way(settings, words):
    with pytest.raises(ValueError, match=words):
        CATEnv(TINY, **settings).reset()


def test_a_task_cannot_be_changed_in_place(small_bank):
    limits = {"words": (1, 3)}
    task = Task(small_bank, content_limits=limits, costs=np.arange(1, 25))
    before = task.describe(complete=True)
    envs = [CATEnv(task=task), gym.make_vec("CATEnv-v0", 2, task=task), CATVecEnv(2, task=task)]
    names = [(task, name) for name in ("threshold", "stop", "id", "model", "people", "referee")]
    names += [
        (task.referee, "max_items"),
        (task.population, "mean"),
        (task.bank, "loadings"),
        *itertools.product(envs, ["task"]),
    ]
    for owner, name in names:
        with pytest.raises(AttributeError, match=r"task\.replace"):
            setattr(owner, name, 0.5)
    for array in (task.costs, task.passages.of_item, task.population.root):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 5
    limits["words"] = task.content.limits["words"] = (0, 9)
    assert task.describe(complete=True) == task.replace().describe(complete=True) == before


class NoHardStart(Constraint):
    def for_task(self, task):
        self.is_hard = task.bank.intercepts < np.median(task.bank.intercepts)
        return self

    def allowed(self, state):
        return ~self.is_hard | (state.items_given > 0)[:, None]


@pytest.mark.filterwarnings("error")
def test_what_a_part_learns_of_one_bank_reaches_no_other():
    part = NoHardStart()
    family = cat_gym.registered_task("RandomItems10").replace(constraints=part)
    observation = gym.make_vec("CATEnv-v0", 6, task=family).reset(seed=0)[0]
    intercepts = observation["intercepts"].reshape(6, 10)
    np.testing.assert_array_equal(observation["action_mask"], intercepts >= np.median(intercepts, 1, keepdims=True))
    assert not hasattr(part, "is_hard")


@pytest.mark.parametrize(
    ("start", "change"),
    [
        (lambda: 0, lambda part: setattr(part, "memory", part.memory + 1)),
        (lambda: np.zeros(2), lambda part: np.add(part.memory, 1, out=part.memory)),
        (list, lambda part: part.memory.append(0)),
        (lambda: None, lambda part: setattr(part, "memory", np.arange(1 + np.size(part.memory)))),
    ],
)
def test_a_part_that_remembers_gets_a_warning(start, change):
    class Forgetless(Constraint):
        def allowed(self, state):
            change(self)
            return state.available

    part = Forgetless()
    part.memory = start()
    with pytest.warns(UserWarning, match="Forgetless.allowed changed self.memory"):
        CATEnv(TINY, constraints=part).reset(seed=0)


@pytest.mark.filterwarnings("error")
def test_a_part_may_fill_a_cache():
    class Lazy(Constraint):
        @functools.cached_property
        def is_even(self):
            return np.arange(5) % 2 == 0

        def allowed(self, state):
            return state.available & self.is_even

    assert CATEnv(TINY, constraints=Lazy()).reset(seed=0)[0]["action_mask"].tolist() == [1, 0, 1, 0, 1]
