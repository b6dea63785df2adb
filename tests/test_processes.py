"""What only a fresh process can show: imports, compiled caches, forks and threads."""

import ast
import os
import shutil

from conftest import ROOT, python

import cat_gym

LAYERS = [
    {"version", "checks", "importing", "fingerprints", "frozen", "moved"},
    {"io", "numerics"},
    {"items"},
    {"bank"},
    {"posterior"},
    {"features"},
    {"scores", "coverage", "episode"},
    {"envs", "stops", "agent_interface", "wrappers", "calibration"},
    {"evaluation", "per_bank"},
    {"wrapping"},
    {"planning"},
    {"report", "live"},
    {"baselines"},
    {"agents"},
    {"naming"},
    {"benchmark"},
    {"scripts"},
]


def test_imports_run_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}
    rank["calibration"] += 0.5
    paths = [
        *(ROOT / "cat_gym").glob("*.py"),
        *(path for folder in (ROOT / "cat_gym").glob("[a-z]*/") for path in folder.rglob("*.py")),
    ]
    assert len(paths) > 100
    for path in paths:
        room = path.relative_to(ROOT / "cat_gym").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if room != "__init__" and isinstance(node, ast.ImportFrom) and node.module.startswith("cat_gym."):
                other = node.module.split(".")[1]
                assert other == room or rank[other] < rank[room], f"{path} imports {node.module}"


def test_the_env_needs_no_torch_and_a_second_process_compiles_nothing():
    cat_gym.CATEnv()
    code = """
import sys, gymnasium, cat_gym, cat_gym.baselines
from cat_gym.features.cumulants import summarise
env = gymnasium.make("CATEnv-v0"); env.reset(seed=0); env.step(0)
print({"torch", "pandas", "matplotlib"} & set(sys.modules), len(summarise.stats.cache_misses))
"""
    assert python(code).strip() == "set() 0"


def test_an_install_that_cannot_be_written_to_still_works(tmp_path):
    shutil.copytree(
        ROOT / "cat_gym", tmp_path / "cat_gym", ignore=shutil.ignore_patterns("__pycache__", "agents", "scripts")
    )
    for path in [
        tmp_path / "cat_gym" / "__pycache__",
        tmp_path / "cat_gym" / "numerics" / "__pycache__",
        tmp_path / "no",
    ]:
        path.touch()  # a file in the way stops even root from making the folder
    code = "from cat_gym.numerics import normal; print(normal.__file__, round(normal.log_cdf64(0.0), 3))"
    for cache in ("no", "cache"):
        environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / cache), "NUMBA_CACHE_DIR": ""}
        assert python(code, cwd=tmp_path, env=environment).split() == [
            str(tmp_path / "cat_gym/numerics/normal.py"),
            "-0.693",
        ]
    assert list((tmp_path / "cache" / "cat-gym").rglob("*.nbc"))


def test_threads_torch_and_forked_workers_get_along():
    code = """
import multiprocessing, threading, gymnasium, numpy, torch, cat_gym

def work(_=None):
    envs = gymnasium.make_vec("CATEnv-v0", num_envs=32); envs.reset(seed=0)
    return envs.step(numpy.arange(32))[0]["psi"].sum(), cat_gym.get_num_threads()

def threaded(_):
    cat_gym.set_num_threads(2)
    return work()

torch.set_num_threads(2); torch.ones(300, 300) @ torch.ones(300, 300)
total = threaded(0)[0]
cat_gym.set_num_threads(None)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(work, [0, 1]) == [(total, 1)] * 2, pool.map(threaded, [0, 1]) == [(total, 2)] * 2)
"""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    assert python(code, env=environment).strip() == "True True"
