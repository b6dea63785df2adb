"""Descriptions of a state and of its best few items that mean the same on any bank.

Targets are ranked by their variance, so no feature is tied to a factor's or an item's number.
"""

from typing import NamedTuple

import numpy as np

from cat_gym.agents.lookahead.candidates import LEAST_CHANCE, describe_candidates
from cat_gym.agents.lookahead.columns import CANDIDATE_FEATURES, CANDIDATES, STATE_FEATURES
from cat_gym.agents.lookahead.states import describe_states
from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task
from cat_gym.features.outcomes import next_moments
from cat_gym.numerics.threads import spread_rows

KEYS = ("action_mask", "gain", "posterior_cov", "posterior_mean", "responses")


class States(NamedTuple):
    features: np.ndarray  # (people, STATE_FEATURES)
    items: np.ndarray  # (people, CANDIDATES); −1 where too few are allowed
    merits: np.ndarray  # (people, CANDIDATES, 3): the rule's score, the late gain, the place in the plan


class CandidateDescriber:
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
        fixed = (self._columns, self.task.bank.is_probit, self._targets, self.task.threshold)
        spread_rows(describe_states, fixed, [*arrays, *states])
        return states

    def candidates(self, observation: Observation, states: States) -> tuple[np.ndarray, np.ndarray]:
        """Their features (people, CANDIDATES, CANDIDATE_FEATURES), and chances (people, CANDIDATES, scores)."""
        task, features = self.task, np.zeros((*states.items.shape, CANDIDATE_FEATURES), np.float32)
        chances = np.zeros((*states.items.shape, task.bank.top_scores.max() + 1))
        cov = np.ascontiguousarray(observation["posterior_cov"], np.float32)
        fixed = (task.model.items, task.bank.is_probit, self._targets, task.threshold)
        for part, cloud in task.model.clouds(observation["responses"]):
            whole = np.ones(cloud.mean.shape)
            after = next_moments(task.model, cloud, whole, states.items[part], least_chance=LEAST_CHANCE)
            shifts = after.mean - cloud.mean[:, None, None]
            explained, chances[part] = shifts**2 / cloud.cov.diagonal(axis1=1, axis2=2)[:, None, None], after.chances
            now = (cloud.points, cloud.weights, cov[part], states.items[part], states.merits[part])
            spread_rows(describe_candidates, fixed, (*now, after.variance, explained, chances[part], features[part]))
        return features, chances


Describer = CandidateDescriber  # as release 0.2.0's pickles name it
