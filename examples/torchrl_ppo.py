"""TorchRL's PPO on the native vector env. Usage: python torchrl_ppo.py [STEPS]"""

import sys

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs import DTypeCastTransform, GymWrapper
from torchrl.modules import MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

ENVS, ROLLOUT, FACTORS = 32, 60, 5
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
torch.manual_seed(0)

# TorchRL resets the envs itself. strict=True would raise on a masked item.
envs = gym.make_vec("cat_gym:CATEnv-v0", ENVS, max_items=50, strict=True, autoreset_mode="Disabled")
env = GymWrapper(envs, categorical_action_encoding=True)
env = env.append_transform(DTypeCastTransform(torch.int8, torch.bool, in_keys=["action_mask"], in_keys_inv=[]))
env.set_seed(0)


class FromVariances(nn.Module):
    """From the posterior variances: the value, or a weight on each factor's gain and so each item's logit."""

    def __init__(self, outputs):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(FACTORS, 64), nn.Tanh(), nn.Linear(64, outputs))

    def forward(self, cov, gain=None):
        output = 10 * self.body(cov.diagonal(dim1=-2, dim2=-1).log() + 1.5)
        return output if gain is None else (gain / gain.amax(dim=-2, keepdim=True) * output[..., None, :]).sum(dim=-1)


actor = ProbabilisticActor(
    TensorDictModule(FromVariances(FACTORS), ["posterior_cov", "gain"], ["logits"]),
    in_keys={"logits": "logits", "mask": "action_mask"},
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = ValueOperator(FromVariances(1), ["posterior_cov"])
advantage = GAE(gamma=0.95, lmbda=0.7, value_network=critic, average_gae=True)
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
optimizer = torch.optim.Adam(loss.parameters(), lr=2e-3)

for _ in range(max(steps // (ENVS * ROLLOUT), 1)):
    with torch.no_grad():
        rollout = advantage(env.rollout(ROLLOUT, actor, break_when_any_done=False))
    for _ in range(4):
        parts = loss(rollout.reshape(-1))
        optimizer.zero_grad()
        (parts["loss_objective"] + parts["loss_critic"]).backward()
        optimizer.step()

ends = rollout["next"][rollout["next", "done"][..., 0]]
print(f"mean length {ends['responses'].count_nonzero(dim=-1).float().mean():.1f}")
