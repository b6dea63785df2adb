"""RLlib's PPO with its action-masking module. Usage: python rllib_ppo.py [STEPS]"""

import sys

import gymnasium as gym
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.examples.rl_modules.classes.action_masking_rlm import ActionMaskingTorchRLModule
from ray.tune.registry import register_env

from cat_gym.wrappers import RLlibMask

BATCH = 2_000
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000


def make_env(_):
    # The prefix makes each Ray worker import cat_gym; strict=True would raise on a masked item.
    return RLlibMask(gym.make("cat_gym:CATEnv-v0", bank="mcas-grade8", strict=True), keys=["posterior_mean", "gain"])


register_env("cat", make_env)
algorithm = (
    PPOConfig()
    .environment("cat", disable_env_checking=True)  # its check takes an unmasked random step
    .env_runners(num_env_runners=0)
    .training(train_batch_size_per_learner=BATCH, num_epochs=4, lr=1e-3, gamma=0.95)
    .rl_module(rl_module_spec=RLModuleSpec(module_class=ActionMaskingTorchRLModule))
    .build_algo()
)
for _ in range(max(steps // BATCH, 1)):
    result = algorithm.train()
print(f"mean length {result['env_runners']['episode_len_mean']:.1f}")
algorithm.stop()
