"""A goal of your own: measure precisely near the middle of the scale, and roughly far from it."""

import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.stops import Goal, State


class PreciseWhereItMatters(Goal):
    reason = "precise_enough"

    def __init__(self, near: float, far: float) -> None:
        self.near, self.far = near, far

    def met(self, state: State, allowed: np.ndarray) -> np.ndarray:
        is_near = np.abs(state.mean[:, 0]) < 1
        return state.cov[:, 0, 0] <= np.where(is_near, self.near, self.far)


if __name__ == "__main__":
    task = cat_gym.Task("mcas-grade8", max_items=50, stop=PreciseWhereItMatters(near=0.16, far=0.3))
    agents = {name: make_baseline(name, task) for name in ("best-rule", "max-info")}
    print(cat_gym.compare(agents, task, examinees=100, curve_examinees=0).table())
