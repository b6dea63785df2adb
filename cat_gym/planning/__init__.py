"""Exact solutions of small banks, and copies of a test that an agent may plan on."""

from cat_gym.planning.exact import exact_cost
from cat_gym.planning.imagined import Outcomes, outcomes, redrawn
from cat_gym.planning.solver import OptimalAgent, is_solvable, solve

__all__ = ["OptimalAgent", "Outcomes", "exact_cost", "is_solvable", "outcomes", "redrawn", "solve"]
