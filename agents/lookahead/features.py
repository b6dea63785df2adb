"""Descriptions of a state and of its best few items that mean the same on any bank.

Targets are ranked by their variance, so no feature is tied to a factor's or an item's number.
"""

from typing import NamedTuple

import numpy as np

from cat_gym.agents.lookahead.candidates import describe_candidates
from cat_gym.agents.lookahead.columns import CANDIDATE_FEATURES, CANDIDATES, STATE_FEATURES
from cat_gym.agents.lookahead.states import describe_states
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.numerics.threads import for_spans

KEYS = ("action_mask", "gain", "posterior_cov", "posterior_mean", "responses")


class States(NamedTuple):
    features: np.ndarray  # (people, STATE_FEATURES)
    items: np.ndarray  # (people, CANDIDATES); −1 where too few are allowed
    merits: np.ndarray  # (people, CANDIDATES, 3): the rule's score, the late gain, the place in the plan


class Describer:
    def __init__(self, task: Task) -> None:
        self.task = task
        self._columns = np.array([*task.bank.loadings.T, task.bank.point_models.intercepts[0, :, 0]], np.float32)
        self._targets = np.array(task.targets)

    def states(self, observation: Observation) -> States:
        people = len(observation["responses"])
        states = States(
            np.zeros((people, STATE_FEATURES), np.float32),
            np.full((people, CANDIDATES), -1),
            np.zeros((people, CANDIDATES, 3), np.float32),
        )
        types = (np.int8, np.float32, np.float32, np.float32, np.int8)
        arrays = [np.ascontiguousarray(observation[key], kind) for key, kind in zip(KEYS, types, strict=True)]
        arrays += states
        fixed = (self._columns, self.task.bank.is_probit, self._targets, self.task.threshold)
        for_spans(lambda start, stop: describe_states(*fixed, *(array[start:stop] for array in arrays)), people)
        return states

    def candidates(self, observation: Observation, states: States) -> tuple[np.ndarray, np.ndarray]:
        """Their features (people, CANDIDATES, CANDIDATE_FEATURES), and chances (people, CANDIDATES, scores)."""
        features = np.zeros((*states.items.shape, CANDIDATE_FEATURES), np.float32)
        chances = np.zeros((*states.items.shape, self.task.bank.top_scores.max() + 1))
        cov = np.ascontiguousarray(observation["posterior_cov"], np.float32)
        for part, cloud in self.task.model.clouds(observation["responses"]):
            rest = (array[part] for array in (cov, states.items, states.merits, features, chances))
            self._fill([cloud.points, cloud.weights, *rest])
        return features, chances

    def _fill(self, arrays: list[np.ndarray]) -> None:
        fixed = (self.task.model.items, self.task.bank.is_probit, self._targets, self.task.threshold)
        for_spans(
            lambda start, stop: describe_candidates(*fixed, *(array[start:stop] for array in arrays)), len(arrays[0])
        )
