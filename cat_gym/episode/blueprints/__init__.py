"""Blueprints: the rules that every test must meet, as an integer program with an exact mask."""
