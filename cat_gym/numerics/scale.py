"""A reporting scale, such as T = 50 + 10 θ."""

from dataclasses import dataclass

import numpy as np

from cat_gym.checks import finite_array, real_number

_LIMIT = 1e9


@dataclass(frozen=True)
class Scale:
    """Reports a trait θ as `mean + sd × θ`.

    :param mean: the score of θ = 0.
    :param sd: the points for one unit of θ.
    """

    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", float(finite_array(self.mean, "the scale's mean", (), _LIMIT)))
        object.__setattr__(self, "sd", real_number(self.sd, "the scale's sd", high=_LIMIT))

    def __str__(self) -> str:
        return f"{self.mean:.10g} + {self.sd:.10g} θ"

    def scores(self, traits: np.ndarray) -> np.ndarray:
        """Traits, their posterior means or the ends of their intervals, on this scale."""
        return self.mean + self.sd * traits

    def traits(self, scores: np.ndarray) -> np.ndarray:
        """Undoes `scores`."""
        return (scores - self.mean) / self.sd

    def errors(self, sd: np.ndarray) -> np.ndarray:
        """Standard deviations of traits, on this scale."""
        return self.sd * sd

    def decimals(self, of_trait: int) -> int:
        """The decimals that show a score at least as finely as `of_trait` decimals show θ."""
        return max(0, of_trait - int(np.floor(np.log10(self.sd))))
