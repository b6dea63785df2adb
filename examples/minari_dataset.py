"""Record a rule's tests as a Minari data set, and get the env back. Usage: python minari_dataset.py [STEPS]"""

import sys
import uuid

import gymnasium as gym
import minari
import numpy as np

import cat_gym
from cat_gym.baselines import make_baseline
from cat_gym.wrappers import SteadyInfo

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
plain = gym.make("CATEnv-v0", bank=cat_gym.generate_bank(40, 2, seed=0), threshold=0.25)
rule = make_baseline("target-variance", plain, randomesque=3, seed=0)
env = minari.DataCollector(SteadyInfo(plain), record_infos=True)
for seed in range(max(steps // 100, 1)):
    observation, ended = env.reset(seed=seed)[0], False
    while not ended:
        observation, _, terminated, truncated, _ = env.step(int(rule.predict(observation)[0]))
        ended = terminated or truncated

name = f"cat-gym/rule-{uuid.uuid4().hex[:8]}-v0"
env.create_dataset(name, algorithm_name="target-variance", description="One of the rule's three best items at a step")
env.close()
dataset = minari.load_dataset(name)
lengths = [episode.infos["length"][-1] for episode in dataset]
print(f"{name}: mean length {np.mean(lengths):.1f} on {dataset.recover_environment().unwrapped.bank}")
