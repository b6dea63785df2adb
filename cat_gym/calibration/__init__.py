"""Fit a bank to a table of answers: Bayesian probit item response theory."""

from cat_gym.calibration.fit import calibrate
from cat_gym.calibration.held_out import HeldOut
from cat_gym.calibration.result import Calibration

__all__ = ["Calibration", "HeldOut", "calibrate"]
