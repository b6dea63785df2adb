import csv
import itertools
import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import oracles
import pytest
from conftest import MCAS
from scipy import stats

import cat_gym
from cat_gym import Task
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.sample import draw_sample
from cat_gym.evaluation.statistics import win_shares
from cat_gym.wrappers import FlatObservation


class InOrder:
    def predict(self, observation, deterministic):
        return observation["action_mask"].argmax(axis=1), None


def read_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_every_figure_can_be_recomputed_by_brute_force(small_bank, tmp_path):
    task = Task(small_bank, targets=[1], threshold=0.15, max_items=20)
    agents = {"in order": InOrder(), "mi": make_baseline("mi", task)}
    summary = cat_gym.compare(agents, task, examinees=30, out=tmp_path).summary
    assert cat_gym.load_results(tmp_path) == summary
    sample, rows = draw_sample(task, 30), read_rows(tmp_path / "examinees.csv")
    truth = sample.traits[:, 1]

    def posterior(person, items):
        points, weights = oracles.grid_posterior(small_bank, items, sample.answers[person, items] > 0, 81, 4.5)
        mean, cov = oracles.moments(points, weights)
        return mean[1], cov[1, 1]

    for person, row in enumerate(rows[:30]):
        given = int(row["items_given"])
        mean, variance = posterior(person, np.arange(given))
        assert (float(row["mean_2"]), float(row["sd_2"]) ** 2) == pytest.approx((mean, variance), abs=2e-3)
        assert posterior(person, np.arange(given - 1))[1] > 0.15
        assert int(row["is_success"]) == (variance <= 0.15)

    columns = {
        key: np.array([float(row[key]) for row in rows]).reshape(2, 30)
        for key in ("length", "mean_2", "low_2", "high_2")
    }
    ours, paired = summary["agents"]["mi"], summary["differences"][0]["length"]
    assert (paired["low"], paired["high"]) == pytest.approx(
        stats.ttest_rel(*columns["length"][::-1]).confidence_interval()
    )
    assert (ours["length"]["low"], ours["length"]["high"]) == pytest.approx(
        stats.ttest_1samp(columns["length"][1], 0).confidence_interval()
    )
    assert ours["mse"]["mean"] == pytest.approx(np.mean((columns["mean_2"][1] - truth) ** 2), abs=1e-4)
    assert ours["coverage"]["mean"] == np.mean((columns["low_2"][1] <= truth) & (truth <= columns["high_2"][1]))
    assert ours["correlation_at_stop"][0] == pytest.approx(np.corrcoef(columns["mean_2"][1], truth)[0, 1], abs=1e-4)
    tests = [set(row["items"].split()) for row in rows[30:]]
    shared = np.mean([len(a & b) for a, b in itertools.combinations(tests, 2)])
    assert ours["overlap"] == pytest.approx(shared / np.mean([len(test) for test in tests]))
    assert ours["exposure"][5] == np.mean(["5" in test for test in tests])
    assert ours["completion"][10] == np.mean(columns["length"][1] <= 10)

    curves, at_ten = summary["agents"]["in order"]["mse_by_length"], summary["curves"]["lengths"].index(10)
    early, whole = (np.array([posterior(person, np.arange(count))[0] for person in range(30)]) for count in (10, 24))
    assert curves["true_trait"][at_ten][0] == pytest.approx(np.mean((early - truth) ** 2), rel=0.01)
    assert curves["whole_bank_mean"][at_ten][0] == pytest.approx(np.mean((early - whole) ** 2), rel=0.01)


def test_win_shares_split_ties():
    errors = np.array([[1, 2, 3, 0], [2, 2, 1, 5]], float)[:, :, None]
    assert win_shares(errors)[:, 0].tolist() == [0.625, 0.375]


def test_intervals_cover_at_their_stated_rate():
    task = Task("mcas-grade8", max_items=50)
    agent = cat_gym.compare({"a": make_baseline("a-optimal", task)}, task, examinees=3000, curve_examinees=0).summary[
        "agents"
    ]["a"]
    assert agent["coverage"]["mean"] == pytest.approx(0.95, abs=0.012)
    assert agent["mse"]["mean"] == pytest.approx(agent["variance"]["mean"], rel=0.08)


def test_an_unfinished_test_counts_as_the_longest_and_waste_is_shown(small_bank):
    class Stuck:
        def predict(self, observation, deterministic):
            return np.zeros(len(observation["psi"]), int), None

    task = Task(small_bank, threshold=1e-4, max_items=50)
    comparison = cat_gym.compare({"all": InOrder(), "stuck": Stuck()}, task, examinees=3)
    assert comparison.lengths["all"].tolist() == [50, 50, 50]
    assert comparison.summary["agents"]["all"]["items_given"] == 24
    assert "stuck chose a masked item 147 times" in comparison.table()


def test_an_agent_sees_what_its_wrapped_env_shows(small_bank):
    class Flat:
        def predict(self, observation, deterministic):
            return observation[:, -24:].argmax(axis=1), None

    env = gym.make("CATEnv-v0", bank=small_bank)
    flat, plain = (
        cat_gym.compare({"a": a}, e, examinees=9).lengths["a"]
        for a, e in [(Flat(), FlatObservation(env)), (InOrder(), env)]
    )
    assert flat.tolist() == plain.tolist()


def test_users_text_stays_text_and_the_page_stands_alone(small_bank, tmp_path):
    hostile = "<script>alert(1)</script> $\\x$"
    bank = small_bank.replace(name=hostile, factor_names=[hostile, "b"])
    people = cat_gym.Responses(np.eye(3, 24), bank.item_names, ("=1+1", "@cmd", "Zoë"))
    cat_gym.compare({f"={hostile}": InOrder()}, Task(bank, responses=people), out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    rows = read_rows(tmp_path / "examinees.csv")
    assert [row["examinee"] for row in rows] == ["'=1+1", "'@cmd", "Zoë"]
    assert rows[0]["agent"].startswith("'=")


def test_the_command(cli):
    line = "compare --bank pcat-cog --agents mi random --examinees 1 --fixed-length 5 --out out --quiet"
    assert "a fixed length of 5 items" in cli(line)
    results = json.loads(Path("out/results.json").read_text())
    assert results["agents"]["mi"]["length"] == {"mean": 5.0, "low": None, "high": None}
    assert "exists already" in cli(line, 1)
    cli(f"{line} --overwrite")
    for arguments, cause in [
        ("--agents mi mi", "twice"),
        ("--agents mystery", "unknown agent 'mystery'"),
        ("--agents mi --bank nowhere.csv", "no bank 'nowhere.csv'"),
        ("--agents mi --targets 0 9", "unknown target 9"),
        ("--agents mi --examinees 1000000000", "number of examinees"),
        ("--agents mi --content maths", "GROUP=MIN:MAX"),
        ("--agents mi --out out/results.json", "is a file"),
    ]:
        assert cause in cli(f"compare {arguments}", 1)


@pytest.mark.skipif(not MCAS.exists(), reason="the students' answers are not distributed")
def test_real_students_agree_with_an_independent_prototype(cli):
    cli(
        f"compare --bank mcas-grade8 --responses {MCAS} --rows -1000: --agents mi target-variance --out out "
        "--curve-examinees 0"
    )
    agents = cat_gym.load_results("out")["agents"]
    assert [agent["length"]["mean"] for agent in agents.values()] == pytest.approx([26.1, 19.7], abs=0.3)
    assert "coverage" not in agents["mi"]


def test_an_agent_sees_the_normalisation_that_it_was_trained_with(small_bank):
    from cat_gym.agents import CATVecEnv, normalize

    class Watcher(InOrder):
        def predict(self, observation, deterministic):
            self.first = getattr(self, "first", observation["psi"][0])
            return super().predict(observation, deterministic)

    env, watcher = normalize(CATVecEnv(2, small_bank)), Watcher()
    env.reset()
    env.step(np.array([0, 1]))
    env.training = False
    cat_gym.compare({"watcher": watcher}, env, examinees=2, curve_examinees=0)
    np.testing.assert_array_equal(watcher.first, env.reset()["psi"][0])


def test_a_recurrent_state_follows_its_own_examinee(small_bank):
    class Counter:
        def predict(self, observation, deterministic, state=None, episode_start=None):
            count = np.zeros(len(observation["psi"]), int) if state is None else np.where(episode_start, 0, state)
            return count, count + 1

    agents = {"counter": Counter(), "in order": InOrder()}
    lengths = cat_gym.compare(agents, Task(small_bank), examinees=600, curve_examinees=0).lengths
    assert lengths["counter"].tolist() == lengths["in order"].tolist()


def test_stock_maskable_ppo_is_given_its_masks(small_bank):
    from sb3_contrib import MaskablePPO

    env = gym.make("CATEnv-v0", bank=small_bank, strict=True)
    model = MaskablePPO("MultiInputPolicy", env, seed=0)
    agents = {"plain": model, "randomesque": cat_gym.Randomesque(model, 3, seed=0)}
    summary = cat_gym.compare(agents, env, examinees=5, curve_examinees=0).summary
    assert all(agent["items_given"] > 2 for agent in summary["agents"].values())
