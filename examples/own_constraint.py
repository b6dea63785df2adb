"""A constraint of your own: no item that the examinee is likely to fail, and at least three items of maths."""

import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline


class Encouraging(cat_gym.Constraint):
    def __init__(self, bank: cat_gym.ItemBank, least_chance: float) -> None:
        self.bank, self.least_chance = bank, least_chance
        self.is_maths = np.array(bank.groups) == "maths"

    def allowed(self, state: cat_gym.stops.State) -> np.ndarray:
        chance = self.bank.chances(state.mean)[..., 1]  # (tests, items), at the posterior mean
        easiest = np.where(state.available, chance, 0).max(axis=1, keepdims=True)
        return chance >= np.minimum(self.least_chance, easiest)  # so that nobody runs out of items

    def complete(self, state: cat_gym.stops.State) -> np.ndarray:
        return state.given[:, self.is_maths].sum(axis=1) >= 3


if __name__ == "__main__":
    bank = cat_gym.load_bank("mcas-grade8")
    task = cat_gym.Task(bank, max_items=50, constraints=[Encouraging(bank, least_chance=0.6)])
    agents = {name: make_baseline(name, task) for name in ("best-rule", "max-info")}
    print(cat_gym.compare(agents, task, examinees=100, curve_examinees=0, equal_error=False).table())
