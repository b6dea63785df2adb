"""The settings behind `--algo dqn` and `--algo dqn-paper`."""

LIGHT_POLICY, LIGHT_ENVS = "LightPolicy", 64
LIGHT_OPTIONS = {"learning_rate": 1e-3}
PAPER_OPTIONS = {
    **{"learning_rate": 1e-4, "buffer_size": 30_000, "learning_starts": 128, "gamma": 0.95, "n_steps": 1},
    **{"exploration_initial_eps": 0.99, "exploration_final_eps": 0.01, "exploration_steps": 700_000},
    **{"target_update_episodes": 20, "loss": "squared", "max_grad_norm": 1.0},
}
