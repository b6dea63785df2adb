"""Prints live.md's table of person fit: `python docs/measure_person_fit.py EXAMINEES`."""

import sys

import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import draw_sample
from cat_gym.items.coding import scores_of


def at_random(rng, bank, count):
    return np.zeros((count, bank.n_factors)), rng.integers(bank.top_scores + 1, size=(count, bank.n_items))


if __name__ == "__main__":
    for name in ("Cohort", "McasGrade8", "Guessing", "Graded"):
        bank, cells = cat_gym.registered_task(name).bank, []
        for people in (None, at_random):
            for length in (10, 25):
                task = cat_gym.Task(bank, fixed_length=length, people=people)
                played = play(make_baseline("a-optimal", task), task, draw_sample(task, int(sys.argv[1])))
                cells.append(f"{cat_gym.score(bank, scores_of(played.responses)).misfits.mean():.1%}")
        print(f"| `{name}` | {' | '.join(cells)} |")
