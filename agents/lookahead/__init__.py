"""A policy gradient that starts from `target-variance` and uses the known item model to look ahead."""
