"""Planning without cheating: try each item, and work out what the test would cost if `best-rule` gave the rest."""

import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.planning import exact_cost, outcomes


class Rollout(cat_gym.ScoringAgent):
    def __init__(self, task):
        self.task, self.rule = task, make_baseline("best-rule", task)

    def expected_return(self, observation, items):
        """For a batch of tests: the mean return if each gives its item, and then follows the rule."""
        found = outcomes(self.task, items[:, None], observation)
        returns = found.rewards.copy()
        goes_on = ~(found.terminated | found.truncated) & (found.chances > 1e-3)
        if goes_on.any():
            after = {key: values[goes_on] for key, values in found.observations.items()}
            returns[goes_on] += self.expected_return(after, self.rule.predict(after)[0])
        return (found.chances * returns).sum(axis=(1, 2))

    def scores(self, observation):
        scores = np.zeros(observation["action_mask"].shape)
        tests, items = np.nonzero(observation["action_mask"])
        scores[tests, items] = self.expected_return({key: part[tests] for key, part in observation.items()}, items)
        return scores


if __name__ == "__main__":
    task = cat_gym.registered_task("SolvedOneFactor")
    agents = {"best-rule": make_baseline("best-rule", task), "rollout": Rollout(task), "optimal": cat_gym.solve(task)}
    for name, agent in agents.items():
        print(f"{name}: {exact_cost(agent, task):.3f}")
