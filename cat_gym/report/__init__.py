"""Comparisons as text, data files and a self-contained page."""
