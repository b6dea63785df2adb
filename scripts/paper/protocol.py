"""Test length as the authors' notebooks measure it."""

import numpy as np

from cat_gym import Task
from cat_gym.agent_interface import Agent
from cat_gym.evaluation.play import play
from cat_gym.evaluation.sample import Sample
from cat_gym.posterior.sun import SampledPosterior

DRAWS = 1_000
# A variance from 1,000 draws is off by about 5%, so beyond this factor the draws cannot change the verdict.
_DOUBT = 1.3


def papers_lengths(agent: Agent, task: Task, sample: Sample) -> np.ndarray:
    """Stop at the first T at which the variance of exact draws meets the threshold, and count T − 1."""
    items = play(agent, task.replace(threshold=task.threshold / _DOUBT, responses=None), sample).items
    sampler = SampledPosterior(task.bank, DRAWS)
    lengths, responses = np.full(len(sample), task.max_items), np.zeros_like(sample.answers)
    running = np.ones(len(sample), bool)
    for earlier, given in enumerate(items.T):
        people = np.flatnonzero(running & (given >= 0))
        responses[people, given[people]] = sample.answers[people, given[people]]
        near = task.target_variances(task.model.belief(responses[people]).cov).max(axis=1) < _DOUBT * task.threshold
        people = people[near]
        sampled = task.target_variances(sampler.cloud(responses[people], sample.sampling_seeds[people]).cov)
        stopped = people[sampled.max(axis=1) <= task.threshold]
        lengths[stopped], running[stopped] = earlier, False
    return lengths
