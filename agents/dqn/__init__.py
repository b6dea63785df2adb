"""The masked double DQN."""
