"""Draws the picture of each registered task in docs/tasks: `python docs/draw_tasks.py`."""

import itertools
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.envs.tasks import short_name
from cat_gym.report.figures import picture

TESTS, DRAWN = 200, 12
TRACKS_OWN = [*cat_gym.TRACKS["one-bank"][2:], *cat_gym.TRACKS["new-banks"]]  # the others have tests like one of TASKS


def tests_of(task):
    """For each test: what was spent and what decides it, after each step; and its cost."""
    env, agent, path = gym.make("CATEnv-v0", task=task), make_baseline("best-rule", task), []
    observation, info = env.reset(seed=0)
    while True:
        if info.get("test_ended"):  # in a cohort, the observation is now the next person's
            yield np.array([*path, (len(path), info["test_cost"])]), info["test_cost"]
            path = []
        state = task.state_of({key: values[None] for key, values in observation.items()})
        variance = state.variance.max() if task.referee.precision else state.variance.mean()
        path.append((state.spent[0], state.pass_chance[0] if task.referee.classification else variance))
        if "cost" in info:
            yield from [] if task.cohort else [(np.array(path), info["cost"])]
            (observation, info), path = env.reset(), []
        else:
            observation, *_, info = env.step(agent.predict(observation)[0])


def draw(task_id):
    """A family is shown by its first test bank."""
    task = cat_gym.registered_task(task_id)
    task = task.task(0, "test") if isinstance(task, cat_gym.TaskFamily) else task
    bank, referee, tests = task.bank, task.referee, list(itertools.islice(tests_of(task), TESTS))
    unit = "cost so far" if referee.needs_spent and not task.blueprint else "items"
    with picture(9, 2.2) as (figure, buffer):
        left, middle, right = figure.subplots(1, 3)
        reach = np.abs(bank.loadings).max()
        image = left.imshow(bank.loadings.T, "RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
        figure.colorbar(image, ax=left)
        left.set_yticks(range(bank.n_factors), [f"{k}{'*' * (k in task.targets)}" for k in range(bank.n_factors)])
        left.set(title="Loadings", xlabel="item", ylabel="factor (* target)")
        for path, _ in tests[:: TESTS // DRAWN][:DRAWN]:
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
        right.hist([cost for _, cost in tests], bins)
        right.set(
            title=f"Cost of {TESTS} tests",
            xlabel=unit.removesuffix(" so far") if referee.goals else label,
            ylabel="tests",
        )
    (Path(__file__).parent / "tasks" / f"{short_name(task_id)}.png").write_bytes(buffer.getvalue())


if __name__ == "__main__":
    for task_id in sys.argv[1:] or [*cat_gym.TASKS, *TRACKS_OWN]:
        draw(task_id)
