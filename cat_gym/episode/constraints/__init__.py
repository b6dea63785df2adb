"""Limits on what a test may give. They work through the action mask."""
