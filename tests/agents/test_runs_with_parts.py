"""Training runs on a task with a user's parts."""

import json
import linecache

import pytest
from own_parts import Banned, SmallTrace, coins
from test_wrapped_runs import items_of, played, run

from cat_gym import Task
from cat_gym.agents import load_agent
from cat_gym.fingerprints import fingerprint, same, without_source


@pytest.mark.parametrize("algo", ["dqn", "maskable-ppo"])
@pytest.mark.filterwarnings("ignore:nothing was learned")
def test_a_run_records_its_parts_and_needs_them_again(algo, small_bank, tmp_path):
    task = Task(small_bank, max_items=8, constraints=Banned(range(20)), stop=SmallTrace(), people=coins)
    run(task, tmp_path, algo)
    assert list(json.loads((tmp_path / "run.json").read_text())["task"]["parts"]) == list(task.own_parts)
    assert min(map(min, items_of(played(load_agent(tmp_path, task), task)))) >= 20
    for changes, words in [
        ({"constraints": None}, "the constraint Banned"),
        ({"stop": "precision"}, "the stop SmallTrace"),
    ]:
        with pytest.raises(ValueError, match=f"trained with {words}"):
            load_agent(tmp_path, task.replace(**changes))
    for changes, words in [
        ({"people": None}, "the people of coins"),
        ({"stop": SmallTrace(0.8)}, "the stop SmallTrace"),
    ]:
        with pytest.warns(UserWarning, match=f"trained with {words}"):
            load_agent(tmp_path, task.replace(**changes))
        with pytest.raises(ValueError, match=f"cannot resume .*{words}"):
            run(task.replace(**changes), tmp_path, algo, 80, resume=True)
    assert run(task.replace(constraints=Banned(range(20))), tmp_path, algo, 80, resume=True).steps == 80


def test_the_command_resumes_when_its_parts_are_named_again(cli):
    parts, small = "--constraint own_parts:Banned --stop own_parts:SmallTrace", "--envs 4 --validation-examinees 2"
    cli(f"train --bank pcat-cog --algo a2c --steps 20 {small} --out run {parts}")
    assert "it had the constraint Banned" in cli("train --out run --resume --steps 40", 1)
    assert "40 steps" in cli(f"train --out run --resume --steps 40 {parts}")
    assert (
        parts.split(" --")[0]
        in load_agent("run", Task("pcat-cog", constraints=Banned(), stop=SmallTrace())).metadata["command"]
    )


def defined(source, name=None):
    """As in a notebook, or without a name as at a prompt, which keeps no source."""
    scope = {"__name__": "__main__", "LIMIT": 3}
    if name:
        linecache.cache[name] = (len(source), None, source.splitlines(True), name)
    exec(compile(source, name or "<stdin>", "exec"), scope)
    return fingerprint(scope["f"])


def test_code_is_known_by_its_source_but_not_by_its_comments():
    plain = defined("def f(x):\n    return x + LIMIT\n", "<one>")
    assert same(plain, defined('\n\ndef f(x):\n    """Adds."""\n    return (x +  LIMIT)  # why\n', "<two>"))
    assert not same(plain, defined("def f(x):\n    return x - LIMIT\n", "<three>"))
    assert not same(plain, defined("LIMIT = 4\ndef f(x):\n    return x + LIMIT\n", "<four>"))
    assert list(without_source([plain, defined("def f(x):\n    return x\n")])) == ["f"]
    of_release_2 = {"name": "f", "code": "3.11:0123456789abcdef", "reads": {"LIMIT": 3}}
    assert same(of_release_2, plain) and not same({**of_release_2, "reads": {"LIMIT": 4}}, plain)
