import itertools
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from kinds import bank_of
from oracles import grid_posterior, log_chances, moments

import cat_gym
from cat_gym import ItemBank, ScoringAgent, Task, solve
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.planning import exact_cost, is_solvable
from cat_gym.stops import Budget, Classification, FixedLength, Precision, SmallGain

RNG = np.random.default_rng(4)
BANK = ItemBank(RNG.uniform(0.3, 2.2, (6, 2)) * [1, 0.5], RNG.uniform(-1.5, 1.5, 6), targets=[0], groups=list("aabbcc"))
COSTS, PASSAGES = [2, 1, 3, 1, 2, 2], [([0, 1, 2], 2.0), ([3, 4], 1.0)]
TASKS = {
    "precision": {"stop": Precision(0.42)},
    "short": {"stop": Precision(0.42), "max_items": 3},
    "least": {"stop": Precision(0.42), "min_items": 3},
    "length": {"stop": FixedLength(3), "targets": [0, 1]},
    "budget": {"stop": Budget(7), "costs": COSTS, "passages": PASSAGES},
    "gain": {"stop": SmallGain(0.05)},
    "classification": {"stop": Classification(0.2, 0.85), "costs": COSTS},
    "passages": {"stop": Precision(0.45), "costs": COSTS, "passages": PASSAGES},
    "population": {"stop": Precision(0.42), "population_mean": [0.7, 0]},
    "mixed": {"stop": Precision(0.3), "bank": bank_of("mixed", 1, 5, 1.6)},
}


def task_named(name):
    return Task(**{"bank": BANK, "max_items": 6, **TASKS[name]})


def by_recursion(task, settings):
    """The optimum from the definitions, on a plain grid."""
    bank, stop, targets = task.bank, settings["stop"], list(task.targets)
    points, prior = grid_posterior(bank, [], [], size=120 if bank.n_factors > 1 else 400)
    people = prior * np.exp(points @ np.array(settings.get("population_mean", [0] * bank.n_factors)))
    chances = [np.exp(log_chances(bank, item, points)).T for item in range(bank.n_items)]
    costs, passages = settings.get("costs", [1] * bank.n_items), settings.get("passages", [])
    text_of = {item: text for text, (items, _) in enumerate(passages) for item in items}

    def likelihood(answers):
        return np.prod([np.ones(len(points)), *(chances[item][score] for item, score in answers)], axis=0)

    @cache
    def variance(answers):
        weights = prior * likelihood(answers)
        return np.diag(moments(points, weights / weights.sum())[1])[targets]

    def expected(value, answers, item, density):
        weights = density * likelihood(answers)
        return sum(weights @ row * value(answers | {(item, k)}) for k, row in enumerate(chances[item])) / weights.sum()

    @cache
    def value(answers, is_open, spent):
        given, prices = {item for item, _ in answers}, {}
        for item in set(range(bank.n_items)) - given:
            text = text_of.get(item)
            if text in (None, is_open):
                prices[item] = costs[item]
            elif not given & set(passages[text][0]):
                prices[item] = costs[item] + passages[text][1]
        if isinstance(stop, Budget):
            prices = {item: price for item, price in prices.items() if spent + price <= stop.cost}
        met = False
        if isinstance(stop, Precision):
            met = variance(answers).max() <= stop.threshold
        elif isinstance(stop, SmallGain):
            left = [expected(lambda after: variance(after).mean(), answers, item, prior) for item in prices]
            met = all(variance(answers).mean() - after < stop.amount for after in left)
        elif isinstance(stop, Classification):
            weights = prior * likelihood(answers)
            met = abs(weights @ (points[:, 0] >= stop.cuts[0]) / weights.sum() - 0.5) >= stop.confidence - 0.5
        if met and len(given) >= settings.get("min_items", 1):
            return spent
        if not prices or len(given) == task.max_items:
            return variance(answers).mean() if isinstance(stop, Budget | FixedLength) else task.referee.most_cost
        return min(
            expected(lambda after, i=item, p=price: value(after, text_of.get(i), spent + p), answers, item, people)
            for item, price in prices.items()
        )

    return value(frozenset(), None, 0)


@pytest.mark.parametrize("name", TASKS)
def test_the_optimum_is_that_of_plain_recursion(name):
    task = task_named(name)
    optimal = solve(task)
    assert optimal.expected_cost == pytest.approx(by_recursion(task, TASKS[name]), rel=3e-3)
    first = optimal.scores({"responses": np.zeros((1, task.bank.n_items), np.int8)})
    assert -first.max() == pytest.approx(optimal.expected_cost, rel=3e-3)


@pytest.mark.parametrize("name", ["passages", "budget", "classification", "mixed"])
def test_exact_costs_are_those_of_simulation_and_no_rule_beats_the_optimum(name):
    task = task_named(name)
    optimal, sample = solve(task), draw_sample(task, 3_000, seed=1)
    for agent in (optimal, make_baseline("a-optimal", task), make_baseline("best-rule", task)):
        costs, exact = play(agent, task, sample).cost, exact_cost(agent, task)
        assert abs(costs.mean() - exact) < 3.5 * costs.std() / len(costs) ** 0.5
        assert exact >= optimal.expected_cost * (1 - 2e-3)


def test_content_limits_and_enemies_bind_the_optimum():
    free = task_named("precision")
    bound = free.replace(content_limits={"c": (2, None), "a": (0, 1)}, enemies=[[2, 3]])
    optimal = solve(bound)
    assert solve(free).expected_cost < optimal.expected_cost <= exact_cost(make_baseline("best-rule", bound), bound)
    assert -optimal.scores({"responses": np.zeros((1, 6), np.int8)}).max() == pytest.approx(optimal.expected_cost)


class InOrder(ScoringAgent):
    def scores(self, observation):
        return -np.indices(observation["action_mask"].shape)[1]


class Stuck:
    def predict(self, observation, deterministic=True):
        return np.zeros(len(observation["responses"]), int), None


def test_exact_costs_of_a_fixed_order_and_of_wasted_steps():
    task = Task(BANK, fixed_length=2)
    points, prior = grid_posterior(BANK, [], [], size=121)
    total = 0.0
    for scores in itertools.product((0, 1), repeat=2):
        weights = prior * np.exp(sum(log_chances(BANK, item, points)[:, scores[item]] for item in (0, 1)))
        total += weights.sum() * moments(points, weights / weights.sum())[1][0, 0]
    assert exact_cost(InOrder(), task) == pytest.approx(total, rel=2e-3)
    assert exact_cost(Stuck(), Task(BANK, threshold=0.1, max_items=4)) == pytest.approx(4)


def test_a_time_limit_counts():
    limited = gym.make("CATEnv-v0", bank=BANK, threshold=0.42, max_episode_steps=3)
    assert solve(limited).expected_cost == pytest.approx(solve(task_named("short")).expected_cost)


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (Task(cat_gym.generate_bank(15, 2)), "allows 14"),
        (Task(cat_gym.generate_bank(20_000, 2)), "allows 14"),
        (Task(cat_gym.generate_bank(8, 7)), "7 factors"),
        (Task(BANK, exposure_cap=0.5), "exposure cap"),
        (Task(BANK, posterior="sun"), "at random"),
        (Task(BANK, responses=np.ones((2, 6))), "real answers"),
        (gym.wrappers.TransformReward(cat_gym.CATEnv(BANK), abs), "TransformReward"),
    ],
)
def test_what_cannot_be_solved_is_refused(env, words):
    assert not is_solvable(env)
    with pytest.raises(ValueError, match=words):
        solve(env)


def test_random_agents_and_long_tests_have_no_exact_cost():
    task = task_named("precision")
    with pytest.raises(ValueError, match="at random"):
        exact_cost(make_baseline("random", task, seed=0), task)
    with pytest.raises(ValueError, match="too many"):
        exact_cost(InOrder(), Task("paper-sim"))
