"""What the linear policy weighs: features of each item, each times a few features of the test."""

import numpy as np

from cat_gym.episode.batch import Observation
from cat_gym.episode.task import Task

CONTEXTS = 4
_LEAST_SHARE = 0.02


class ItemFeatures:
    """Each is near 1 in size. `fixed` has those that never change: an item's steepness, and the rules that count it."""

    def __init__(self, task: Task) -> None:
        self.task, bank, passages = task, task.bank, task.passages
        steepness = np.log(np.linalg.norm(bank.loadings, axis=1).clip(0.05))
        columns = [steepness - steepness.mean(), (steepness - steepness.mean()) ** 2]
        if task.blueprint:
            counted = task.blueprint.weights_by_item().T
            columns += list(counted / np.abs(counted).max(axis=1, keepdims=True).clip(1e-12) / 2)
        self.fixed = np.array(columns, np.float32)
        self._members = (passages.of_item[:, None] == np.arange(len(passages) + 1)).astype(np.float32)
        self.count = len(self.fixed) + 2 + task.referee.needs_spent + 3 * bool(passages) + 2 * bool(task.cohort)

    def contexts(self, observation: Observation) -> np.ndarray:
        """(people, `CONTEXTS`): a constant, how far the test has come, and the targets' mean and its size."""
        task, targets = self.task, list(self.task.targets)
        done = np.count_nonzero(observation["responses"], axis=1) / min(task.max_items, task.bank.n_items)
        deviations = np.sqrt(task.bank.prior_cov.diagonal()[targets])
        level = ((observation["posterior_mean"] - task.bank.prior_mean)[:, targets] / deviations).mean(axis=1)
        return np.column_stack([np.ones(len(done)), 2 * done - 1, level / 2, (np.abs(level) - 0.7) / 2])

    def changing(self, observation: Observation) -> list[np.ndarray]:
        """The other features, each (people, items)."""
        task = self.task
        variance = task.target_variances(observation["posterior_cov"])
        removed = np.einsum("pjk,pk->pj", observation["gain"].take(task.targets, axis=2), variance)
        share = removed / (removed * observation["action_mask"]).max(axis=1, keepdims=True).clip(1e-12)
        found = [np.log(share + np.float32(_LEAST_SHARE)), share.clip(max=2)]
        if task.referee.needs_spent:
            found.append(np.log(observation["cost_share"].clip(1e-12)))
        if task.passages:
            left = (share * (observation["responses"] == 0)).clip(max=3)
            sums = [(each @ self._members)[:, task.passages.of_item] for each in (left, left**2)]
            found += [observation["open_passage"] / 2, np.log(sums[0] + 0.3), np.log(sums[1] + 0.1) / 2]
        if task.cohort:
            uses, people = observation["uses_left"], observation["people_left"] + 1
            supply = (uses + np.float32(0.1)) / people * np.float32(task.cohort.size / task.cohort.uses)
            found += [np.log(supply.clip(max=3)) / 2, (uses >= people) * np.float32(0.5)]
        return found

    def scores(self, observation: Observation, weights: np.ndarray) -> np.ndarray:
        """(people, items), from `weights` (count, `CONTEXTS`), or one such for each person."""
        own = (weights * self.contexts(observation)[:, None]).sum(axis=2, dtype=np.float32)
        scores = own[:, : len(self.fixed)] @ self.fixed
        for weight, feature in zip(own[:, len(self.fixed) :].T, self.changing(observation), strict=True):
            scores += weight[:, None] * feature
        return scores
