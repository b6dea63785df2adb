"""Fit a bank to a table of answers: Bayesian probit item response theory by Gibbs sampling."""

from cat_gym.calibration.fit import calibrate
from cat_gym.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
