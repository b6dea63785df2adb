# RL Zoo's PPO on any cat-gym id, flat or not: a masked MLP on the normalised vector.
# python -m rl_zoo3.train --algo ppo --env CATEnv-v0 --gym-packages cat_gym --conf-file ppo.yml
default:
  env_wrapper: [cat_gym.wrappers.FinalCost, cat_gym.wrappers.FlatObservation]
  policy: cat_gym.agents.MaskedMlpPolicy
  normalize: true
  n_timesteps: 500000
  n_envs: 16
  n_steps: 128
  batch_size: 256
  n_epochs: 4
  learning_rate: lin_0.0003
  gamma: 0.97
  gae_lambda: 0.7
