"""Per-item features of a posterior: the paper's Ψ and the expected variance gain."""
