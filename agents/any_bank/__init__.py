"""The planner: one set of weights for any bank."""
