"""Prints blueprints.md's table: `python docs/measure_blueprints.py EXAMINEES [FOLDER]`.

The folder has TestDesign's science and reading pools, as banks/testdesign-NAME.csv and blueprints/NAME-TABLE.csv.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.episode.blueprints import highs
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.report.tabulation import TextTable

TIMED_TESTS = 20


def real_task(folder, name):
    files = [folder / f"blueprints/{name}-{table}.csv" for table in ("constraints", "attributes", "passages")]
    with warnings.catch_warnings(action="ignore"):
        bank = cat_gym.load_bank(folder / f"banks/testdesign-{name}.csv")
    return cat_gym.Task(bank, blueprint=cat_gym.load_blueprint(*filter(Path.exists, files)))


def milliseconds(task):
    """A single env's step under random items, which leave the hardest masks; and a shadow test under HiGHS."""
    env, rng, rule = cat_gym.CATEnv(task=task), np.random.default_rng(0), make_baseline("shadow-test", task)
    program, steps, solves = task.blueprint.program, [], []
    for seed in range(TIMED_TESTS):
        observation = env.reset(seed=seed)[0]
        for step in range(task.max_items):
            if step == seed:
                values = rule.values({key: each[None] for key, each in observation.items()})[0]
                passages = (0, len(program.sizes) - program.items)
                given, values = np.pad(observation["responses"] != 0, passages), np.pad(values, passages)
                start = time.process_time()
                highs.solve(program, given.astype(float), program.sizes, values / values.max())
                solves.append(time.process_time() - start)
            item, start = rng.choice(np.flatnonzero(observation["action_mask"])), time.process_time()
            observation = env.step(item)[0]
            steps.append(time.process_time() - start)
    return 1e3 * np.mean(steps), 1e3 * np.mean(solves)


def row(name, task, examinees):
    sample = draw_sample(task, examinees)
    shadow, *others = (
        play(make_baseline(rule, task), task, sample) for rule in ("shadow-test", "min-variance", "best-rule")
    )
    gaps = [(each.cost - shadow.cost) / shadow.cost.mean() for each in others]
    cells = [f"{gap.mean():+.1%} ± {196 * gap.std() / len(gap) ** 0.5:.1f}" for gap in gaps]
    step, solve = milliseconds(task)
    times = (step, 1e3 * shadow.seconds / shadow.steps.sum(), solve)
    return [name, f"{shadow.cost.mean():.4f}", *cells, *(f"{each:.2g}" for each in times)]


if __name__ == "__main__":
    cat_gym.set_num_threads(1)
    tasks = {name: cat_gym.registered_task(name) for name in ("Blueprint", "ReadingBlueprint")}
    tasks |= {name: real_task(Path(folder), name) for folder in sys.argv[2:] for name in ("science", "reading")}
    header = [
        "pool",
        "shadow-test",
        "min-variance",
        "best-rule",
        "ms a step",
        "with the shadow test",
        "one HiGHS solve",
    ]
    print(TextTable(header, [row(name, task, int(sys.argv[1])) for name, task in tasks.items()]).text("github"))
