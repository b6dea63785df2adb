"""Testing a live person."""

from cat_gym.live.test import LiveTest

__all__ = ["LiveTest"]
