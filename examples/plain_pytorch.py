"""Masked actor-critic in plain PyTorch, on Gymnasium's vector env. Usage: python plain_pytorch.py [STEPS]"""

import sys

import gymnasium as gym
import torch
from torch import nn

import cat_gym

ENVS, FACTORS, GAMMA = 128, 5, 0.95
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
torch.manual_seed(0)
torch.set_num_threads(1)  # leaves the cores to the env


class ActorCritic(nn.Module):
    """From the posterior variances: a value, and a weight on each factor's gain."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(FACTORS, 64), nn.Tanh(), nn.Linear(64, FACTORS + 1))

    def forward(self, observation):
        variances = torch.as_tensor(observation["posterior_cov"]).diagonal(dim1=1, dim2=2)
        output = 10 * self.body(variances.log() + 1.5)
        gain = torch.as_tensor(observation["gain"])
        logits = (gain / gain.amax(dim=1, keepdim=True) * output[:, None, 1:]).sum(dim=2)
        return logits.masked_fill(torch.as_tensor(observation["action_mask"]) == 0, -1e9), output[:, 0]

    @torch.no_grad()
    def predict(self, observation, deterministic=True):
        return self(observation)[0].argmax(dim=1).numpy(), None


envs = gym.make_vec("CATEnv-v0", num_envs=ENVS, max_items=50)
network = ActorCritic()
optimizer = torch.optim.Adam(network.parameters(), lr=2e-3)
observation, _ = envs.reset(seed=0)
running = torch.ones(ENVS)
for _ in range(steps // ENVS):
    logits, value = network(observation)
    policy = torch.distributions.Categorical(logits=logits)
    action = policy.sample()
    observation, reward, terminated, truncated, _ = envs.step(action.numpy())
    with torch.no_grad():
        target = torch.as_tensor(reward).float() + GAMMA * network(observation)[1] * torch.as_tensor(~terminated)
    advantage = target - value
    loss = (running * (0.1 * advantage**2 - advantage.detach() * policy.log_prob(action))).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    running = torch.as_tensor(~(terminated | truncated))  # the step after an end is only the reset

print(cat_gym.compare({"actor-critic": network}, envs, examinees=200, curve_examinees=0).table())
