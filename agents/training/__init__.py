"""Training runs: the same budget, logs, validation and checkpoints for every algorithm."""
