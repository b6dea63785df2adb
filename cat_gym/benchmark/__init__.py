"""Benchmark suites and the leaderboard: agents × tasks × seeds, on local processes or on Ray."""

from cat_gym.benchmark.calls import evaluate, read_leaderboard, run_suite
from cat_gym.benchmark.results import Leaderboard, SuiteResults

__all__ = ["Leaderboard", "SuiteResults", "evaluate", "read_leaderboard", "run_suite"]
