"""Draws the picture of each registered task in docs/tasks: `python docs/draw_tasks.py`."""

import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.envs.tasks import short_name
from cat_gym.report.figures import picture

TESTS, DRAWN = 200, 12


def play(env, agent, seed):
    """What was spent and what decides the test, after each step; and the last `info`."""
    task, observation = env.unwrapped.task, env.reset(seed=seed)[0]
    path, info = [], {}
    while True:
        state = task.state_of({key: values[None] for key, values in observation.items()})
        variance = state.variance.max() if task.referee.precision else state.variance.mean()
        path.append((state.spent[0], state.pass_chance[0] if task.referee.classification else variance))
        if "cost" in info:
            return np.array(path), info
        observation, *_, info = env.step(agent.predict(observation)[0])


def draw(task_id):
    env = gym.make(task_id)
    task, agent = env.unwrapped.task, make_baseline("best-rule", env)
    bank, referee = task.bank, task.referee
    tests = [play(env, agent, None if test else 0) for test in range(TESTS)]
    unit = "seconds" if referee.needs_spent else "items"
    with picture(9, 2.2) as (figure, buffer):
        left, middle, right = figure.subplots(1, 3)
        reach = np.abs(bank.loadings).max()
        image = left.imshow(bank.loadings.T, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=left)
        left.set_yticks(range(bank.n_factors), [f"{k}{'*' * (k in task.targets)}" for k in range(bank.n_factors)])
        left.set(title="Loadings", xlabel="item", ylabel="factor (* target)")
        for path, _ in tests[-DRAWN:]:
            middle.plot(*path.T, "-", linewidth=0.8, color="C0", alpha=0.6)
            middle.plot(*path[-1], "o", markersize=3, color="C1")
        if stop := referee.classification:
            bounds, label = (stop.confidence, 1 - stop.confidence), "chance of passing"
        elif referee.precision:
            bounds, label = (task.threshold,), "worst target variance"
        else:
            bounds, label = (), "mean target variance"
        for bound in bounds:
            middle.axhline(bound, color="0.3", linestyle=":", linewidth=1)
        middle.set(title=f"{DRAWN} tests under best-rule", xlabel=unit, ylabel=label, ylim=(0, None))
        counts_items = referee.goals and not referee.needs_spent
        bins = np.arange(0.5, task.max_items + 1) if counts_items else 25
        right.hist([info["cost"] for _, info in tests], bins)
        right.set(title=f"Cost of {TESTS} tests", xlabel=unit if referee.goals else label, ylabel="tests")
    (Path(__file__).parent / "tasks" / f"{short_name(task_id)}.png").write_bytes(buffer.getvalue())


if __name__ == "__main__":
    for task_id in sys.argv[1:] or cat_gym.TASKS:
        draw(task_id)
