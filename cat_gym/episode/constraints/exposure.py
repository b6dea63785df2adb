"""A cap on how often an item is given."""

from types import SimpleNamespace

import numpy as np

from cat_gym.episode.parts import SoftConstraint
from cat_gym.episode.state import State

ExposureLedger = SimpleNamespace  # release 2's pickled envs hold their counts under this name


class ExposureCap(SoftConstraint):
    """Keeps every item within ceil(share × tests) uses. Each env counts alone, also within a vector env."""

    needs = ("uses",)

    def __init__(self, share: float) -> None:
        self.share = share

    def allowed(self, state: State) -> np.ndarray:
        return state.uses < self.share * state.tests[:, None] - 1e-9

    def fallback(self, state: State) -> np.ndarray:
        """The least used items stay open, so that the examinee is still measured."""
        uses = np.where(state.available, state.uses, np.inf)
        return uses == uses.min(axis=1, keepdims=True)
