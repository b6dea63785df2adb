"""The speed of training: a learner's env steps, and two runs at once against one."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from time import perf_counter
from typing import Any

from cat_gym import Task
from cat_gym.checks import real_number
from cat_gym.scripts.timing.workloads import Workload

_STEPS_AN_ITEM = 256
_WARM_UP_STEPS = 8_192  # past the first updates of every algorithm


def learner(task: Task, algo: str = "dqn", **options: Any) -> Workload:
    """The env steps of an off-policy algorithm on one thread, with its choices and updates, once ε has fallen."""
    from stable_baselines3.common.logger import Logger

    from cat_gym.agents import CATVecEnv
    from cat_gym.agents.registry import build_model, find_recipe
    from cat_gym.agents.training.threads import training_threads

    recipe = find_recipe(algo)
    model = build_model(recipe, CATVecEnv(recipe.envs, task=task), {"exploration_steps": 1, **options}, 0)
    model.set_logger(Logger(None, []))
    steps = _WARM_UP_STEPS
    while True:
        with training_threads(recipe, 1):
            before, start = model.num_timesteps, perf_counter()
            model.learn(steps, reset_num_timesteps=False)
            seconds = perf_counter() - start
        if before:
            yield seconds, model.num_timesteps - before
        steps = _STEPS_AN_ITEM


def two_runs_at_once(algo: str = "dqn", seconds: float = 20.0) -> dict[str, float]:
    """Env steps a second of a default run `alone`, of the slower of two `together`, and the `share` that it keeps.

    Each run is a process that calls `train` for this many seconds. The figures need two idle cores.
    """
    real_number(seconds, "seconds")
    alone, together = (min(_speeds(algo, seconds, runs)) for runs in (1, 2))
    return {"alone": alone, "together": together, "share": together / alone}


def _speeds(algo: str, seconds: float, runs: int) -> list[float]:
    command = [sys.executable, "-P", "-m", __name__, algo, str(seconds)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        children: list[Any] = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(runs)]
        for child in children:
            child.stdout.readline()
        for child in children:  # all have warmed up, so they start together
            child.stdin.close()
        printed = [child.stdout.read() for child in children]
    if any(child.returncode for child in children):
        raise OSError(f"a timed run of {algo} failed")
    return [float(text) for text in printed]


def _timed_run(algo: str, seconds: float) -> None:
    from cat_gym.agents import TrainingSettings, train

    def speed(**budget: Any) -> float:
        with tempfile.TemporaryDirectory() as folder:
            settings = TrainingSettings(algo, validation_examinees=1, **budget)
            progress = train(Task(), folder, settings, progress_bar=False)
        return progress.steps / progress.seconds

    speed(steps=_WARM_UP_STEPS)
    print("ready", flush=True)
    sys.stdin.read()
    print(speed(minutes=seconds / 60))


if __name__ == "__main__":
    _timed_run(sys.argv[1], float(sys.argv[2]))
