"""Compilation, threads and the normal distribution: what every compiled kernel stands on."""
