"""The `random` rule."""

import numpy as np

from cat_gym.agent_interface import ScoringAgent
from cat_gym.episode.batch import Observation


class RandomRule(ScoringAgent):
    """Uniform over the allowed items, whatever `deterministic` says."""

    reads_item_features = False

    def __init__(self, seed: int | None = None) -> None:
        # Its own branch of the seed: an env given the same seed must not share these numbers.
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))

    def scores(self, observation: Observation) -> np.ndarray:
        return self._rng.random(observation["action_mask"].shape)
