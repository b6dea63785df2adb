"""Prints planner.md's figures for adapting: `python docs/adapt_planner.py SPLIT BANKS`."""

import sys
import time

import numpy as np
import torch

from cat_gym import compare, registered_task
from cat_gym.agents import BankPlanner, CATVecEnv, load_agent
from cat_gym.baselines import BestRule, settings_for

STEPS, RATE, EXAMINEES = 8_192, 3e-4, 200

if __name__ == "__main__":
    torch.set_num_threads(1)
    family, costs, variances, seconds = registered_task("RandomPassages30"), [], [], []
    for number in range(int(sys.argv[2])):
        task = family.task(number, sys.argv[1])
        agents = {"best-rule": BestRule(task, settings_for(family)), "shipped": load_agent("pretrained-planner", task)}
        start = time.process_time()
        model = BankPlanner("PlannerPolicy", CATVecEnv(128, task=task), lambda left: RATE * left, seed=number)
        model.policy.load_state_dict(agents["shipped"].policy.state_dict())
        agents["adapted"] = model.learn(STEPS)
        seconds.append(time.process_time() - start)
        found = compare(agents, task, examinees=EXAMINEES, seed=number, curve_examinees=0, equal_error=False)
        costs.append(list(found.costs.values()))
        variances.append([figures["variance"]["mean"] for figures in found.summary["agents"].values()])
    rule, *others = np.hstack(costs)
    print(f"Adapting took {np.median(seconds):.1f} CPU s a bank.")
    print(f"best-rule: a cost of {rule.mean():.2f}, with a variance of {np.mean(variances, axis=0)[0]:.3f}")
    for name, own, variance in zip(("shipped", "adapted"), others, np.mean(variances, axis=0)[1:], strict=True):
        half = 1.96 * (own - rule).std() / np.sqrt(len(rule)) / rule.mean()
        print(
            f"{name}: {own.mean() / rule.mean():.3f} ± {half:.3f} of the rule's cost, with a variance of {variance:.3f}"
        )
