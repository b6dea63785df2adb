"""Reading a blueprint's tables: what is refused, by which row, and what the real ones give."""

import io
import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SHARED

import cat_gym
from cat_gym import Task, load_blueprint
from cat_gym.baselines import make_baseline
from cat_gym.evaluation import binding
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample

ITEMS = "ID,STID,Kind,Time,Key\n" + "".join(
    f"item{number + 1},{'aabbbcc'[number : number + 1]},{'xy'[number % 2]},{number if number != 7 else ''},SECRET\n"
    for number in range(8)
)
BANK = cat_gym.ItemBank(np.linspace(2, 0.6, 8)[:, None], np.zeros(8))
LENGTH, EACH = "C1,Number,Item,,3,3,", "C2,Number,Item,Per Stimulus,1,2,"


def frame(text):
    return pd.read_csv(io.StringIO(text))


def loaded(*rows, items=ITEMS, passages=None):
    constraints = frame("\n".join(["CONSTRAINT_ID,TYPE,WHAT,CONDITION,LB,UB,ONOFF", *rows]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no row about a stimulus")
        return load_blueprint(constraints, frame(items), passages and frame(passages))


def first_items(*rows, **tables):
    env = cat_gym.CATEnv(BANK, blueprint=loaded(*rows, **tables))
    return np.flatnonzero(env.reset(seed=0)[0]["action_mask"]).tolist()


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("R,Friend,Item,TIME > 1,,,", "'Friend' is not supported"),
        ("R,Number,Form,,1,1,", "WHAT must be"),
        ("R,Number,Item,TIME > 99,0,1,OFF", "matches 0"),
        ("R,Enemy,Item,TIME == 1,,,", "at least 2"),
        ("R,Number,Item,KIND,2,1,", "0 ≤ LB ≤ UB"),
        ("R,Number,Item,KIND,-1,1,", "0 ≤ LB ≤ UB"),
        ("R,Number,Item,KIND,1,,", "both LB and UB"),
        ("R,Number,Item,KIND,one,2,", "LB must hold numbers"),
        ("R,Number,Item,Per Test,2,4,", "LB = UB"),
        ("R,Sum,Item,TIME,0,9,", "TIME is missing in 1"),
        ("R,Sum,Item,KIND,0,9,", "must hold numbers"),
        ("R,Order,Item,TIME,,,", "every value of TIME"),
        ("R,Number,Item,Kind,0,3,", "write KIND"),
        ("R,Number,Stimulus,Per Stimulus,1,2,", "WHAT must be Item"),
        ("R,Order,Item,KIND,,,", "without a passage"),
        ("R,Average,Stimulus,W,0,2,", "the number of stimuli"),
    ],
)
def test_a_rule_that_we_cannot_take_is_refused_by_its_row(row, cause):
    with pytest.raises(ValueError, match=rf"(row 2 \(R\)|R \(row 2).*{cause}"):
        loaded(LENGTH, EACH, row, passages="STID,W\na,1\nb,2\nc,3")


@pytest.mark.parametrize(
    ("rows", "tables", "cause"),
    [
        ([], {"items": ITEMS + "item1,a,x,1,A"}, "several rows for the ID item1"),
        ([], {"items": ITEMS.replace("ID,STID", "NAME,STID")}, "needs the column ID"),
        ([], {"items": ITEMS.replace("Time", "KIND")}, "two columns are: KIND"),
        ([], {"items": ITEMS + "item9,,x,1,A"}, "lacks these items of the blueprint's attributes: item9"),
        ([], {"items": ITEMS.replace("item8", "other")}, "attributes lack these items of custom: item8"),
        ([EACH], {"passages": "STID\na\nb"}, "lacks the STID c"),
        ([EACH], {"items": ITEMS.replace("STID", "TEXT")}, "gives no item an STID"),
        (["S,Number,Stimulus,,1,2,"], {}, "needs a row Number, Item, Per Stimulus"),
        (["S,Number,Stimulus,,1,2,"], {"passages": "STID,LB,UB\na,1,2\nb,,2\nc,1,2"}, "both LB and UB"),
    ],
)
def test_tables_that_do_not_fit_together_are_refused(rows, tables, cause):
    with pytest.raises(ValueError, match=cause):
        first_items(LENGTH, *rows, **tables)


def test_an_impossible_blueprint_names_just_the_rows_that_conflict():
    harmless = [f"H{number},Number,Item,TIME >= {number},0,3," for number in range(6)]
    rows = [
        'X,Number,Item,"KIND == ""x""",2,3,',
        *harmless[:3],
        LENGTH,
        *harmless[3:],
        "Y,Number,Item,\"KIND == 'y'\",2,3,",
    ]
    with pytest.raises(ValueError, match="no test can meet") as refusal:
        loaded(*rows)
    assert [line.split()[0] for line in str(refusal.value).splitlines()[1:]] == ["X", "C1", "Y"]
    with pytest.raises(ValueError, match=r"length \(the task's: 1 items\)\n  X \(row 0"):
        Task(BANK, blueprint=loaded(rows[0], LENGTH), fixed_length=1)


def test_passages_follow_their_rows():
    one = "S,Number,Stimulus,,1,1,"
    assert first_items(LENGTH, one, EACH) == list(range(8))
    assert first_items(LENGTH, one, passages="STID,LB,UB\na,1,1\nb,3,3\nc,1,2") == [2, 3, 4, 5, 6, 7]
    assert first_items(LENGTH, one, EACH, 'I,Include,Item,"ID == ""item6""",,,') == [5, 6, 7]
    assert first_items(LENGTH, one, f"{EACH}OFF", "N,Exclude,Item,is.na(STID),,,") == [2, 3, 4]
    # Of one or two passages: the total over two is at least 1.5, and over one at most 3.
    average = ["S,Number,Stimulus,,1,2,", "A,Average,Stimulus,W,1.5,3,"]
    assert first_items(LENGTH, EACH, *average, passages="STID,W\na,3\nb,1\nc,9") == [0, 1, 7]


@pytest.mark.parametrize(
    ("rows", "passages", "note"),
    [
        ([], None, "not kept together by their STID"),
        ([EACH], "STID,LB,UB\na,1,1\nb,1,1\nc,1,1", "LB and UB are not used, since"),
        ([EACH], "STID\na\nb\nc\nTotal", "no item has the STID Total"),
        ([EACH, "K,Number,Item,\"KIND %in% c('x', 'Y')\",0,3,"], None, "no row has 'Y'"),
        ([EACH, "E,Enemy,Item,TIME < 2,0,2,"], None, "Enemy has no bounds"),
        ([EACH, "E,Enemy,Item,TIME < 2,,,no"], None, "'no' leaves it on"),
    ],
)
def test_what_is_not_used_is_named(rows, passages, note):
    constraints = frame("\n".join(["constraint_id,type,what,condition,lb,ub,onoff", LENGTH, *rows])).assign(Who="me")
    with pytest.warns(UserWarning) as notes:
        load_blueprint(constraints, frame(ITEMS), passages and frame(passages))
    assert len(notes) == 2 and all(any(part in str(each.message) for each in notes) for part in (note, "used: WHO"))


def test_a_task_keeps_its_blueprint_and_its_length():
    blueprint = loaded(LENGTH, EACH, "K,Number,Item,KIND,1,2,")
    task = Task(BANK, constraints=[blueprint])
    stored = json.dumps(task.describe())
    again = Task(BANK, **Task.arguments_from(json.loads(stored)))
    assert again.describe() == task.describe() == Task(BANK, blueprint=blueprint).describe()
    assert (task.fixed_length, len(task.passages), task.own_parts) == (3, 3, {}) and "SECRET" not in stored
    longer = task.replace(blueprint=loaded("C1,Number,Item,,4,4,"))
    assert (longer.fixed_length, len(longer.passages), task.replace(threshold=0.3).fixed_length) == (4, 0, None)
    assert longer.difference_from(task.describe()) == "it had another blueprint"
    assert task.replace(constraints=[]).describe() == Task(BANK).describe()
    assert task.replace(stop="precision=0.5").max_items == task.replace(threshold=0.5, max_items=7).max_items == 3


def test_a_data_frame_is_read_as_r_would_read_its_file():
    items = frame(ITEMS)[["ID"]].assign(**{"Content area": list("abababab"), "P": np.float32([0.1, 0.2] * 4)})
    rows = [("Number", "", 2), ("Exclude", "P <= 0.1", None), ("Order", "CONTENT.AREA", None)]
    constraints = pd.DataFrame(rows, columns=["TYPE", "CONDITION", "LB"]).assign(WHAT="Item", UB=lambda rows: rows.LB)
    with pytest.warns(UserWarning, match="the order is a, b"):
        task = Task(BANK, blueprint=load_blueprint(constraints, items))
    for each in (task, Task(BANK, **Task.arguments_from(task.describe()))):
        assert cat_gym.CATEnv(task=each).reset()[0]["action_mask"].tolist() == [0, 1] * 4


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_items": 2}, "more than max_items=2"),
        ({"enemies": [[0, 1]]}, "add them to its rows"),
        ({"responses": [[1] * 8], "held_out": 0.2}, "held_out could take away"),
        ({"stop": "budget=5"}, "a Sum among its rows"),
        ({"passages": [([0, 1, 2], 1.0)]}, "as the blueprint's STID does"),
        ({"responses": [[1] * 8, [1, 1] + [np.nan] * 6]}, "leave out 2"),
        ({"constraints": [cat_gym.registered_task("Blueprint").blueprint]}, "one blueprint"),
        ({"blueprint": {"constraints": "a.csv", "attributes": "b.csv"}}, "what load_blueprint returns"),
    ],
)
def test_what_could_break_a_blueprint_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Task(BANK, **{"blueprint": loaded(LENGTH, EACH), **settings})


def test_the_rule_that_keeps_out_the_best_items_binds():
    task = Task(BANK, blueprint=loaded(LENGTH, "FEW,Number,Item,TIME < 3,0,1,", "LAX,Number,Item,KIND,0,3,"))
    length, few, lax = (rule["gain"] for rule in binding.of_rules(task))
    assert length is None and few > 0.03 and lax == 0
    given = np.array([[1, 0, 0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 0, 1, 0, 1]]) > 0
    assert binding.in_tests(task, given) == [None, {"least": 0, "most": 0.5}, {"least": 0, "most": 0.5}]


def test_the_pools_are_seed_0_of_their_recipes(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "docs"), *sys.path])
    from draw_pools import tasks

    for name, arguments in tasks().items():
        assert arguments == json.loads((ROOT / f"cat_gym/envs/task_data/{name}.json").read_text())


def count_by_pandas(constraints, items):
    """The rows that a test breaks. The real conditions are near enough to pandas's own."""
    for row in constraints[(constraints.ONOFF != "OFF") & (constraints.WHAT == "Item")].itertuples():
        condition = "" if pd.isna(row.CONDITION) else row.CONDITION
        if row.TYPE == "Order":
            holds = items[condition].is_monotonic_increasing
        elif condition in ("Per Stimulus", "SUBCONTENT"):
            counts = items["STID" if condition == "Per Stimulus" else condition].value_counts()
            holds = counts.between(row.LB, row.UB).all() and len(counts) == (6 if "Per" in condition else 14)
        else:
            query = condition.replace("%in% c", "in ").replace("!is.na(FACIT)", "FACIT.notna()")
            count = len(items.query(query)) if query else len(items)
            counts = {"Enemy": (0, 1), "Include": (2,), "Exclude": (0,), "AllOrNone": (0, 2)}.get(row.TYPE)
            holds = count in counts if counts else row.LB <= count <= row.UB
        if not holds:
            yield row.CONSTRAINT_ID


@pytest.mark.skipif(not (SHARED / "real").exists(), reason="needs TestDesign's pools")
@pytest.mark.filterwarnings("ignore:.*scaling constant")
@pytest.mark.parametrize(("name", "length"), [("science", 30), ("reading", 30), ("fatigue", 12)])
def test_the_real_pools_load_unchanged_and_give_valid_tests(name, length):
    files = [SHARED / f"real/blueprints/{name}-{table}.csv" for table in ("constraints", "attributes", "passages")]
    bank = cat_gym.load_bank(SHARED / f"real/banks/testdesign-{name}.csv")
    task = Task(bank, constraints=[load_blueprint(*filter(lambda file: file.exists(), files))])
    constraints, items = pd.read_csv(files[0]), pd.read_csv(files[1]).rename(columns=str.upper)
    assert task.fixed_length == length and list(count_by_pandas(constraints, items[:length]))
    for rule in ("random", "shadow-test"):
        for test in play(make_baseline(rule, task, seed=0), task, draw_sample(task, 2)).items:
            assert not list(count_by_pandas(constraints, items.iloc[test]))


@pytest.mark.parametrize(("name", "least"), [("Blueprint", 1.1), ("ReadingBlueprint", 1.04)])
def test_greedy_choice_is_behind_the_shadow_test(name, least):
    task = cat_gym.registered_task(name)
    greedy, shadow = (
        play(make_baseline(rule, task), task, draw_sample(task, 30)).cost for rule in ("min-variance", "shadow-test")
    )
    assert greedy.mean() > least * shadow.mean()
