"""Random tasks on generated banks, for training one policy that serves any bank."""

from typing import Any

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.bank import ItemBank, generate_bank
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.evaluation.play import Played, play
from cat_gym.evaluation.sample import STANDARD_MAX_ITEMS, VALIDATION, draw_sample
from cat_gym.features.priority import weighted_gains


class _LargestGain(ScoringAgent):
    """`target-variance` from the observation's `gain`: quick, and close enough to set a threshold by."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def scores(self, observation: Observation) -> np.ndarray:
        variances = self.task.target_variances(observation["posterior_cov"])
        return weighted_gains(observation["gain"], variances, self.task.targets)


def play_rule(task: Task, examinees: int, seed: int = 0) -> Played:
    """Simulated tests under `target-variance`, or very nearly."""
    simulated = task.without_answers()
    return play(_LargestGain(task), simulated, draw_sample(simulated, examinees, seed, VALIDATION))


def _random_kind(rng: np.random.Generator) -> dict[str, Any]:
    guessing, categories = {"guessing": rng.uniform(0.1, 0.3)}, {"categories": int(rng.integers(3, 7))}
    kinds: list[dict[str, Any]] = [
        {},
        {"link": "logit"},
        {"link": "logit", **guessing},
        {"link": "logit", "kind": "graded", **categories},
        {"link": "logit", "kind": "partial-credit", **categories},
        {"link": "logit", "kind": "mixed", **guessing, **categories},
    ]
    return kinds[rng.choice(len(kinds), p=[0.35, 0.1, 0.2, 0.12, 0.05, 0.18])]


def _random_bank(rng: np.random.Generator) -> ItemBank:
    structure = rng.choice(["sparse", "bifactor", "one-factor"], p=[0.42, 0.33, 0.25])
    factors = 1 if structure == "one-factor" else int(rng.integers(2, 7))
    items = int(np.exp(rng.uniform(np.log(30), np.log(300 if rng.random() < 0.9 else 1500))))
    centre, reach = rng.uniform(-0.3, 1.2) * (rng.random() < 0.6), rng.uniform(0.8, 2.2)
    bank = generate_bank(
        items,
        factors,
        str(structure),
        seed=int(rng.integers(2**31, 2**62)),
        loading_range=(
            rng.uniform(0.1, 0.4),
            rng.uniform(1.5, 3.2) if structure == "sparse" else rng.uniform(0.8, 2.2),
        ),
        intercept_range=(centre - reach, centre + reach),
        **_random_kind(rng),
    )
    loadings, targets = np.array(bank.loadings), bank.targets
    if structure == "bifactor":
        # Group factors differ in strength, and some groups have none.
        loadings[:, 1:] *= rng.uniform(0.2, 1.1, factors - 1) * (rng.random(factors - 1) < 0.8)
    elif structure == "sparse":
        targets = tuple(rng.permutation(factors)[: rng.integers(1, min(factors, 4) + 1)].tolist())
    correlation = rng.uniform(0, 0.6) if structure == "sparse" and rng.random() < 0.2 else 0.0
    return bank.replace(loadings=loadings, targets=targets, prior_cov=(1 - correlation) * np.eye(factors) + correlation)


def random_task(rng: np.random.Generator) -> Task:
    """A generated bank, with the threshold that half of the tests reach after a random number of items."""
    bank = _random_bank(rng)
    length = int(rng.uniform(4 + 2 * len(bank.targets), min(26, 0.45 * bank.n_items)))
    trial = Task(bank, threshold=1e-9, fixed_length=length)
    variances = play_rule(trial, 24, int(rng.integers(2**31))).variance
    return Task(bank, threshold=min(float(np.median(variances.max(axis=1))), 0.9), max_items=STANDARD_MAX_ITEMS)
