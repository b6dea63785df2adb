"""`tune [TASK …]` prints entries of baselines/tuned.json; `check [TASK …]` compares them with those of 0.2.0."""

import json
import sys
from dataclasses import asdict

import numpy as np

from cat_gym import Task, TaskFamily, registered_task
from cat_gym.baselines import BestRule, RuleSettings, settings_for, tune_rule
from cat_gym.baselines.racing import costs_of
from cat_gym.envs.tasks import REGISTERED, short_name
from cat_gym.evaluation.sample import VALIDATION, draw_sample
from cat_gym.planning import exact_cost, is_solvable, solve

# More where costs are noisy or tests are quick to play.
EXAMINEES = {"Classification": 8_000, "TimedPassages": 10_000, "LargeBank": 6_000, "CappedExposure": 2_000}
EXAMINEES |= {"RandomItems10": 2_000, "RandomPassages10": 2_000, "RandomPassages30": 1_000, "RandomPassages150": 400}
PASSES = {"Classification": 2, "McasGrade8": 2}  # their settings were still moving at the end of one
USUAL_EXAMINEES, CHECKED_FOR_EACH = 3_000, 3
CHECKING_SEED = 900  # no tuning draws it


def tune(name: str, task: Task, examinees: int) -> None:
    settings = settings_for(task, "0.2.0")
    for seed in range(4 if is_solvable(task) and not isinstance(task, TaskFamily) else PASSES.get(name, 1)):
        settings = tune_rule(task, examinees, start=settings, seed=seed).settings
    changed = {key: value for key, value in asdict(settings).items() if value != getattr(RuleSettings(), key)}
    print(f' "{name}": {json.dumps(changed)},', flush=True)


def costs(task: Task, settings: RuleSettings, people: int) -> np.ndarray:
    return costs_of(BestRule(task, settings), draw_sample(task, people, CHECKING_SEED, VALIDATION))


def change(new: np.ndarray, old: np.ndarray) -> str:
    gaps = 100 * (new - old) / old.mean()
    return f"{gaps.mean():+.2f}% ± {1.96 * gaps.std() / np.sqrt(len(gaps)):.2f}"


def check(name: str, task: Task, examinees: int) -> None:
    former, now, people = settings_for(task, "0.2.0"), settings_for(task), CHECKED_FOR_EACH * examinees
    if is_solvable(task):
        old, new = (exact_cost(BestRule(task, settings), task) for settings in (former, now))
        print(f"{name}: {old:.5g} to {new:.5g}, {new / old - 1:+.2%}; optimum {solve(task).expected_cost:.5g}")
        return
    before, after = (costs(task, settings, people) for settings in (former, now))
    print(f"{name}: {before.mean():.5g} to {after.mean():.5g}, {change(after, before)} on {people:,}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[2:] or [name for name in map(short_name, REGISTERED) if not name.endswith(("-v1", "Answers"))]:
        {"tune": tune, "check": check}[sys.argv[1]](name, registered_task(name), EXAMINEES.get(name, USUAL_EXAMINEES))
