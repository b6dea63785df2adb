"""PPO on a flat id, with the envs made as in CleanRL's scripts. Usage: python flat_ppo.py [STEPS] [ID]"""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn

ENVS, ROLLOUT, EPOCHS, GAMMA, LAMBDA, CLIP = 8, 64, 4, 0.97, 0.7, 0.2
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
env_id = sys.argv[2] if len(sys.argv) > 2 else "cat_gym:CATEnvFlat-v0"  # the prefix imports cat_gym
torch.manual_seed(0)

envs = gym.vector.SyncVectorEnv(
    [lambda: gym.wrappers.RecordEpisodeStatistics(gym.make(env_id))] * ENVS, autoreset_mode="SameStep"
)
items = envs.single_action_space.n
network = nn.Sequential(nn.Linear(envs.single_observation_space.shape[0], 64), nn.Tanh(), nn.Linear(64, items + 1))
optimizer = torch.optim.Adam(network.parameters(), lr=3e-4)


def policy_and_value(observation):
    output = network(observation)
    # The one change that a stock script needs: the vector ends with the mask.
    logits = output[..., :-1].masked_fill(observation[..., -items:] == 0, -1e8)
    return torch.distributions.Categorical(logits=logits), 5 * output[..., -1]


observation, lengths, wasted = torch.as_tensor(envs.reset(seed=0)[0]), [], 0
for _ in range(max(steps // (ENVS * ROLLOUT), 1)):
    # Play
    rollout = []
    for _ in range(ROLLOUT):
        with torch.no_grad():
            policy, value = policy_and_value(observation)
        action = policy.sample()
        following, reward, terminated, truncated, info = envs.step(action.numpy())
        ended = terminated | truncated
        outcome = torch.as_tensor(reward).float(), torch.as_tensor(~ended)
        rollout.append((observation, action, policy.log_prob(action), value, *outcome))
        observation = torch.as_tensor(following)
        wasted += np.sum(info.get("masked_action", 0))
        if ended.any():
            lengths += info["final_info"]["episode"]["l"][ended].tolist()
    seen, actions, old_log_chances, values, rewards, goes_on = map(torch.stack, zip(*rollout, strict=True))

    # Estimate advantages
    advantages, later, next_value = torch.zeros_like(rewards), 0, policy_and_value(observation)[1].detach()
    for step in reversed(range(ROLLOUT)):
        later = rewards[step] - values[step] + GAMMA * goes_on[step] * (next_value + LAMBDA * later)
        advantages[step], next_value = later, values[step]
    returns, advantages = values + advantages, (advantages - advantages.mean()) / (advantages.std() + 1e-8)

    # Learn
    for _ in range(EPOCHS):
        policy, value = policy_and_value(seen)
        ratio = (policy.log_prob(actions) - old_log_chances).exp()
        surrogate = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
        optimizer.zero_grad()
        (0.1 * (value - returns) ** 2 - surrogate).mean().backward()
        optimizer.step()

print(f"mean length {np.mean(lengths[-100:]):.1f}, with {wasted} wasted steps")
