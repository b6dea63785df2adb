"""Gymnasium adapters on the batched episode."""
