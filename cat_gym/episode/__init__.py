"""One batched implementation of a test. The envs, evaluation and live testing are adapters on it."""
