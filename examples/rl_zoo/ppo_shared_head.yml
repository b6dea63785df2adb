# RL Zoo's PPO on an id that is not flat, with the network and settings of `cat-gym train --algo sb3-ppo`.
# python -m rl_zoo3.train --algo ppo --env CATEnv-v0 --gym-packages cat_gym --conf-file ppo_shared_head.yml
default:
  env_wrapper: cat_gym.wrappers.FinalCost
  policy: cat_gym.agents.SharedHeadPolicy
  # This network scales its own inputs, and needs the mask, the history and the gains as they are.
  normalize: false
  n_timesteps: 200000
  n_envs: 64
  n_steps: 32
  batch_size: 256
  n_epochs: 2
  learning_rate: lin_0.0015
  gamma: 0.97
  gae_lambda: 0.7
