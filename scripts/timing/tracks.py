"""The tracks' envs: beside one another, and beside another release in the same run."""

import itertools
import json
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import cat_gym
from cat_gym import TRACKS, Task, TaskFamily, registered_task
from cat_gym.envs.tasks import short_name
from cat_gym.io.storage import plain, stamp, versions
from cat_gym.report.tabulation import TextTable, number
from cat_gym.scripts.timing import workloads
from cat_gym.scripts.timing.peers import peer_task

ENVS, _ROUNDS = 256, 7
# It must run under any release, so it uses only what release 0.2.0 had. A line names a task, and gets its time a step.
_WORKER = f"""
import json, sys, time
import gymnasium as gym, numpy as np, cat_gym
cat_gym.set_num_threads(1)
print(json.dumps([cat_gym.__file__, cat_gym.__version__]), flush=True)
rng, envs = np.random.default_rng(0), {{}}
for line in sys.stdin:
    task, seconds = json.loads(line)
    if is_new := line not in envs:
        named = {{"task": cat_gym.registered_task(task)}} if isinstance(task, str) else task
        env = gym.make_vec("CATEnv-v0", {ENVS}, **named)
        envs[line] = env, env.reset(seed=0)[0]
    (env, observation), spent, steps, calls = envs[line], 0.0, 0, 0
    while calls < 60 if is_new else spent < seconds:
        actions = (rng.random(observation["action_mask"].shape) * observation["action_mask"]).argmax(axis=1)
        start = time.process_time()
        observation, *_, infos = env.step(actions)
        spent += time.process_time() - start
        steps, calls = steps + np.sum(infos.get("_masked_action", 0)), calls + 1
    envs[line] = env, observation
    print(spent / steps, flush=True)
"""


class _Release:
    """A process that times the cat-gym in a folder."""

    def __init__(self, process: Any, folder: Path) -> None:
        self._process, self._folder = process, folder
        file, self.version = self._reply()
        if Path(file).resolve().parents[1] != folder.resolve():
            raise ValueError(f"{folder} has no package cat_gym: give a checkout of the release, or its site-packages")

    def _reply(self) -> Any:
        if not (line := self._process.stdout.readline()):
            raise ValueError(f"the cat-gym in {self._folder} failed, with the error above")
        return json.loads(line)

    def seconds_a_step(self, task: Any, seconds: float) -> float:
        print(json.dumps([task, seconds]), file=self._process.stdin, flush=True)
        return self._reply()


@contextmanager
def _release_in(folder: Path) -> Iterator[_Release]:
    variables = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command, pipe = [sys.executable, "-P", "-c", _WORKER], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=variables) as process:
        yield _Release(process, folder)


def _in_turns(sides: list[tuple[_Release, Any]], seconds: float) -> dict[str, float]:
    """Medians over rounds that alternate, so that the sides meet the same load. A first round warms them up."""
    rounds = [[release.seconds_a_step(task, seconds / _ROUNDS) for release, task in sides] for _ in range(_ROUNDS + 1)]
    first, last = np.array(rounds[1:])[:, [0, -1]].T
    return {"seconds": np.median(first), "other_seconds": np.median(last), "ratio": np.median(first / last)}


def _spelled_out(task: Task, *left_out: str) -> dict[str, Any]:
    arguments = {name: value for name, value in Task.arguments_from(task.describe()).items() if name not in left_out}
    return plain(arguments | {"bank": task.bank.arguments()})


def _against_release() -> dict[str, tuple[Any, Any]]:
    """Our task, and the other release's."""
    families: Any = map(registered_task, ("RandomItems10", "RandomPassages10"))
    items, passages = (_spelled_out(family.task(0), "observation", "finite_horizon") for family in families)
    same = {"PaperSim": "PaperSim", "300 items, one factor": _spelled_out(peer_task())}
    same |= {
        "ten items, one factor": "SolvedOneFactor",
        "ten items, two factors": items,
        "the same, with passages": passages,
    }
    return {name: (task, task) for name, task in same.items()} | {
        "PaperSimAnswers, against PaperSim": ("PaperSimAnswers", "PaperSim")
    }


def _memory_growth(family: TaskFamily) -> float:
    """The memory held after ten times as many steps, over that held after the first."""
    tracemalloc.start()
    steps, held = workloads.vector_env(family, ENVS), []
    for count in (family.max_items, 9 * family.max_items):
        for _ in itertools.islice(steps, min(count, 500)):
            pass
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return held[1] / held[0]


def _planner_seconds(task: Task, seconds: float) -> float:
    """The 95th percentile of the time to choose for one person."""
    import torch

    from cat_gym.agents import load_agent

    torch.set_num_threads(1)
    env, agent = cat_gym.CATEnv(task=task), load_agent("pretrained-planner", task)
    times: list[float] = []
    agent.predict(observation := env.reset(seed=0)[0])
    while sum(times) < seconds:
        start = time.perf_counter()
        item = agent.predict(observation)[0]
        times.append(time.perf_counter() - start)
        observation, _, is_over, *_ = env.step(item)
        observation = env.reset()[0] if is_over else observation
    return float(np.quantile(times, 0.95))


def tracks_figures(seconds: float, against: Path | None) -> dict[str, Any]:
    figures: dict[str, Any] = {**stamp("speed"), "versions": versions(), "tracks": {}, "against": {}}
    with ExitStack() as stack:
        other = None if against is None else stack.enter_context(_release_in(against))
        ours = stack.enter_context(_release_in(Path(cat_gym.__file__).resolve().parents[1]))
        for name, (own, theirs) in _against_release().items() if other else ():
            figures["against"][name] = _in_turns([(ours, own), (other, theirs)], seconds)  # type: ignore[list-item]
        for name in (short_name(task_id) for ids in TRACKS.values() for task_id in ids):
            if not isinstance(family := registered_task(name), TaskFamily):
                figures["tracks"][name] = {"seconds": _in_turns([(ours, name)], seconds)["seconds"]}
                continue
            timed = _in_turns([(ours, name), (ours, _spelled_out(family.task(0)))], seconds)
            figures["tracks"][name] = timed | {
                "memory": _memory_growth(family),
                "planner": _planner_seconds(family, seconds),
            }
    return figures | {"other_version": other and other.version}


def tracks_text(figures: dict[str, Any]) -> str:
    rows = [
        [
            name,
            f"{1 / it['seconds']:,.0f}",
            *(number(it.get(key), ".2f") for key in ("ratio", "memory")),
            number(it.get("planner") and 1000 * it["planner"], ".1f"),
        ]
        for name, it in figures["tracks"].items()
    ]
    header = ["task", "steps a second", "time over one bank's", "memory, later over earlier", "planner's ms a choice"]
    parts = [f"{ENVS} envs on one thread, with random items.", TextTable(header, rows).text()]
    if figures["against"]:
        rows = [
            [name, *(f"{1e6 * it[key]:.1f}" for key in ("seconds", "other_seconds")), f"{1 / it['ratio']:.2f}×"]
            for name, it in figures["against"].items()
        ]
        parts.append(TextTable(["task", "µs a step", f"in {figures['other_version']}", "as fast"], rows).text())
    return "\n\n".join(parts)
