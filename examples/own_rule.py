"""Your own fixed rule. `cat-gym compare --agents own_rule:EvenOdds mi` runs it too, from this folder."""

import cat_gym
from cat_gym.baselines import make_baseline


class EvenOdds(cat_gym.ScoringAgent):
    def __init__(self, task):
        self.steepness = abs(task.bank.loadings[:, task.targets]).sum(axis=1)

    def scores(self, observation):
        chance = observation["psi"][:, :, 0]
        return self.steepness * chance * (1 - chance)


if __name__ == "__main__":
    task = cat_gym.Task("paper-sim", max_items=50)
    agents = {"mi": make_baseline("mi", task), "even-odds": EvenOdds(task)}
    print(cat_gym.compare(agents, task, examinees=200, curve_examinees=0).table())
