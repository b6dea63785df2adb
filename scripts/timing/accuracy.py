"""The default posterior's error, against sums over far more points."""

import numpy as np

from cat_gym import Task
from cat_gym.baselines import make_baseline
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import VALIDATION, draw_sample
from cat_gym.features.belief import Belief, BeliefModel

_REFERENCE_POINTS = 1 << 17


def posterior_errors(task: Task, people: int) -> dict[str, float]:
    """RMS errors of the target variances (relative) and of Ψ, at random points of random and of adaptive tests."""
    sample, rng = draw_sample(task, people, branch=VALIDATION), np.random.default_rng(0)
    answers = np.zeros((2 * people, task.bank.n_items), np.int8)
    for half, rule in enumerate(("random", "a-optimal")):
        played = play(make_baseline(rule, task, seed=0), task, sample)
        for person, length in enumerate(rng.integers(1, played.steps + 1)):
            items = played.items[person, :length]
            answers[half * people + person, items] = sample.answers[person, items]
    fast, reference = task.model.belief(answers), Belief.zeros(len(answers), task.bank)
    BeliefModel(task.bank, points=_REFERENCE_POINTS).update_from_points(reference, answers, np.arange(len(answers)))
    ratios = task.target_variances(fast.cov) / task.target_variances(reference.cov)
    return {
        "variance": float(np.sqrt(np.mean((ratios - 1) ** 2))),
        "psi": float(np.sqrt(np.mean((fast.psi - reference.psi) ** 2))),
    }
