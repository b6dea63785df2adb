"""Tianshou 2's DQN with masks. Usage: python tianshou_dqn.py [STEPS]"""

import sys

import gymnasium as gym
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from cat_gym.wrappers import TianshouMask

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000


def make_env():
    # strict=True would raise if Tianshou ever chose a masked item.
    return TianshouMask(gym.make("CATEnv-v0", bank="mcas-grade8", strict=True), keys=["posterior_mean", "gain"])


class ObservationNet(Net):
    def forward(self, obs, state=None, info=None):
        return super().forward(getattr(obs, "obs", obs), state, info)


env = make_env()
network = ObservationNet(state_shape=env.observation_space["obs"].shape, action_shape=58, hidden_sizes=[128, 128])
policy = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.1)
algorithm = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.9, target_update_freq=100)
collector = Collector(algorithm, DummyVectorEnv([make_env] * 8), VectorReplayBuffer(20_000, 8), exploration_noise=True)
algorithm.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=steps,
        collection_step_num_env_steps=8,
        update_step_num_gradient_steps_per_sample=0.125,
        batch_size=64,
        show_progress=False,
    )
)
tests = Collector(algorithm, DummyVectorEnv([make_env] * 8)).collect(n_episode=100, reset_before_collect=True)
print(f"mean length {tests.lens.mean():.1f}")
