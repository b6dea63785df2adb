"""Held-out answers: in the env, in comparisons, in training and in suites."""

import itertools
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import cat_gym
from cat_gym.agents import TrainingSettings, train
from cat_gym.agents.training.validation import Validation
from cat_gym.baselines import make_baseline
from cat_gym.benchmark.job import run_job
from cat_gym.evaluation.play import play
from cat_gym.evaluation.prediction import areas_under_curve, rank_agreement
from cat_gym.evaluation.sample import VALIDATION, draw_sample
from cat_gym.io.storage import read_json

GRID = np.linspace(-7, 7, 701)
BANK = cat_gym.ItemBank(np.linspace(0.5, 2, 30)[:, None], np.cos(np.arange(30)), threshold=0.1)
RIGHT = stats.norm.cdf(GRID[:, None] * BANK.loadings.T + BANK.intercepts)


@pytest.fixture
def scores():
    rng = np.random.default_rng(0)
    right = rng.normal(size=(40, 1)) * BANK.loadings.T + BANK.intercepts > rng.normal(size=(40, 30))
    return np.where(rng.random(right.shape) < 0.15, np.nan, right)


@pytest.fixture
def task(scores):
    return cat_gym.Task(BANK, responses=scores, held_out=0.25, fixed_length=5, reward="held-out")


def posterior(coded):
    weights = stats.norm.pdf(GRID) * RIGHT[:, coded > 0].prod(axis=1) * (1 - RIGHT[:, coded < 0]).prod(axis=1)
    return weights / weights.sum()


def losses(known, held):
    chances = (posterior(known) @ RIGHT)[held != 0]
    return -np.log(np.where(held[held != 0] > 0, chances, 1 - chances))


def test_the_env_never_offers_them_and_pays_for_predicting_them(task, scores):
    env, rule = cat_gym.CATEnv(task=task), make_baseline("max-info", task)
    observation, _ = env.reset(seed=0, options={"examinee": 3})
    coded = np.nan_to_num(2 * scores[3] - 1)
    held = coded * (observation["action_mask"] == 0)
    assert np.count_nonzero(held) == round(0.25 * np.count_nonzero(coded))
    total = 0.0
    for _ in range(5):
        observation, reward, *_ = env.step(rule.predict(observation)[0])
        total += reward
    expected = losses(np.zeros(30), held).sum() - losses(observation["responses"], held).sum()
    assert total == pytest.approx(expected, abs=0.01)
    assert ((env.reset(options={"examinee": 3})[0]["action_mask"] == 0) != (np.isnan(scores[3]) | (held != 0))).any()


def test_what_an_agent_sees_does_not_depend_on_them(task, scores):
    held = draw_sample(task).held_out != 0
    flipped = task.replace(responses=np.where(held, 1 - scores, scores))
    first, second = (play(make_baseline("best-rule", task), each, draw_sample(each)) for each in (task, flipped))
    np.testing.assert_array_equal(first.responses, second.responses)
    assert not first.responses[held].any()
    assert first.reward.mean() > 0 > second.reward.mean()


def test_the_measures_are_those_of_a_grid(task, scores):
    task = task.replace(fixed_length=None, max_items=12, threshold=0.5, reward=None)
    agents = {name: make_baseline(name, task, seed=0) for name in ("max-info", "random")}
    comparison = cat_gym.compare(agents, task, curve_examinees=0, equal_error=False)
    assert comparison.summary["held_out"]["lengths"] == [5, 10, 12]
    sample = draw_sample(task)
    known = play(agents["max-info"], task.replace(fixed_length=10), sample).responses
    loss = np.concatenate([losses(*pair) for pair in zip(known, sample.held_out, strict=True)])
    is_right = sample.held_out[sample.held_out != 0] > 0
    chances = np.where(is_right, np.exp(-loss), 1 - np.exp(-loss))
    short, whole = ([posterior(row) @ GRID for row in side] for side in (known, np.nan_to_num(2 * scores - 1)))
    expected = {
        "accuracy": (loss < np.log(2)).mean(),
        "auc": stats.mannwhitneyu(chances[is_right], chances[~is_right]).statistic / is_right.sum() / (~is_right).sum(),
        "log_loss": loss.mean(),
        "rank_agreement": (1 + stats.somersd(whole, np.round(short, 9)).statistic) / 2,
    }
    ours, random = (agent["held_out"][1] for agent in comparison.summary["agents"].values())
    for key, value in expected.items():
        assert ours[key]["low"] < ours[key]["mean"] == pytest.approx(value, abs=0.004)
        assert random["minus_first"][key]["mean"] == pytest.approx(random[key]["mean"] - ours[key]["mean"])
    assert f"{ours['auc']['mean']:.4f} [" in comparison.table()


def test_ties_and_resampled_people_count_as_in_a_loop():
    rng = np.random.default_rng(0)
    ours, theirs = rng.integers(4, size=(2, 25))
    pairs = [np.sign((ours[a] - ours[b]) * (theirs[a] - theirs[b])) for a, b in itertools.combinations(range(25), 2)]
    apart = sum(a != b for a, b in itertools.combinations(theirs, 2))
    assert rank_agreement(ours, theirs) == pytest.approx(0.5 + sum(pairs) / apart / 2)
    owners, weights, is_right = np.arange(25) % 5, np.array([[2, 0, 1, 1, 1]]), theirs > 1
    rows = np.repeat(np.arange(25), weights[0, owners])
    gaps = ours[rows][is_right[rows]][:, None] - ours[rows][~is_right[rows]]
    assert areas_under_curve(ours, is_right, owners, weights)[0] == pytest.approx((np.sign(gaps).mean() + 1) / 2)


def test_graded_answers_have_no_auc():
    graded = cat_gym.registered_task("Graded")
    people = np.maximum(draw_sample(graded, 25).answers, 0)
    task = graded.replace(responses=people, held_out=0.2, fixed_length=5)
    comparison = cat_gym.compare({"rule": make_baseline("max-info", task)}, task, curve_examinees=0)
    ends = comparison.summary["held_out"]
    assert ends["all_offered"]["log_loss"] < ends["no_items"]["log_loss"]
    assert "AUC is left out" in comparison.table()


def test_validation_has_people_whom_training_never_meets(task, tmp_path):
    with pytest.raises(ValueError, match="set validation_share"):
        train(task, tmp_path, TrainingSettings(steps=10), progress_bar=False)
    task = task.replace(validation_share=0.25)
    env = cat_gym.CATEnv(task=task.replace(fixed_length=1))
    met = set()
    for _ in range(60):
        met.add(task.population.ids[env.step(int(env.reset()[0]["action_mask"].argmax()))[4]["examinee"]])
    aside = set(draw_sample(task, 50, branch=VALIDATION).ids)
    assert (len(met), len(aside), met & aside) == (30, 10, set())

    def rule(given):
        assert given.population.answers is None
        return make_baseline("max-info", given)

    doubled = gym.wrappers.TransformReward(cat_gym.CATEnv(task=task), lambda reward: 2 * reward)
    layers = cat_gym.wrapping.layers_of(doubled)
    plain, wrapped = (Validation(task, 20, False, layers=each).measure(rule)["score"] for each in (None, layers))
    assert wrapped == pytest.approx(2 * plain, rel=1e-4)
    assert plain > 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"held_out": 1}, "below 1"),
        ({"held_out": None}, "needs responses, and held_out"),
        ({"responses": None, "held_out": 0.2}, "needs responses"),
        ({"validation_share": 0.001}, "with nobody"),
        ({"responses": np.where(np.eye(30), 1, np.nan)}, "at least two answers"),
    ],
)
def test_what_cannot_be_honoured_is_refused(task, changes, cause):
    with pytest.raises(ValueError, match=cause):
        task.replace(**changes)


def test_the_commands_train_on_some_people_and_test_on_others(cli, scores, monkeypatch):
    cat_gym.save_bank(BANK, "bank.csv")
    np.savetxt("people.csv", scores, "%g", ",", header=",".join(BANK.item_names), comments="")
    data = "--bank bank.csv --responses people.csv --held-out 0.25 --fixed-length 5 --quiet"
    line = f"train {data} --rows :30 --reward held-out --validation-examinees 6 --envs 4 --out run"
    assert "held-out answers, for the people who chose it" in cli(f"{line} --steps 40")
    assert "80 steps" in cli(f"{line} --steps 80 --resume")
    assert "10 real examinees" in cli(f"compare {data} --rows 30: --agents run random")

    def in_this_process(jobs, workers):
        return ((job, run_job(job, job.own_code())) for job in jobs)

    monkeypatch.setattr("cat_gym.benchmark.runner.run_locally", in_this_process)
    for rows, code, expected in ((":31", 1, "1 people are in both"), (":30", 0, "rank agreement")):
        Path("suite.toml").write_text(f"""
            seeds = [0]
            agents = [{{ algo = "dqn", steps = 40, envs = 4, validation_examinees = 6 }}]
            [[banks]]
            bank = "bank.csv"
            responses = {{ file = "people.csv", rows = "30:" }}
            training_responses = {{ file = "people.csv", rows = "{rows}" }}
            held_out = 0.25
            reward = "held-out"
            fixed_length = 5
        """)
        assert expected in cli("benchmark suite.toml --out out", code)
    kept = read_json("out/summary.json", "benchmark")["best_by_validation"]["bank"]["weights"]
    trained = cat_gym.agents.load_agent(Path("out", kept), cat_gym.Task("bank.csv")).metadata["task"]
    assert trained["responses_digest"] == read_json("run/run.json", "run")["task"]["responses_digest"]
