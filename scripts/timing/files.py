"""The seconds of one-off jobs on simulated answers: reading a large file, and calibrating."""

import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

import cat_gym
from cat_gym.evaluation.sample import draw_sample

_PEOPLE, _ITEMS = 100_000, 200


def read_answers() -> float:
    cells = np.full((_PEOPLE, _ITEMS, 2), ord(","), np.uint8)
    cells[:, :, 0] = np.random.default_rng(0).integers(ord("0"), ord("1") + 1, (_PEOPLE, _ITEMS), np.uint8)
    cells[:, -1, 1] = ord("\n")
    header = ",".join(f"q{item}" for item in range(_ITEMS)) + "\n"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "answers.csv").write_bytes(header.encode() + cells.tobytes())
        start = perf_counter()
        cat_gym.load_responses(Path(folder, "answers.csv"))
        return perf_counter() - start


def calibration() -> float:
    """A general and a maths factor, with the default chains."""
    task = cat_gym.Task("mcas-grade8")
    answers, pattern = draw_sample(task, 1000).answers > 0, task.bank.loadings != 0
    start = perf_counter()
    cat_gym.calibrate(answers, pattern=pattern)
    return perf_counter() - start
