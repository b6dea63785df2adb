"""sb3-contrib's MaskablePPO on the native vector env. Usage: python sb3_maskable_ppo.py [STEPS]"""

import sys

from sb3_contrib import MaskablePPO

import cat_gym
from cat_gym.agents import CATVecEnv, MaskableSharedHeadPolicy
from cat_gym.baselines import make_baseline

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
env = CATVecEnv(64, "paper-sim", max_items=50)
model = MaskablePPO(
    MaskableSharedHeadPolicy, env, learning_rate=1e-3, n_steps=32, batch_size=256, n_epochs=2, gae_lambda=0.7, seed=0
)
model.learn(steps)
agents = {"mi": make_baseline("mi", env), "ppo": model}
print(cat_gym.compare(agents, env, examinees=200, curve_examinees=0).table())
