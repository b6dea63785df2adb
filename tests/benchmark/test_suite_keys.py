"""What makes a suite run again, what its entries accept, and what its summary says. Jobs run in this process."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA

import cat_gym
from cat_gym.agents.weights import read_weights, write_tensors
from cat_gym.baselines import make_baseline
from cat_gym.benchmark.definition import read_suite
from cat_gym.benchmark.job import run_job
from cat_gym.benchmark.store import read_run
from cat_gym.io.storage import read_json

pytestmark = pytest.mark.filterwarnings("ignore:.* names .*importing")
V1, V2 = DATA / "formats" / "v1", DATA / "formats" / "v2"
RULE = """
from cat_gym.baselines import make_baseline

def Rule(task):
    from .parts.choice import NAME
    assert task.population.answers is None
    return make_baseline(NAME, task, seed=0)

WEIGHTS = "table.npy"
"""


@pytest.fixture
def suite(cli, monkeypatch):
    """Writes a suite, and gives its jobs."""

    def in_this_process(jobs, workers):
        for job in jobs:
            for name in [name for name in sys.modules if name.startswith("keyed")]:
                del sys.modules[name]
            yield job, run_job(job, job.own_code())

    monkeypatch.setattr("cat_gym.benchmark.runner.run_locally", in_this_process)
    Path("keyed/parts").mkdir(parents=True)
    Path("keyed/rule.py").write_text(RULE)
    Path("keyed/parts/choice.py").write_text('NAME = "a-optimal"')

    def write(agents, bank='"pcat-cog"', seeds="[0]"):
        Path("suite.toml").write_text(f"seeds = {seeds}\nexaminees = 30\nbanks = [{bank}]\nagents = [{agents}]")
        return read_suite("suite.toml")

    return write


def summary():
    return read_json("out/summary.json", "benchmark")


def test_an_edited_rule_runs_again_and_a_moved_folder_does_not(cli, suite, tmp_path_factory, monkeypatch):
    suite('"keyed.rule:Rule"')
    cli("benchmark suite.toml --out out")
    before = summary()["results"][0]["length"]["mean"]
    Path("keyed/parts/choice.py").write_text('NAME = "random"')
    assert "Skipping" not in cli("benchmark suite.toml --out out")
    assert summary()["results"][0]["length"]["mean"] > before + 5
    monkeypatch.chdir(shutil.copytree(Path.cwd(), tmp_path_factory.mktemp("moved") / "here"))
    assert "Skipping 1 finished" in cli("benchmark suite.toml --out out")
    assert len(list(Path("out/runs").glob("*.json"))) == 2


def test_every_kind_of_code_and_weights_is_in_the_key(suite, monkeypatch):
    def changes(agent, path, bank='"pcat-cog"'):
        before = suite(agent, bank)[0].file_stem()
        assert suite(agent, bank)[0].file_stem() == before
        with open(path, "ab") as file:
            file.write(b"\n# edited")
        return suite(agent, bank)[0].file_stem() != before

    for name in ("keyed/table.npy", "notes.txt", "unrelated.py"):
        Path(name).touch()
    assert changes('"keyed.rule:Rule"', "keyed/table.npy")
    assert changes('{ agent = "keyed.rule:Rule", depends = ["notes.txt"] }', "notes.txt")
    assert not changes('"keyed.rule:Rule"', "unrelated.py")
    Path("saved/inner").mkdir(parents=True)
    for name in ("model.zip", "saved/inner/weights"):
        Path(name).touch()
    Path("keyed_loader.py").write_text("class Rule:\n    def __init__(self, task, path): pass")
    assert changes('{ agent = "keyed_loader:Rule", arguments.path = "model" }', "model.zip")
    assert changes('{ agent = "keyed_loader:Rule", arguments.path = "saved" }', "saved/inner/weights")
    assert changes('{ agent = "keyed.rule:Rule", depends = ["saved"] }', "saved/inner/weights")
    Path("keyed_algo.py").write_text("from cat_gym.agents import MaskedDoubleDQN\nclass Mine(MaskedDoubleDQN): pass")
    assert changes('{ algo = "keyed_algo:Mine", steps = 10 }', "keyed_algo.py")
    tensors, header = read_weights(V1 / "run" / "best.safetensors")
    write_tensors("mine.safetensors", tensors, header | {"settings": header["settings"] | {"algo": "keyed_algo:Mine"}})
    assert changes('"mine.safetensors"', "keyed_algo.py")
    monkeypatch.setattr("cat_gym.benchmark.entries.agent_file", lambda *_: Path("notes.txt"))
    assert changes('"pretrained"', "notes.txt")
    assert changes('{ algo = "lookahead", steps = 10, init = "pretrained-general" }', "notes.txt")


def test_code_edited_during_a_suite_is_not_filed_under_the_old_key(suite):
    with pytest.warns(UserWarning, match="suite.toml names keyed.rule:Rule"):
        (job,) = suite('"keyed.rule:Rule"')
    assert "cat-gym is not the code that the suite began with" in run_job(job, "other").error
    Path("keyed/parts/choice.py").write_text('NAME = "random"')
    assert "keyed.parts.choice is not the code that the suite began with" in run_job(job, job.own_code()).error


def test_runs_by_other_code_of_cat_gym_are_kept_only_on_request(cli, suite, monkeypatch):
    suite('"a-optimal"')
    assert "other code" not in cli("benchmark suite.toml --out out")
    monkeypatch.setattr("cat_gym.benchmark.definition.own_code", lambda with_agents: "edited")
    assert "1 run(s) were made by other code" in cli("benchmark suite.toml --out out --reuse-older")
    assert "Making 1 run(s) again" in cli("benchmark suite.toml --out out")
    assert summary()["runs_by_other_code"] == 0


def test_the_summary_has_each_seeds_length_at_equal_error(cli, suite):
    suite('"mi", "mi:marginalize", { agent = "a-optimal", randomesque = 2 }', seeds="[0, 1]")
    printed = cli("benchmark suite.toml --out out")
    assert "Non-standard: not 10,000 examinees; randomesque choice for a-optimal." in printed
    task = cat_gym.Task("pcat-cog", max_items=50)
    agents = {name: make_baseline(name, task) for name in ("mi", "mi:marginalize")}
    direct = cat_gym.compare(agents, task, examinees=30, seed=1, curve_examinees=0).summary["agents"]["mi:marginalize"]
    found = summary()["results"][1]["at_equal_error"]
    assert found["lengths"][1] == pytest.approx(direct["at_equal_error"]["variance"]["length"]["mean"], rel=1e-3)
    assert f"{np.mean(found['lengths']):.2f} [" in printed


def test_real_answers_are_read_with_options_and_kept_from_the_rule(cli, suite):
    names = cat_gym.load_bank("pcat-cog").item_names
    rows = [["who", "note", *names], *([f"p{row}", "x", *[str(row % 2)] * len(names)] for row in range(5))]
    Path("a.csv").write_text("\n".join(map(",".join, rows)))
    people = '{ file = "a.csv", rows = "-2:", id_column = "who", ignore = ["note"] }'
    (job,) = suite('"keyed.rule:Rule"', f'{{ bank = "pcat-cog", responses = {people} }}')
    assert job.task.population.ids == ["p3", "p4"]
    printed = cli("benchmark suite.toml --out out")
    assert "2 real examinees. Non-standard: real answers" in printed
    assert "Every seed tests the same people" in printed
    suite('"a-optimal"', f'{{ bank = "pcat-cog", responses = {people} }}', seeds="[0, 1]")
    assert "a low cost counts only beside a low error" in cli("benchmark suite.toml --out out")
    assert summary()["results"][0]["cost"]["high"] is None  # one rule on the same people, twice


@pytest.mark.parametrize(
    ("agent", "bank", "cause"),
    [
        ('"mi"', '{ generate = { n_items = 9 }, link = "logit" }', "describe a bank file"),
        ('"mi"', '{ generate = { n_items = 9 }, bank = "pcat-cog" }', "not both"),
        ('"mi"', '{ bank = "pcat-cog", responses = { rows = ":2" } }', "a table with 'file'"),
        ('"mi"', '{ bank = "pcat-cog", responses = { file = "a.csv", rows = 2 } }', "START:STOP"),
        ('{ agent = "mi:keep", nuisance = "drop" }', '"pcat-cog"', "contradicts"),
        ('{ agent = "mi", nuisance = "lose" }', '"pcat-cog"', "unknown nuisance"),
        ('{ agent = "mi", randomesque = 0 }', '"pcat-cog"', "randomesque must be"),
        ('{ agent = "mi", depends = ["nothing"] }', '"pcat-cog"', "files that exist"),
        ('{ algo = "dqn", steps = 9, seed = 1 }', '"pcat-cog"', "seed of its own"),
    ],
)
def test_a_key_that_cannot_be_honoured_is_refused(suite, agent, bank, cause):
    with pytest.raises(ValueError, match=cause):
        suite(agent, bank)


def test_any_keyword_of_load_bank_is_passed_on(suite):
    for source in ('bank = "pcat-cog"', "generate = { n_items = 20 }"):
        assert set(suite('"mi"', f"{{ {source}, prior_mean = 0.5 }}")[0].task.bank.prior_mean) == {0.5}


def test_a_key_that_changes_nothing_is_noted(suite):
    with pytest.warns(UserWarning, match="has no sheet"):
        suite('"mi"', '{ bank = "pcat-cog", sheet = "two" }')
    with pytest.warns(UserWarning, match="nuisance does not apply to a-optimal"):
        suite('{ agent = "a-optimal", nuisance = "keep" }')


@pytest.mark.parametrize(
    "damage", [{"settings": 1}, {"measures": {"length": {"mean": "x"}}}, {"training": []}, {"versions": [1]}]
)
def test_a_damaged_run_is_named(cli, damage):
    (path,) = (shutil.copytree(V1 / "benchmark", Path("out")) / "runs").glob("*.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    printed = cli(f"benchmark {V1 / 'suite.toml'} --out out", 1)
    assert f"{path} is damaged" in printed
    assert "Delete that file" in printed


def test_version_2_results_open():
    (job,) = read_suite(str(V1 / "suite.toml"))
    curve = read_run(V2 / "benchmark-run.json", job)["measures"]["length_by_error"]
    assert curve["length"][curve["own"]] == 25.75
    assert read_json(V2 / "benchmark-summary.json", "benchmark")["banks"]["bank"]["standard"] is False
    assert cat_gym.load_results(V2 / "comparison.json")["equal_error"]["agent"] == "mi"


@pytest.mark.parametrize(
    ("body", "cause"), [("raise SystemExit(3)", "SystemExit: 3"), ("import keyed_neighbour", "set PYTHONPATH")]
)
def test_a_failed_run_ends_with_its_cause(suite, body, cause):
    Path("keyed_failing.py").write_text(f"def Rule(task):\n    {body}")
    Path("keyed_neighbour.py").touch()
    Path("suite.toml").write_text('banks = ["pcat-cog"]\nagents = ["keyed_failing:Rule"]')
    job = read_suite("suite.toml")[0]
    sys.modules.pop("keyed_failing")
    assert cause in run_job(job, job.own_code()).error.splitlines()[-1]


def test_a_budget_share_applies_to_every_trained_agent_of_its_task(tmp_path):
    agents = 'agents = ["mi", { algo = "dqn", steps = 1000 }, { algo = "ppo", minutes = 2 }]'
    path = tmp_path / "suite.toml"
    path.write_text(f'seeds = [0]\nbanks = ["pcat-cog", "paper-sim"]\nbudget_share.paper-sim = 0.25\n{agents}')
    trained = [job.contender.training for job in read_suite(str(path)) if job.contender.training]
    assert [each.get("steps") or each["minutes"] for each in trained] == [1000, 2, 250, 0.5]
    path.write_text(f'banks = ["pcat-cog"]\nbudget_share.paper-sim = 0.25\n{agents}')
    with pytest.raises(ValueError, match="budget_share takes"):
        read_suite(str(path))
