"""A cohort is one episode, and its quotas hold wherever it is played."""

import copy
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from random_blueprints import RandomBlueprint
from scipy import stats
from serving import served

import cat_gym
from cat_gym import Task, registered_task
from cat_gym.agents import CATVecEnv, TrainingSettings, load_agent, train
from cat_gym.baselines import exposure, make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.planning import outcomes, redrawn
from cat_gym.wrappers import FlatObservation, SteadyInfo

BANK = cat_gym.ItemBank(np.linspace(2.2, 0.4, 12)[:, None], np.sin(np.arange(12.0)))
SMALL = Task(BANK, fixed_length=3, cohort=(5, 2))
# The first people use up the pool, if they may.
SCARCE = Task(BANK, threshold=0.05, max_items=5, cohort=(5, 1))


def first_allowed(observation):
    return observation["action_mask"].argmax(axis=-1)


def finish(env, observation):
    """The items, the return and the last `info`."""
    items, total, is_over = [], 0.0, False
    while not is_over:
        items.append(int(first_allowed(observation)))
        observation, reward, is_over, truncated, info = env.step(items[-1])
        total += reward
        assert not truncated and not info["masked_action"] and observation in env.observation_space
    return items, total, info


def test_an_episode_is_the_cohorts_tests_in_turn():
    env = gym.make("CATCohort-v0", task=Task(BANK, fixed_length=3), size=5, uses=2)
    observation, variances, answers, uses = env.reset(seed=0)[0], [], np.full(12, np.nan), np.zeros(12)
    for step in range(15):
        assert observation["people_left"] == 4 - step // 3 and observation["steps_left"] == 3 - step % 3
        np.testing.assert_array_equal(observation["uses_left"], 2 - uses)
        np.testing.assert_array_equal(observation["action_mask"], (uses < 2) & np.isnan(answers))
        item = first_allowed(observation)
        observation, _, terminated, _, info = env.step(item)
        uses[item], answers[item] = uses[item] + 1, info["answer"] > 0
        assert (info["test_ended"], terminated) == (step % 3 == 2, step == 14)
        if info["test_ended"]:
            variances.append(cat_gym.score(BANK, answers[None]).sd.item() ** 2)
            assert info["test_cost"] == pytest.approx(variances[-1], rel=0.01)
            answers[:] = np.nan
        assert terminated or len(env.unwrapped._given) == (step + 1) % 3
    np.testing.assert_allclose(info["test_costs"], variances, rtol=0.01)
    assert (info["reason"], info["length"], info["cost"]) == ("cohort", 15, info["test_costs"].mean())


@pytest.mark.parametrize("task", [SMALL, SCARCE, SCARCE.replace(stop="fixed-length=2", costs=np.arange(1, 13))])
def test_rewards_add_up_and_quotas_hold_under_resets_and_copies(task):
    env = SteadyInfo(cat_gym.CATEnv(task=task))
    for seed in (0, 0, None):
        env.reset(seed=seed)
        env.step(0)
        observation, blank = env.reset(seed=seed)
        assert (observation["uses_left"] == task.cohort.uses).all()
        observation, first, *_ = env.step(0)
        envs = (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), redrawn(env.env, seed=1), env)
        ends = [finish(each, observation) for each in envs]
        for items, total, info in ends:
            assert max(Counter([0, *items]).values()) == task.cohort.uses
            assert first + total == pytest.approx(-info["cost"])
        assert ends[0][:2] == ends[1][:2] == ends[3][:2] and blank.keys() == ends[3][2].keys()


def test_people_for_whom_nothing_is_left_cost_as_failures():
    env = cat_gym.CATEnv(task=SCARCE)
    items, _, info = finish(env, env.reset(seed=0)[0])
    played = play(make_baseline("min-variance", SCARCE), SCARCE, draw_sample(SCARCE, 10))
    assert len(items) == 12 and info["test_costs"].tolist() == [5] * 5
    assert (
        played.steps.tolist() == [5, 5, 2, 0, 0] * 2 and played.cost.tolist() == (-played.reward).tolist() == [5] * 10
    )


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "SB3"])
def test_each_env_of_a_vector_has_its_own_pool(mode):
    arguments = {"bank": BANK, "fixed_length": 3, "size": 5, "uses": 2, "autoreset_mode": mode}
    env = CATVecEnv(3, task=SMALL) if mode == "SB3" else gym.make_vec("CATCohort-v0", 3, **arguments)
    observation = env.reset() if mode == "SB3" else env.reset(seed=0)[0]
    for _ in range(3):
        actions = []
        for _ in range(15):
            actions.append(
                (
                    observation["action_mask"] * np.array([[1], [-1], [2]]) * np.arange(1, 13)
                    + 99 * observation["action_mask"]
                ).argmax(axis=1)
            )
            observation, _, is_over, *_ = env.step(actions[-1])
        assert is_over.all() and [np.bincount(own).max() for own in np.transpose(actions)] == [2, 2, 2]
        observation = env.step(actions[-1])[0] if mode == "NextStep" else observation


def test_imagined_steps_pass_to_the_next_person_and_leave_the_env_alone():
    env, twin = cat_gym.CATEnv(task=SMALL), cat_gym.CATEnv(task=SMALL)
    for each in (env, twin):
        each.reset(seed=0), each.step(0)
        observation = each.step(1)[0]
    foreseen = [outcomes(env, [2]), outcomes(SMALL, [2], observation)]
    after, reward, _, _, info = env.step(2)
    for each in foreseen:
        assert each.rewards[0, max(info["answer"], 0)] == pytest.approx(reward, abs=1e-6) and not each.terminated.any()
        assert all(np.allclose(each.observations[key][0, 0], values) for key, values in after.items())
    assert finish(env, after)[1] == finish(twin, twin.step(2)[0])[1]


def test_a_report_has_intervals_over_cohorts_and_the_error_by_place(tmp_path):
    agents = {name: make_baseline(name, SMALL, seed=0) for name in ("min-variance", "priority-index", "sympson-hetter")}
    with pytest.warns(UserWarning, match="40 examinees, not 38"):
        found = cat_gym.compare(agents, SMALL, examinees=38, curve_examinees=3, out=tmp_path)
    for name, figures in found.summary["agents"].items():
        costs, given = found.costs[name].reshape(8, 5), found._results[name].played.responses.reshape(8, 5, 12) != 0
        ends = stats.t.interval(0.95, 7, costs.mean(), stats.sem(costs.mean(axis=1)))
        assert (figures["cost"]["low"], figures["cost"]["high"]) == pytest.approx(ends)
        assert [band["cost"]["mean"] for band in figures["by_place"]] == pytest.approx(costs.mean(axis=0))
        shared = [(each[a] & each[b]).sum() for each in given for a in range(5) for b in range(a)]
        assert given.sum(axis=1).max() == 2 and figures["overlap"] == pytest.approx(np.mean(shared) / 3)
    first, *_, last = found.summary["agents"]["min-variance"]["by_place"]
    assert last["variance"]["mean"] > first["variance"]["mean"] and "by place" in found.table()


def test_wrappers_meet_a_whole_cohort_as_one_episode():
    resets = []

    class Counting(gym.Wrapper):
        def reset(self, **options):
            resets.append(1)
            return super().reset(**options)

    def costs(env):
        return cat_gym.compare({"mi": make_baseline("mi", SMALL)}, env, examinees=15, curve_examinees=0).costs["mi"]

    np.testing.assert_allclose(costs(Counting(cat_gym.CATEnv(task=SMALL))), costs(SMALL))
    assert len(resets) == 3 + 1  # and one to warm up
    with pytest.raises(ValueError, match="would cut a cohort short"):
        costs(gym.make("CATEnv-v0", task=SMALL, max_episode_steps=14))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: SMALL.replace(cohort=(9, 2)), "serve only 8"),
        (lambda: SCARCE.replace(reward="shaped"), "only the reward 'cost' charges"),
        (lambda: Task("mcas-grade8", content_limits={"maths": (5, 5)}, cohort=(11, 1)), "cannot give 11 people 5"),
        (lambda: registered_task("Blueprint").replace(cohort=(3, 2)), "no 3 tests can meet"),  # it includes two items
        (lambda: SMALL.replace(cohort=5), r"takes \(size, uses\)"),
        (lambda: SMALL.replace(cohort=(5, 0)), "uses must be"),
        (lambda: gym.make("CATCohort-v0", task=SMALL, size=3), "needs size= and uses="),
        (lambda: gym.make("CATCohort-v0", task="RandomItems10", size=2, uses=2), "the same items in every test"),
        (lambda: registered_task("RandomItems10").replace(exposure_cap=0.5), "the same items in every test"),
        (lambda: registered_task("RandomItems10").replace(responses=[[1] * 10]), "belong to one bank"),
        (lambda: cat_gym.CATEnv(task=SMALL).reset(options={"theta": [0]}), "takes no options"),
        (lambda: cat_gym.LiveTest(make_baseline("mi", SMALL), SMALL), "cat-gym serve"),
        (lambda: cat_gym.solve(SMALL), "a cohort"),
        (lambda: load_agent("pretrained-planner", SCARCE), "a cohort"),
    ],
)
def test_what_a_cohort_cannot_honour_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_cohort_under_a_blueprint_gives_valid_tests_within_the_quotas():
    case = RandomBlueprint(4, 18, 6, in_passages=True, rules=1)
    task = case.task(cohort=(3, 2))
    for name in ("random", "shadow-test", "best-rule"):
        played = play(make_baseline(name, task, seed=0), task, draw_sample(task, 12))
        assert (played.responses != 0).reshape(4, 3, 18).sum(axis=1).max() == 2
        begun = played.items[played.steps > 0].tolist()
        assert len(begun) >= 8 and all(case.meets_totals(test) and case.is_in_order(test) for test in begun)


def test_prices_are_twelve_per_cent_ahead_of_greedy_choice():
    task = registered_task("Cohort")
    greedy, index, priced = (
        play(make_baseline(name, task), task, draw_sample(task, 600)).cost.mean()
        for name in ("min-variance", "priority-index", "best-rule")
    )
    assert priced < 0.88 * greedy and priced < index < 0.95 * greedy


def test_sympson_and_hetters_chances_hold_exposure_at_its_rate():
    """With a quota for everyone, only the screen holds an item back."""
    task = Task(BANK, fixed_length=2, cohort=(200, 40))
    rule, roomy = make_baseline("sympson-hetter", task, seed=0), task.replace(cohort=(200, 200))
    rates = (play(rule, roomy, draw_sample(roomy, 1_000)).responses != 0).mean(axis=0)
    assert rates[rule.chances < 0.8] == pytest.approx(exposure.RATE_FACTOR * 0.2, abs=0.05) and rule.chances.min() < 0.5


@pytest.mark.parametrize("name", ["shadow-test", "priority-index", "sympson-hetter"])
def test_an_operational_rule_says_when_it_has_nothing_to_do(name):
    with pytest.warns(UserWarning, match="gives the most informative item"):
        rule = make_baseline(name, task := Task(BANK))
    assert rule.predict(cat_gym.CATEnv(task=task).reset(seed=0)[0])[0] == 0


@pytest.mark.parametrize(
    ("algo", "is_flat"), [("maskable-ppo", False), ("maskable-ppo", True), ("dqn", False), ("value-lookahead", False)]
)
def test_learners_train_on_a_cohort(algo, is_flat, tmp_path):
    env = FlatObservation(cat_gym.CATEnv(task=SMALL)) if is_flat else SMALL
    progress = train(
        env, tmp_path, TrainingSettings(algo, steps=64, envs=2, validation_examinees=8), progress_bar=False
    )
    found = cat_gym.compare({"own": load_agent(tmp_path, env)}, env, examinees=10, curve_examinees=0)
    assert progress.episodes == 4 and found.summary["agents"]["own"]["max_exposure"] <= 0.4
    assert progress.validations[0]["reward"] == pytest.approx(-progress.validations[0]["cost"], abs=1e-5)


def test_a_served_cohort_keeps_its_quotas_across_restarts(cli):
    cat_gym.save_bank(BANK, "bank.csv")
    options, shown = "--bank bank.csv --fixed-length 3 --cohort 5 --uses 2 --agent min-variance", []

    def answer(client, test):
        shown.append(test["item"]["number"])
        return client.reply(test, answer=1)

    with served(options) as client:
        tests = [answer(client, client.start()) for _ in range(3)]
    with served(options) as client:
        tests += [answer(client, client.start()) for _ in range(2)]
        assert client.refusal("/api/tests", {}) == (429, "cohort_full")
        for _ in range(2):
            tests = [answer(client, test) for test in tests]
    assert all(test["finished"] for test in tests) and max(Counter(shown).values()) == 2
    with pytest.raises(ValueError, match="its cohort is"), served(options.replace("--uses 2", "--uses 3")):
        pass


def test_tests_that_are_served_at_once_share_no_last_use():
    from cat_gym.live.serving.chooser import Chooser

    standings = Chooser(make_baseline("mi", SMALL), SMALL).advance([[]] * 5, 5, uses := np.zeros(12, np.int64))
    assert sorted(Counter(each.asked for each in standings).values()) == [1, 2, 2] and uses.max() == 2
