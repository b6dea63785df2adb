"""Stops, costs and passages, against a plain reading of their rules."""

import json
import pickle

import gymnasium as gym
import numpy as np
import oracles
import pytest
from gymnasium.utils.env_checker import check_env
from kinds import bank_of
from playing import make, run_test

from cat_gym import CATEnv, Task
from cat_gym.baselines import make_baseline
from cat_gym.episode.batch import EpisodeBatch
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.stops import Budget, Classification, FixedLength, Passage, Precision, SmallGain, State

BANK = bank_of("mixed", 2, 18, threshold=0.3)
SECONDS = np.random.default_rng(0).integers(10, 60, 18).astype(float)
PASSAGES = [Passage([0, 5, 9], 40), Passage([1, 2, 3, 4], 70), Passage([16, 17], 0)]
PRICED = {"costs": SECONDS, "passages": PASSAGES}
CUTS = Classification([-0.5, 0.0], 0.9)
TASKS = {
    "timed": {"costs": SECONDS, "max_items": 8},
    "passages": {"passages": PASSAGES},
    "budget": {"stop": Budget(300), **PRICED},
    "items budget": {"stop": Budget(5)},
    "length": {"stop": FixedLength(6), **PRICED},
    "small gain": {"stop": SmallGain(0.02), "min_items": 2},
    "classification": {"stop": CUTS, "max_items": 10},
    "everything": {"stop": [SmallGain(0.02), CUTS, Precision(0.25), Budget(330), FixedLength(7)], **PRICED},
}


def expected(task, observation, items, steps, spent):
    """The mask and the goals met, one item at a time."""
    passage_of = {item: passage for passage in PASSAGES for item in passage.items} if task.passages else {}
    now = passage_of.get(items[-1]) if items else None
    left = [passage_of[item] for item in items if passage_of.get(item, now) != now]
    prices = [1.0 if task.costs is None else SECONDS[item] for item in range(18)]
    prices = [cost + (passage_of[j].cost if passage_of.get(j, now) != now else 0) for j, cost in enumerate(prices)]
    allowed = [item for item in range(18) if item not in items and passage_of.get(item) not in left]
    variance, reasons, mask = np.diag(observation["posterior_cov"]), [], allowed
    for stop in task.stops:
        if isinstance(stop, Budget):
            mask = [item for item in allowed if spent + prices[item] <= stop.cost]
        elif isinstance(stop, Precision):
            reasons += ["precision"] * bool(variance.max() <= stop.threshold)
        elif isinstance(stop, SmallGain):
            reasons += ["small_gain"] * all(np.mean(observation["gain"][j] * variance) < stop.amount for j in allowed)
        elif isinstance(stop, Classification):
            reasons += ["classification"] * bool(abs(observation["pass_chance"][0] - 0.5) >= stop.confidence - 0.5)
    reasons *= len(items) >= max(task.min_items, 1)
    if steps == task.max_items and any(isinstance(stop, FixedLength) for stop in task.stops):
        reasons.append("fixed_length")
    reasons += ["budget" if allowed else "no_items"] * (not mask) + ["max_items"] * (steps == task.max_items)
    return mask, prices, reasons


@pytest.mark.parametrize("name", TASKS)
def test_random_tests_follow_the_rules_and_their_rewards_add_up_to_the_cost(name):
    env, rng = CATEnv(BANK, targets=[0, 1], **TASKS[name]), np.random.default_rng(1)
    task, seen = env.task, set()
    most = task.referee.most_cost
    for seed in range(25):
        observation, items, steps, spent, total = env.reset(seed=seed)[0], [], 0, 0.0, 0.0
        mask, prices, reasons = expected(task, observation, items, steps, spent)
        while not reasons:
            assert observation in env.observation_space
            assert np.flatnonzero(observation["action_mask"]).tolist() == mask
            if "cost_share" in observation:
                np.testing.assert_allclose(observation["cost_share"][mask] * most, np.array(prices)[mask], rtol=1e-5)
                assert observation["spent_share"][0] * most == pytest.approx(spent, rel=1e-5)
            item = items[0] if items and seed % 5 == 0 and steps % 3 == 1 else int(rng.choice(mask))
            spent = min(spent + (prices[item] if item in mask else task.referee.prices.items.mean()), most)
            items += [item] * (item in mask)
            observation, reward, terminated, truncated, info = env.step(item)
            steps, total = steps + 1, total + reward
            mask, prices, reasons = expected(task, observation, items, steps, spent)
            assert (terminated or truncated) == bool(reasons)
            if steps == len(items):  # an agent can tell, too
                state = task.state_of({key: value[None] for key, value in observation.items()})
                assert task.referee.is_over(state)[0] == bool(reasons)
        assert (info["reason"], truncated) == (reasons[0], reasons[0] == "max_items")
        if name in ("budget", "items budget", "length"):
            assert info["cost"] == pytest.approx(np.diag(observation["posterior_cov"]).mean(), rel=1e-5)
        else:
            reached = reasons[0] in ("precision", "small_gain", "classification")
            assert (info["is_success"], info["cost"]) == (reached, pytest.approx(spent if reached else most))
        assert total == pytest.approx(-info["cost"])
        seen.add(info["reason"])
    assert name != "everything" or len(seen) >= 3


def test_the_default_task_costs_its_length_and_an_unfinished_test_the_most():
    for settings, cost in (({}, None), ({"threshold": 1e-3}, 60), ({"threshold": 1e-3, "max_items": 4}, 4)):
        env = make(bank=BANK, **settings)
        steps = run_test(env, make_baseline("mi", env), seed=0)
        assert steps[-1][4]["cost"] == (cost or len(steps))
    assert Task(BANK, max_items=3, **PRICED).referee.most_cost == np.sort(SECONDS)[-3:].sum() + 110
    assert Task(BANK, costs=np.full(18, 2.0)).referee.most_cost == 120
    assert Task(BANK, stop=[Precision(), Budget(99)], **PRICED).referee.most_cost == 99


def test_short_forms_are_the_same_task():
    assert Task(BANK, stop=Precision(0.2)).describe() == Task(BANK, threshold=0.2).describe()
    assert Task(BANK, stop=FixedLength(5)).describe() == Task(BANK, fixed_length=5, reward="cost").describe()
    assert not {"stop", "costs", "passages"} & set(Task(BANK).describe())
    both = Task(BANK, stop=Budget(9), threshold=0.2, fixed_length=4)
    assert both.stops == (Budget(9), Precision(0.2), FixedLength(4))
    assert both.replace(stop="small-gain=0.01").stops == (SmallGain(0.01),)
    assert Task(BANK, stop=both.stops).replace(threshold=0.1, fixed_length=None).stops == (Budget(9), Precision(0.1))
    assert "stop" in both.difference_from(Task(BANK, threshold=0.2, max_items=4).describe())
    assert "costs" in Task(BANK, costs=SECONDS, reward="paper").difference_from(Task(BANK).describe())


@pytest.mark.parametrize("name", TASKS)
def test_a_task_comes_back_from_its_description_and_vector_envs_equal_single_ones(name):
    task = Task(BANK, [1, 0], **TASKS[name])
    stored = json.loads(json.dumps(task.describe(complete=True)))
    again = Task(BANK, **Task.arguments_from(stored))
    assert (again.describe(complete=True), again.stops) == (stored, task.stops)
    assert pickle.loads(pickle.dumps(task)).replace().describe(complete=True) == stored
    envs, agent = gym.make_vec("CATEnv-v0", 3, task=again), make_baseline("min-variance", task)
    observation = envs.reset(seed=4)[0]
    for step in run_test(make(task=task), agent, seed=5):
        observation, rewards, _, _, infos = envs.step(agent.predict(observation)[0])
        assert list(observation) == list(envs.single_observation_space)
        assert all(np.array_equal(observation[key][1], value) for key, value in step[0].items())
        assert rewards[1] == step[1]
    assert infos["cost"][1] == step[4]["cost"]


def test_gymnasium_accepts_the_extra_keys():
    check_env(make(bank=BANK, targets=[0, 1], **TASKS["everything"]).unwrapped)


@pytest.mark.parametrize(("kind", "factors"), [("logistic", 1), ("guessing", 2), ("probit-graded", 1), ("mixed", 2)])
def test_the_chance_of_passing_matches_quadrature(kind, factors):
    bank, cuts = bank_of(kind, factors), np.array([0.3, -0.42][:factors])  # between the points of the grid
    task = Task(bank, range(factors), stop=Classification(cuts))
    responses = draw_sample(task, 6).answers * (np.arange(24) < np.arange(1, 19, 3)[:, None])
    for row, chance in zip(responses, task.pass_chance(responses), strict=True):
        items = np.flatnonzero(row)
        points, weights = oracles.grid_posterior(bank, items, row[items].clip(0))
        assert chance == pytest.approx(weights @ (points >= cuts).all(axis=1), abs=0.006)


@pytest.mark.parametrize(("kind", "cuts"), [("guessing", [0.4]), ("mixed", [-0.3, -0.3])])
def test_decisions_are_right_as_often_as_their_confidence_says(kind, cuts):
    task = Task(bank_of(kind, len(cuts)), range(len(cuts)), stop=Classification(cuts, 0.9))
    sample = draw_sample(task, 1500)
    played = play(make_baseline("a-optimal", task), task, sample)
    right = ((played.pass_chance >= 0.5) == (sample.traits >= cuts).all(axis=1))[played.success]
    claimed = np.maximum(played.pass_chance, 1 - played.pass_chance)[played.success]
    assert claimed.min() >= 0.9 and 0.6 < played.success.mean() < 1
    assert right.mean() == pytest.approx(claimed.mean(), abs=3 * np.sqrt(claimed @ (1 - claimed)) / len(right))


def test_the_last_info_has_the_decision():
    env = make(bank=BANK, targets=[1, 0], stop=Classification({0: -1.0, 1: 0.5}))
    for theta, passed in (([0, 2], True), ([2, -1], False)):
        info = run_test(env, make_baseline("mi", env), seed=0, options={"theta": theta})[-1][4]
        assert (info["passed"], info["is_correct"]) == (passed, True)


def test_a_small_gain_needs_no_item_features_of_the_agent_and_waits_for_content(small_bank):
    task = Task(small_bank, stop=SmallGain(0.15), content_limits={"words": (4, None)})
    agent, sample = make_baseline("mi", task), draw_sample(task, 20)
    assert not agent.reads_item_features
    played = play(agent, task, sample)
    assert set(played.reason) == {"small_gain"} and (played.responses[:, 16:] != 0).sum(axis=1).min() == 4
    assert played.cost.tolist() == played.steps.tolist() and played.steps.max() < 9


def test_slots_can_be_set_and_copied_and_a_solver_needs_no_batch():
    task = Task(BANK, [0, 1], **TASKS["everything"])
    answers, items = draw_sample(task, 3).answers, np.array([[5, 0, 2], [7, 16, -1], [-1, -1, -1]])
    stepped, placed = (EpisodeBatch(task, 3) for _ in range(2))
    rows = stepped.all_rows
    stepped.begin(rows, answers)
    for column in items.T:
        stepped.step(rows[column >= 0], column[column >= 0])
    placed.set_tests(rows, items, answers)
    for batch in (placed, stepped.taken(rows)):
        np.testing.assert_equal(batch.observe(rows), stepped.observe(rows))
    given, count = stepped.state.responses != 0, stepped.state.steps
    spent, gain = task.referee.prices.of_tests(given), stepped.belief.gain
    state = State(stepped.state.variance, ~given, count, count, given, spent, np.array([1, 2, -1]), gain)
    verdict = task.referee.judge(state._replace(pass_chance=stepped.state.pass_chance))
    np.testing.assert_equal(verdict.mask, stepped.verdict.mask)
    with pytest.raises(ValueError, match="different items"):
        placed.set_tests(rows, np.array([[1, 1]] * 3), answers)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stop": []}, "empty"),
        ({"stop": 5}, "cat_gym.stops"),
        ({"stop": "budget"}, "budget=COST"),
        ({"stop": "budget=nan"}, "finite"),
        ({"stop": ["budget=5", "budget=6"]}, "twice"),
        ({"stop": Precision(0.2), "threshold": 0.1}, "contradicts"),
        ({"stop": Budget(5), "costs": SECONDS}, "no item fits"),
        ({"stop": Budget(5), "min_items": 6}, "min_items"),
        ({"stop": Budget(5), "content_limits": {"a": (1, None)}}, "content minimums"),
        ({"stop": SmallGain(1)}, "below the prior"),
        ({"stop": "classification=0:0.5"}, "above 0.5"),
        ({"stop": Classification([0, 0, 0])}, "3 cuts"),
        ({"stop": Classification({0: 1})}, "targets"),
        ({"stop": Classification(3)}, "nothing to test"),
        ({"costs": [1, 2]}, "shape"),
        ({"costs": np.arange(18)}, "above 0"),
        ({"costs": {0: 1}}, "lacks"),
        ({"passages": [([0, 1], 1), ([1, 2], 1)]}, "two passages"),
        ({"passages": [([0], -1)]}, "at least 0"),
        ({"passages": [3]}, "at least one item"),
        ({"passages": [{"items": [0], "price": 1}]}, "price"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        Task(BANK.replace(groups=["a"] * 18), [0, 1], **settings)


def test_files_give_costs_and_passages_by_item_name(tmp_path):
    names, path = BANK.item_names, tmp_path / "table.csv"

    def read(text, argument):
        path.write_text(text)
        return Task(BANK, **{argument: path}).describe()[argument]

    rows = "".join(f"{names[item]};{SECONDS[item]:.0f},0;x\n" for item in reversed(range(18)))
    with pytest.warns(UserWarning, match="not used: note"):
        assert read("Item;Seconds;note\n" + rows, "costs") == SECONDS.tolist()
    head = f"item,passage,cost\n{names[3]},Owls,\n{names[1]},Owls,40\n"
    assert read(head + f"{names[2]},,\n", "passages") == [{"name": "Owls", "items": [1, 3], "cost": 40}]
    for more, words in (
        (f"{names[2]},Owls,41", "row 4"),
        (f"{names[2]},Bees,", "no cost is given for: Bees"),
        (f"{names[2]},,5", "no passage"),
        (f"{names[1]},Bees,5", "several rows"),
        ("nobody,Bees,5", "no item called: 'nobody'"),
    ):
        with pytest.raises(ValueError, match=words):
            read(head + more, "passages")
    with pytest.raises(ValueError, match="needs a column called cost"):
        read(f"item,price\n{names[0]},3\n", "costs")
