"""Testing a live person."""

from cat_gym.live.session import LiveTest

__all__ = ["LiveTest"]
