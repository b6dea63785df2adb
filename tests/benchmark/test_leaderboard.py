"""Suites on the registered tasks, and outside agents. Jobs run in this process."""

import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from sb3_contrib import MaskablePPO
from scipy import stats

import cat_gym
from cat_gym import benchmark
from cat_gym.agents import load_agent
from cat_gym.agents.loading import agent_file
from cat_gym.agents.weights import read_weights, write_tensors
from cat_gym.baselines import BestRule, RuleSettings, make_baseline
from cat_gym.benchmark.definition import read_suite
from cat_gym.benchmark.job import run_job
from cat_gym.benchmark.published import read_published
from cat_gym.benchmark.standings import interquartile_mean, performance_profile
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import VALIDATION, draw_sample
from cat_gym.io.storage import read_json
from cat_gym.naming import make_agent
from cat_gym.wrappers import FlatObservation

pytestmark = pytest.mark.filterwarnings("ignore:.* names .*importing")
V1 = DATA / "formats" / "v1"
HEAD = "seeds = [0, 1]\nexaminees = 40\nequal_error = false\nrescore = false\n"
GUEST = """
from pathlib import Path
from cat_gym.baselines import make_baseline

def Rule(task, file, seed=None):
    assert task.id and isinstance(seed, int)
    return make_baseline(Path(file).read_text(), task, seed=seed)
"""


@pytest.fixture
def suite(cli, monkeypatch):
    def in_this_process(jobs, workers):
        return ((job, run_job(job, job.own_code())) for job in jobs)

    monkeypatch.setattr("cat_gym.benchmark.runner.run_locally", in_this_process)
    monkeypatch.setattr("cat_gym.benchmark.published.PUBLISHED", Path("published"))
    monkeypatch.delitem(sys.modules, "guest", raising=False)

    def write(agents, tasks='["TimedPassages"]'):
        Path("suite.toml").write_text(f"{HEAD}tasks = {tasks}\nagents = [{agents}]")

    return write


def test_the_leaderboard_pairs_runs_and_keeps_what_training_made(cli, suite):
    lookahead = '{ algo = "lookahead", steps = 64, envs = 8, validation_examinees = 20 }'
    suite(f'"max-info", "random", {lookahead}', '["SolvedOneFactor", "cat_gym/TimedPassages-v0"]')
    printed = cli("benchmark suite.toml --out out")
    assert "Not applicable: lookahead on TimedPassages" in printed
    summary = read_json("out/summary.json", "benchmark")
    board, rows = summary["leaderboard"], summary["leaderboard"]["agents"]
    assert ([name for name in rows if "iqm" not in rows[name]], summary["failures"]) == (["lookahead", "optimal"], [])

    timed, solved = map(cat_gym.registered_task, ("TimedPassages", "SolvedOneFactor"))
    rules = {name: make_baseline(name, timed) for name in ("best-rule", "max-info")}
    costs = cat_gym.compare(rules, timed, examinees=40, seed=1, curve_examinees=0).costs
    ratio = costs["max-info"].mean() / costs["best-rule"].mean()
    assert rows["max-info"]["tasks"]["TimedPassages"]["ratios"][1] == pytest.approx(ratio)
    exact = cat_gym.planning.exact_cost(make_baseline("max-info", solved), solved)
    cell = rows["max-info"]["tasks"]["SolvedOneFactor"]
    assert cell["regret"] == pytest.approx(exact - board["tasks"]["SolvedOneFactor"]["optimal_cost"])
    assert cell["is_exact"]
    assert not rows["random"]["tasks"]["SolvedOneFactor"]["is_exact"]

    best = summary["best_by_validation"]["SolvedOneFactor"]
    validations = load_agent(Path("out", best["weights"]), solved).metadata["progress"]["validations"]
    assert best["validation_cost"] == validations[-1]["length"]
    assert len(list(Path("out/tensorboard").glob("*lookahead_seed*/**/events.*"))) >= 2
    assert Path("out/leaderboard.png").read_bytes().startswith(b"\x89PNG")


def test_an_outside_agent_gets_its_row_beside_the_published_ones(cli, suite):
    suite('"max-info"')
    cli("benchmark suite.toml --out ours")
    assert "no published leaderboard" in cli("leaderboard", 1)
    assert cli("leaderboard ours --out published/tasks.json") == cli("leaderboard")
    Path("guest.py").write_text(GUEST)
    for seed in (0, 1):
        Path(f"TimedPassages-{seed}.txt").write_text("max-info")
    line = "benchmark suite.toml --agent guest:Rule --set file={task}-{seed}.txt --set seed={seed} --name mine"
    assert re.search(r"^(?=.*\nmine [^\n]* here +unknown +2 )(?=.*\nmax-info [^\n]* published )", cli(line), re.DOTALL)
    mine, published = (
        read_published(path)["agents"][name]["tasks"]["TimedPassages"]["ratios"]
        for path, name in (("runs/suite-mine/summary.json", "mine"), ("published/tasks.json", "max-info"))
    )
    assert mine == published
    Path("TimedPassages-1.txt").write_text("random")
    assert "Skipping 3 finished" in cli(line)
    assert "unexpected keyword argument 'colour'" in cli(f"{line} --set colour=red", 1)
    assert "--agent, which is missing" in cli("benchmark suite.toml --set a=1", 1)


def test_a_zip_is_opened_only_with_trust_from_the_command_line(cli, suite):
    task = cat_gym.registered_task("TimedPassages")
    env = FlatObservation(cat_gym.CATEnv(task=task))
    models = [MaskablePPO("MlpPolicy", env, seed=seed, n_steps=64, policy_kwargs={"net_arch": [4]}) for seed in (0, 1)]
    models[0].save("TimedPassages-0.zip")
    suite('"{task}-{seed}.zip"', '["TimedPassages", "PcatCog"]')
    assert "though the other seeds have their files" in cli("benchmark suite.toml --trust", 1)
    models[1].save("TimedPassages-1.zip")
    assert "give --trust" in cli("benchmark suite.toml", 1)
    assert "give --trust" in cli("compare --task TimedPassages --agents TimedPassages-0.zip", 1)
    assert "this task has 41 items" in cli("compare --task PcatCog --agents TimedPassages-0.zip --trust", 1)
    assert read_suite("suite.toml", trust=True)[-1].contender.not_applicable
    cli("benchmark suite.toml --trust --only TimedPassages --out out")
    direct = cat_gym.compare({"ppo": models[1]}, env, examinees=40, seed=1, curve_examinees=0).costs["ppo"].mean()
    assert read_json("out/summary.json", "benchmark")["results"][1]["costs"][1] == pytest.approx(direct)
    for saved, count in ((models[1], 2), (MaskablePPO.load("TimedPassages-0.zip"), 1)):
        saved.save("TimedPassages-1.zip")
        jobs = read_suite("suite.toml", only=["TimedPassages"], trust=True)
        assert len({job.contender.makeup for job in jobs if job.contender.weights}) == count


def test_zips_of_our_own_algorithms_open():
    task = cat_gym.Task(V1 / "bank.csv", [0], 0.4, 5)
    observation = {key: value[None] for key, value in cat_gym.CATEnv(task=task).reset()[0].items()}
    for name in ("dqn.zip", "lookahead.zip"):
        scores = make_agent(str(V1 / name), task, trust=True).scores(observation)[0]
        np.testing.assert_allclose(scores, json.loads((V1 / "first-scores.json").read_text())[name], atol=1e-3)


def test_a_grid_is_an_agent_for_each_combination(suite):
    suite('{ algo = "dqn", options = { double = false }, grid = { steps = [10, 20], options.gamma = [0.9, 1] } }')
    found = {job.contender.name: job.contender.training for job in read_suite("suite.toml")}
    assert len(found) == 5
    assert found["dqn steps=20 gamma=0.9"] == {"algo": "dqn", "steps": 20, "options": {"double": False, "gamma": 0.9}}


@pytest.mark.parametrize(
    ("agents", "tasks", "cause"),
    [
        ('"mi"', '["Nothing"]', "unknown task"),
        ('"dqn"', '["PcatCog"]', "must be trained first"),
        ('{ algo = "dqn" }', '["PcatCog"]\nbudget = { envs = 3 }', "budget takes a table"),
        ('"mi"', '["PcatCog"]\nsplit = "train"', "unknown split"),
        ('"mi"', '"some"', 'or "all"'),
        ('"mi"', '"all"\ntrust = true', "cannot grant trust"),
        ('{ agent = "a.zip", trust = true }', '["PcatCog"]', "cannot grant trust"),
        ('{ agent = "mi", name = "best-rule" }', '["PcatCog"]', "only the plain best-rule"),
        ('{ agent = "mi", arguments = { a = 1 } }', '["PcatCog"]', "takes no arguments"),
        ('{ agent = "mi", only = ["Graded"] }', '["PcatCog"]', "only takes a list from PcatCog"),
        ('"runs/{seed}"', '["PcatCog"]', "no file fits"),
        ('{ algo = "dqn", steps = 9, grid = { steps = [1] } }', '["PcatCog"]', "both in a grid and beside it"),
        ('{ algo = "dqn", grid = { steps = 1 } }', '["PcatCog"]', "must be a list"),
    ],
)
def test_what_cannot_be_honoured_is_refused(suite, agents, tasks, cause):
    suite(agents, tasks)
    with pytest.raises(ValueError, match=cause):
        read_suite("suite.toml")


def test_the_built_in_suites_can_be_read():
    assert {job.task.id for job in read_suite("tasks")} == set(cat_gym.TASKS)
    assert {job.task.id for job in read_suite("quick")} < set(cat_gym.TASKS)


@pytest.mark.parametrize("track", cat_gym.TRACKS)
def test_a_tracks_suite_has_its_tasks_five_seeds_and_three_learners_from_nothing(track):
    jobs = read_suite(track)
    for name in ("deep-sets-dqn", "maskable-ppo", "trpo"):
        runs = [job for job in jobs if job.contender.name == name and not job.contender.not_applicable]
        assert sorted(job.task.id for job in runs) == sorted(cat_gym.TRACKS[track] * 5)
        assert {job.contender.start for job in runs} == {"nothing"}


def test_a_task_may_have_its_own_examinees_and_budget(suite):
    tasks = '["PcatCog", { task = "Graded", examinees = 7, budget = { minutes = 2 } }]'
    suite(
        '{ algo = "dqn" }, { name = "own", algo = "dqn", steps = 5 }',
        tasks + "\nbudget = { steps = 9, validation_examinees = 3 }",
    )
    jobs = {(job.bank, job.contender.name): job for job in read_suite("suite.toml")}
    assert [(job.task.id, job.examinees) for job in (jobs["PcatCog", "dqn"], jobs["Graded", "best-rule"])] == [
        ("cat_gym/PcatCog-v0", 40),
        ("cat_gym/Graded-v0", 7),
    ]
    budgets = [jobs[key].contender.training for key in (("PcatCog", "dqn"), ("Graded", "dqn"), ("Graded", "own"))]
    assert budgets == [
        {"algo": "dqn", "validation_examinees": 3} | own for own in ({"steps": 9}, {"minutes": 2}, {"steps": 5})
    ]


def test_the_profile_weighs_tasks_equally_and_resamples_their_seeds():
    share, low, high = performance_profile([[1.0], [0.5, 0.5, 2.0, 3.0]], np.array([0.4, 0.5, 1, 2.5, 3]))
    assert share.tolist() == [0, 0.25, 0.75, 0.875, 1]
    assert (low[2], high[2]) == tuple(0.5 + end / 8 for end in stats.binom.interval(0.95, 4, 0.5))


def test_a_users_curve_is_the_published_ones_for_the_same_training_and_is_drawn_among_them(cli, suite):
    suite('{ algo = "maskable-ppo", envs = 4 }', '["TimedPassages"]\nbudget = { steps = 48, validation_examinees = 6 }')
    cli("benchmark suite.toml --out ours")
    cli("leaderboard ours --out published/timed.json")
    suite('"max-info"', '["PcatCog"]')
    cli("benchmark suite.toml --out others")
    cli("leaderboard others --out published/other.json")
    assert "has no figures for curves" in cli("leaderboard other --figure a.png --picture curves", 1)
    mine = '{ name = "mine", algo = "maskable-ppo", envs = 4, steps = 48, validation_examinees = 6 }'
    suite(mine, '["TimedPassages", "PcatCog"]')
    board = benchmark.run_suite("suite.toml", out="out").leaderboard
    assert (
        board.curves["mine"]["TimedPassages"]
        == benchmark.read_leaderboard("timed").curves["maskable-ppo"]["TimedPassages"]
    )
    assert {name: list(row) for name, row in board.ratios.items() if name in ("maskable-ppo", "max-info")} == {
        "maskable-ppo": ["TimedPassages"],
        "max-info": ["PcatCog"],
    }
    task, (curve, _) = cat_gym.registered_task("PcatCog"), board.curves["mine"]["PcatCog"]
    weights = next(Path("out/runs").glob("PcatCog_mine_seed0*.safetensors"))
    people = draw_sample(task, 6, 0, VALIDATION)
    ours, theirs = (play(agent, task, people).cost.mean() for agent in (load_agent(weights, task), BestRule(task)))
    assert (curve["steps"][0], min(curve["ratios"])) == (0, pytest.approx(ours / theirs, abs=1e-4))
    fresh, others = str(board).split("everything else")
    assert "\nmine " in fresh and "\nmax-info " not in fresh and "mine: algorithm MaskablePPO" in others
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["curves.png", "leaderboard.png", "profile.png"]


def test_a_limit_on_banks_gives_the_gap_between_those_and_unseen_ones(cli, suite):
    suite(
        '{ algo = "maskable-ppo", envs = 4, steps = 16, validation_examinees = 2 }',
        '[{ task = "RandomPassages30", banks = 2 }]',
    )
    Path("suite.toml").write_text(Path("suite.toml").read_text().replace("40", "6"))
    board = benchmark.run_suite("suite.toml", out="out").leaderboard
    cell = board.figures["agents"]["maskable-ppo"]["tasks"]["RandomPassages30 from 2"]
    family, ratios = cat_gym.registered_task("RandomPassages30").replace(banks=2, split="train"), []
    for seed in (0, 1):
        agent = load_agent(next(Path("out/runs").glob(f"*seed{seed}*.safetensors")), family)
        people = draw_sample(family, 6, seed)
        assert set(people.banks) == {0, 1}
        ratios.append(play(agent, family, people).cost.mean() / play(BestRule(family), family, people).cost.mean())
    seen = cell["on_training_banks"]
    assert seen["relative"]["mean"] == pytest.approx(np.mean(ratios))
    assert seen["gap"]["mean"] == pytest.approx(cell["relative"]["mean"] - np.mean(ratios))
    assert "on unseen banks" in str(board) and Path("out/banks.png").exists()


def test_the_interquartile_mean_resamples_seeds_and_not_tasks():
    assert interquartile_mean([[1, 1], [2, 2], [4, 4], [90, 90]]) == {"mean": 3, "low": None, "high": None}
    # Two runs from each of {0, 1} and {2, 3}: the middle two are the larger of one pair and the smaller of the other.
    assert interquartile_mean([[0, 1], [2, 3]]) == {"mean": 1.5, "low": 1, "high": 2}
    assert interquartile_mean([[1], [2, 3]])["low"] is None


def test_a_stored_leaderboard_opens_and_a_damaged_one_is_named(tmp_path):
    board = read_published(V1 / "leaderboard.json")
    assert board["agents"]["best-rule"]["iqm"]["mean"] == 1
    (tmp_path / "bad.json").write_text(json.dumps(board | {"agents": {"x": {"tasks": 3}}}))
    with pytest.raises(ValueError, match=r"bad\.json is damaged"):
        read_published(tmp_path / "bad.json")


def test_every_task_weighs_the_same_however_many_seeds_it_has():
    by_task = [np.random.default_rng(seeds).random(seeds) for seeds in (1, 2, 3, 1, 6)]
    repeated = np.concatenate([np.repeat(ratios, 24 // len(ratios)) for ratios in by_task])
    assert interquartile_mean(by_task)["mean"] == pytest.approx(stats.trim_mean(repeated, 0.25))


def test_one_agents_interval_is_that_of_its_examinees():
    found = interquartile_mean([[1.0], [5.0]], [0.03, 0.04])  # their mean, whose standard error is 0.025
    assert (found["low"], found["high"]) == pytest.approx(stats.norm.interval(0.95, 3, 0.025), abs=0.004)


def test_the_published_rows_are_ranked_over_every_task():
    board = benchmark.read_leaderboard()
    assert (len(board.ratios["lookahead"]), "lookahead" in board.ranking) == (8, False)
    assert all(len(board.ratios[name]) == len(cat_gym.TASKS) for name in board.ranking)
    rows = {line.split()[0]: line for line in reversed(str(board).splitlines()[:14]) if line}
    assert re.search(r"given weights +1 +– +– ", rows["pretrained"])
    assert re.search(r"summed gain +3 +40,000–100,000 +– ", rows["maskable-ppo"])
    assert "as release 0.2.0 tuned it" in str(board)
    assert not re.search(r"±0.000|\[(\S+), \1\]", str(board))


def test_the_published_reference_can_be_run_again():
    figures = benchmark.read_leaderboard().figures
    # On one factor `gain` is now summed exactly, and the rule reads it.
    for name, tolerance in (("SolvedOneFactor", 2e-3), ("SolvedPassages", 1e-5)):
        task = cat_gym.registered_task(name)
        rule = BestRule(task, RuleSettings(**figures["tasks"][name]["rule"]))
        published = figures["agents"]["best-rule"]["tasks"][name]["cost"]
        assert cat_gym.planning.exact_cost(rule, task) == pytest.approx(published, rel=tolerance)


def test_older_leaderboards_count_one_agent_once():
    rows = benchmark.read_leaderboard(V1 / "leaderboard.json").figures["agents"]
    cells = [rows[name]["tasks"]["SolvedOneFactor"] for name in ("dqn", "target-variance")]
    assert [(cell["agent_of_seed"], cell["relative"]["high"]) for cell in cells] == [([0, 1], None), ([0, 0], None)]
    for name in ("v2/suite-with-leaderboard.json", "v2/leaderboard.json", "v3/benchmark-summary.json"):
        board = benchmark.read_leaderboard(DATA / "formats" / name)
        assert list(board.ranking) == ["best-rule", "max-info"]
        assert board.figures["agents"]["max-info"]["tasks"]["TimedPassages"]["agent_of_seed"] == [0, 0]


def test_an_algorithm_trains_at_the_suites_budget_and_comes_first(cli, suite):
    budget = '["TimedPassages"]\nbudget = { steps = %d, validation_examinees = 5 }'
    suite('{ algo = "dqn", envs = 4 }', budget % 8)
    cli("benchmark suite.toml --out ours")
    cli("leaderboard ours --out published/tasks.json")
    suite('"mi"', budget % 128)
    Path("suite.toml").write_text(Path("suite.toml").read_text().replace("[0, 1]", "[0]"))
    warnings.filterwarnings("always", ".* names ")
    printed = cli("benchmark suite.toml --algo sb3_contrib:MaskablePPO --set n_steps=2 --set batch_size=64 --name mine")
    assert printed.startswith("Leaderboard:")
    assert "runs its code" not in printed
    assert re.search(r"\nmine .* here +nothing +1 +128 +\d+\.\d +1 × 40\n", printed)
    assert re.search(r"\ndqn .* published +target-variance +2 +8 +\d+\.\d +2 × 40\n", printed)
    assert "mine had 128 steps, and the published learners 8 steps" in printed
    assert "Other examinees: 40 for each of the seeds [0] here" in printed
    assert "an IQM's interval is too narrow" in printed and "Other validation" not in printed
    settings = read_json("runs/suite-mine/summary.json", "benchmark")["results"][1]["settings"]["training"]
    assert (settings["options"], settings["validation_examinees"]) == ({"n_steps": 2, "batch_size": 64}, 5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--agent sb3_contrib:MaskablePPO", "as --algo"),
        ("--agent maskable-ppo", "as --algo"),
        ("--agent nowhere:Rule", "cannot import nowhere:Rule"),
        ("--algo cat_gym.baselines:BestRule", "as --agent"),
        ("--algo best-rule", "as --agent"),
        ("--algo dqn --agent mi", "not both"),
        ("--algo sb3_contrib:MaskablePPO --set colour=red", "unexpected keyword argument 'colour'"),
        ("--agent mi --policy MlpPolicy", "--algo, which is missing"),
    ],
)
def test_the_wrong_kind_of_guest_is_refused_before_any_run(cli, flags, cause):
    assert cause in cli(f"benchmark quick {flags}", 1)
    assert not Path("runs").exists()


def test_a_row_is_ranked_only_over_the_published_denominator(cli, suite, monkeypatch):
    suite('"max-info"')
    with monkeypatch.context() as earlier:
        earlier.setattr(
            "cat_gym.benchmark.definition.BestRule", lambda task: BestRule(task, RuleSettings(price_power=0))
        )
        cli("benchmark suite.toml --out ours")
    cli("leaderboard ours --out published/tasks.json")
    results = benchmark.run_suite("suite.toml")
    ratios = {name: row["TimedPassages"] for name, row in results.leaderboard.ratios.items()}
    assert ratios["max-info"] == ratios["max-info (published)"]
    assert ratios["best-rule"] < 0.95 < ratios["best-rule (published)"] == 1
    own = results.summary["leaderboard"]["agents"]["max-info"]["iqm"]["mean"]
    assert own == pytest.approx(ratios["max-info"] / ratios["best-rule"])

    published = json.loads(Path("published/tasks.json").read_text())
    published["agents"]["best-rule"]["tasks"]["TimedPassages"]["cost"] *= 1.1  # as if the rule's code had changed
    Path("published/tasks.json").write_text(json.dumps(published))
    board = benchmark.run_suite("suite.toml").leaderboard
    assert "max-info (published)" not in board.ranking
    assert "not the published one on TimedPassages" in str(board)


def test_one_set_of_weights_is_one_seed_whatever_its_files_are_called(cli, suite):
    tensors, header = read_weights(agent_file("pretrained", cat_gym.registered_task("TimedPassages")))
    for seed in (0, 1):
        write_tensors(f"{seed}.safetensors", tensors, header | {"command": f"saved as {seed}"})
        Path(f"{seed}.txt").write_text("max-info")
    Path("guest.py").write_text(GUEST)
    suite('"pretrained", "{seed}.safetensors", { agent = "guest:Rule", arguments = { file = "{seed}.txt", seed = 0 } }')

    def cells():
        rows = benchmark.run_suite("suite.toml").summary["leaderboard"]["agents"]
        return [rows[name]["tasks"]["TimedPassages"] for name in ("pretrained", "{seed}.safetensors", "guest:Rule")]

    for cell in cells():
        assert (cell["agent_of_seed"], cell["relative"]) == ([0, 0], cell["over_examinees"])
    write_tensors("1.safetensors", {name: value * 0.99 for name, value in tensors.items()}, header)
    Path("1.txt").write_text("a-optimal")
    assert [cell["agent_of_seed"] for cell in cells()] == [[0, 0], [0, 1], [0, 1]]


def test_a_row_with_a_failed_seed_is_not_ranked(cli, suite):
    Path("guest.py").write_text(GUEST)
    Path("0.txt").write_text("max-info")
    suite('{ agent = "guest:Rule", arguments = { file = "{seed}.txt", seed = 0 } }')
    with pytest.warns(UserWarning, match="1 run.s. failed"):
        assert list(benchmark.run_suite("suite.toml").leaderboard.ranking) == ["best-rule"]


def test_a_class_that_steps_past_its_budget_is_named_and_the_optimum_meets_everyone(cli):
    Path("eager.py").write_text(
        "from stable_baselines3 import A2C\n"
        "class Eager(A2C):\n"
        "    def learn(self, steps, *given, **named):\n"
        "        super().learn(640)\n"
        "        return super().learn(steps, *given, **named)\n"
    )
    budget = "budget = { steps = 16, validation_examinees = 2 }"
    Path("eager.toml").write_text(f'tasks = ["SolvedOneFactor"]\nseeds = [0, 1]\nexaminees = 3\n{budget}')
    assert "Over its budget: mine took" in cli(
        "benchmark eager.toml --algo eager:Eager --name mine --workers 1 --out out"
    )
    assert json.loads(Path("out/summary.json").read_text())["leaderboard"]["agents"]["optimal"]["tasks"][
        "SolvedOneFactor"
    ]["seeds"] == [0, 1]
    with pytest.raises(ValueError, match="published row"):
        cat_gym.benchmark.run_suite("eager.toml", agent="mi", name="dqn (published)")


def test_a_rules_interval_is_that_of_all_its_examinees(cli, suite):
    suite('"max-info"', '["PcatCog"]')
    cli("benchmark suite.toml --out out")
    found = read_json("out/summary.json", "benchmark")["results"][1]["cost"]
    task = cat_gym.registered_task("PcatCog")
    costs = np.concatenate(
        [play(make_baseline("max-info", task), task, draw_sample(task, 40, seed)).cost for seed in (0, 1)]
    )
    assert found["mean"] == pytest.approx(costs.mean())
    assert found["high"] - found["mean"] == pytest.approx(stats.t.ppf(0.975, 79) * stats.sem(costs), rel=0.04)


def test_the_board_says_what_the_mask_chose_and_whose_curves_had_other_people(cli, suite):
    budget = '["SolvedOneFactor"]\nbudget = { steps = 16, validation_examinees = %d }'
    ppo = '{ name = "%s", algo = "sb3-ppo", policy = "MultiInputPolicy", envs = 2, options = { n_steps = 8 } }'
    suite(ppo % "theirs", budget % 4)
    cli("benchmark suite.toml --out theirs")
    cli("leaderboard theirs --out published/tasks.json")
    suite(f'"max-info", {ppo % "mine"}', budget % 5)
    printed = cli("benchmark suite.toml --out mine")
    assert re.findall(r"- (\S+) does not mask itself: in [1-9]", printed) in (["mine", "theirs"], ["theirs", "mine"])
    assert re.findall(r"Other validation examinees: the curves of (\S+)", printed) == ["mine"]
