"""Benchmark suites: agents × banks × seeds, on local processes or on Ray."""
