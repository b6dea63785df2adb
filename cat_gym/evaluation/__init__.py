"""Agents compared on the same examinees."""
