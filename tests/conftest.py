import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cat_gym
from cat_gym.scripts.main import main

# The suite runs two workers, which would fight over the cores; tests of threading set their own count.
os.environ.setdefault("CAT_GYM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared"  # outside data that the project may not hold; tests that read it skip without it
MCAS = SHARED / "data" / "mcas-grade8-responses.csv"
COMMAND = [sys.executable, "-m", "cat_gym.scripts"]


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    """Every training run ends with a collection, which would walk all of torch's objects again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _default_threads():
    yield
    cat_gym.set_num_threads(None)


@pytest.fixture
def small_bank():
    rng = np.random.default_rng(1)
    groups = ["algebra"] * 8 + ["geometry"] * 8 + ["words"] * 8
    return cat_gym.ItemBank(rng.uniform(-2, 2, (24, 2)), rng.uniform(-1, 1, 24), groups=groups, threshold=0.3)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, inside an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.out + printed.err

    return run


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
