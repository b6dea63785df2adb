"""A linear policy, learned from the costs of whole episodes."""
