"""What a skip means and what it counts toward, and decisions that are unsure or absent."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from serving import IN_ORDER, InOrder, served

import cat_gym
from cat_gym import ItemBank, LiveTest, Task

PLAIN = ItemBank([[1.0]] * 12, np.zeros(12), groups=list("aaaabbbbcccc"), threshold=0.01)
KEYED = PLAIN.replace(choices=[["x", "y"]] * 12, keys=["B"] * 12)
LOW_MARK = "classification=-0.5:0.95"


def sat(task, answers, path=None, **options):
    test, answers = LiveTest(InOrder(), task, path, **options), iter(answers)
    while not test.finished:
        test.next_item()
        test.record(next(answers, 1))
    return test


def items_of(test):
    return [item for item, _ in test.log]


def test_on_a_keyed_test_a_skip_is_a_wrong_answer():
    task = Task(KEYED, stop=LOW_MARK)
    skipping, failing = sat(task, [None] * 12), sat(task, [0] * 12)
    assert (items_of(skipping), skipping.passed, skipping.confident) == (items_of(failing), False, True)
    # After n wrong answers, 1 − Φ(θ) has the density of a power: the chance of θ ≥ −0.5 is Φ(0.5) to the n + 1.
    assert skipping.pass_chance == pytest.approx(0.69146 ** (skipping.skipped + 1), abs=0.002)
    assert [step.mean for step in skipping.steps] == [step.mean for step in failing.steps]


@pytest.mark.parametrize(
    ("top", "choices", "key", "meaning"),
    [
        (1, [], "42", "wrong"),
        (1, ["x", "y"], "A", "wrong"),
        (1, ["r", "s"], "r", "wrong"),
        (1, ["x", "y"], "reverse", "ignored"),
        (1, ["x", "y"], "", "ignored"),
        (2, ["x", "y", "z"], "0|2|1", "wrong"),
        (2, ["x", "y", "z"], "2|1|0", "ignored"),
        (2, ["x", "y", "z"], "reverse", "ignored"),
    ],
)
def test_only_a_key_with_a_right_answer_makes_a_skip_wrong(top, choices, key, meaning):
    bank = ItemBank([[1.0]], [[1.0, -1.0][:top]], choices=[choices], keys=[key])
    assert LiveTest(InOrder(), Task(bank)).skip_rules.meaning == meaning


def test_ignored_skips_are_limited_and_decide_nothing():
    test = sat(Task(KEYED, stop=LOW_MARK), [None] * 12, skip="ignored")
    assert (test.skipped, test.length, test.reason, test.passed, test.confident) == (6, 0, "max_skips", None, None)
    assert test.estimate().interval()[0] == pytest.approx([-1.96, 1.96], abs=0.03)
    for options in ({"skip": "free"}, {"max_skips": -1}):
        with pytest.raises(ValueError, match="skip"):
            LiveTest(InOrder(), Task(KEYED), **options)


def test_wrong_skips_alone_pass_nobody():
    test = sat(Task(KEYED, stop="classification=-1.5:0.99", max_items=2), [None] * 2)
    assert (test.pass_chance > 0.5, test.passed) == (True, None)


class NoNeighbours(cat_gym.Constraint):
    needs = ()

    def allowed(self, state):
        return ~np.roll(state.given, 1, axis=1)


@pytest.mark.parametrize("skip", ["wrong", "ignored"])
@pytest.mark.parametrize(
    ("settings", "shown"),
    [
        ({"max_items": 4}, [0, 1, 2, 3]),
        ({"fixed_length": 3, "enemies": [[0, 1, 2]]}, [0, 3, 4]),
        ({"fixed_length": 4, "content_limits": {"a": (None, 2), "c": (1, None)}}, [0, 1, 4, 8]),
        ({"stop": "budget=3"}, [0, 1, 2]),
        ({"stop": "budget=6", "costs": [3, 2, 2, *[1] * 9]}, [0, 1, 3]),
        ({"fixed_length": 3, "constraints": NoNeighbours()}, [0, 2, 4]),
    ],
)
def test_a_skipped_item_counts_as_seen(skip, settings, shown):
    assert items_of(sat(Task(PLAIN, **settings), [None, None], skip=skip, max_skips=2)) == shown


def test_ignored_skips_do_not_meet_the_shortest_length():
    assert sat(Task(PLAIN, threshold=0.9, min_items=3), [None, 1, None]).length == 3


def test_a_test_from_before_these_rules_keeps_its_own(tmp_path):
    task, path = Task(KEYED, fixed_length=2, enemies=[[0, 1]]), tmp_path / "test.json"
    LiveTest(InOrder(), task, path)
    document = {key: value for key, value in json.loads(path.read_text()).items() if "skip" not in key}
    path.write_text(json.dumps(document | {"format_version": 2}))
    for answer in [None] * 7 + [1, 1]:
        test = LiveTest.resume(InOrder(), task, path)
        test.next_item()
        test.record(answer)
    assert (items_of(test), test.reason) == (list(range(9)), "fixed_length")
    assert test.estimate().mean == pytest.approx(sat(task, [1, 1]).estimate().mean)


def test_the_terminal_and_its_file_say_what_a_decision_lacks(cli, monkeypatch):
    cat_gym.save_bank(KEYED, "bank.npz")
    start = f"administer --bank bank.npz {IN_ORDER} --stop {LOW_MARK} --max-items 2 --skip ignored --overwrite"
    for typed, skips, said, decision in (
        ("s\ns\n", 2, "No decision", [None, None]),
        ("s\ns\nb\n", 1, "short of the confidence", [True, False]),
    ):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        printed = cli(f"{start} --max-skips {skips} --out test.json")
        assert said in printed and ("no more items may be skipped" in printed) == (skips == 1)
        assert [
            json.loads(Path("test.json").read_text())["outcome"][key] for key in ("passed", "confident")
        ] == decision
    assert "keeps its own" in cli("administer --out test.json --resume --skip wrong", 1)


@pytest.mark.parametrize(("skip", "of_skips", "score"), [("", False, "0"), ("--skip ignored --max-skips 3", None, "")])
def test_a_server_passes_nobody_for_skipping(cli, skip, of_skips, score):
    cat_gym.save_bank(KEYED, "bank.npz")
    options = f"--bank bank.npz {IN_ORDER} --stop {LOW_MARK} --max-items 3 --enemies item1,item2 --show-result {skip}"
    with served(options) as client:
        results = []
        for bodies in ([{"answer": None}] * 3, [{"answer": None}, {"choice": 1}, {"choice": 0}]):
            test = client.start(person="a;=1+1;")
            for body, item in zip(bodies, (0, 2, 3), strict=True):
                assert test["item"]["number"] == item
                test = client.reply(test, **body)
            results.append(test["result"])
        tests, answers = (client.ok(f"/api/{name}.csv", headers=client.owner) for name in ("tests", "answers"))
    wanted = [(of_skips, of_skips), (True, False)]
    assert [(result["passed"], result["confident"]) for result in results] == wanted
    rows = list(csv.DictReader(tests.splitlines()))
    assert [(row["passed"], row["confident"]) for row in rows] == [
        (str(of_skips).replace("None", ""),) * 2,
        ("True", "False"),
    ]
    assert ";=" not in tests + answers
    assert [row["answer"] for row in csv.DictReader(answers.splitlines()) if row["skipped"] == "True"] == [score] * 4
    Path("answers.csv").write_text(answers)
    cli("score answers.csv --bank bank.npz --out scores.csv")
    scored = list(csv.DictReader(Path("scores.csv").read_text().splitlines()))[-1]
    assert float(scored["mean_1"]) == pytest.approx(results[1]["mean"][0], abs=0.002)
    cli(f"score answers.csv --bank bank.npz --key {'B' * 12} --answer-column choice --out anew.csv")
    assert Path("anew.csv").read_text() == Path("scores.csv").read_text()


@pytest.mark.parametrize(("right", "is_odd"), [(range(6), False), (range(6, 12), True)])
def test_the_terminal_and_the_owner_are_told_of_a_misfit_with_skips_as_they_count(cli, monkeypatch, right, is_odd):
    cat_gym.save_bank(bank := KEYED.replace(intercepts=np.linspace(2, -2, 12)), "bank.npz")
    expected = round(cat_gym.Posterior(bank, range(12), [item in right for item in range(12)]).fit, 2)
    options = f"--bank bank.npz {IN_ORDER} --fixed-length 12"
    monkeypatch.setattr("sys.stdin", io.StringIO("".join("b\n" if item in right else "s\n" for item in range(12))))
    printed = cli(f"administer {options} --out test.json")
    assert f"Person fit: {expected:.2f}" in printed and ("do not fit" in printed) == is_odd
    with served(options) as client:
        test = client.start()
        for item in range(12):
            test = client.reply(test, **({"choice": 1} if item in right else {"answer": None}))
        client.start()
        done, begun = csv.DictReader(client.ok("/api/tests.csv", headers=client.owner).splitlines())
        listed = client.ok("/api/tests", headers=client.owner)["tests"]
    assert (float(done["fit"]), done["misfit"], begun["fit"]) == (pytest.approx(expected, abs=0.02), str(is_odd), "")
    assert [each["misfit"] for each in listed] == [is_odd, None]


def test_a_decision_before_the_least_length_is_not_confident():
    test = sat(Task(KEYED, stop=LOW_MARK, min_items=10), [1] * 3 + [None] * 9, skip="ignored")
    assert (test.reason, test.pass_chance > 0.95, test.passed, test.confident) == ("max_skips", True, True, False)


def test_wrong_skips_that_would_raise_the_estimate_are_named():
    with pytest.warns(UserWarning, match="raises the estimate.*: item2$"):
        LiveTest(InOrder(), Task(ItemBank([[1.0], [-1.0]], [0.0, 0.0], keys=["7", ""])))


def test_a_number_is_not_marked_against_keys_that_are_letters(cli, monkeypatch):
    cat_gym.save_bank(PLAIN.replace(keys=["B"] * 12), "bank.npz")
    monkeypatch.setattr("sys.stdin", io.StringIO("2\nb\n"))
    assert "so type the letter" in cli("administer --bank bank.npz --agent mi --fixed-length 1 --out test.json")
    assert [step["answer"] for step in json.loads(Path("test.json").read_text())["log"]] == [1]
