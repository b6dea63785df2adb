"""How a step is chosen and stored: as the observation itself, or as the shortlist network's description of it."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from cat_gym.agent_interface import best_allowed, row_of, stacked
from cat_gym.agents.dqn.policies import LightPolicy
from cat_gym.agents.dqn.shortlist_features import surprise
from cat_gym.agents.vec_env import with_terminal_observations
from cat_gym.episode.batch import Observation

# The share of exploring steps that draw from the whole bank, so that any item can earn a place on the shortlist.
_BEYOND_THE_LIST = 0.1
Infos = list[dict[str, Any]]


class WholeExperience:
    """For networks that read the observation and score every item."""

    def __init__(self, policy: LightPolicy) -> None:
        self.policy = policy

    def space(self) -> spaces.Dict:
        """What the replay buffer holds of a state."""
        whole: Any = self.policy.observation_space
        return spaces.Dict({key: whole[key] for key in self.policy.q_net.keys})

    def choose(self, observation: Observation, epsilon: float, rng: np.random.Generator) -> np.ndarray:
        mask = observation["action_mask"]
        explores = rng.random(len(mask)) < epsilon
        scores = np.zeros(mask.shape) if explores.all() else self._scores(observation)
        scores[explores] = rng.random((explores.sum(), mask.shape[1]))
        return best_allowed(scores, mask)

    def _scores(self, observation: Observation) -> np.ndarray:
        return self.policy.scores(observation)

    def stored(self, before: Any, after: Any, actions: np.ndarray, infos: Infos) -> tuple[Any, Any, np.ndarray, Infos]:
        """The step in the replay buffer's terms."""
        return before, after, actions, infos


class EncodedExperience(WholeExperience):
    """For networks that `encode` a state: once, for the choice and for every update that later draws it."""

    def __init__(self, policy: LightPolicy) -> None:
        super().__init__(policy)
        self._latest: tuple[Any, Observation] = (None, {})

    def space(self) -> spaces.Dict:
        return self.policy.q_net.encoded_space

    def _encode(self, observation: Observation) -> Observation:
        return {
            key: part.cpu().numpy() for key, part in self.policy.q_net.encode(self.policy.tensors(observation)).items()
        }

    def _current(self, observation: Observation) -> Observation:
        if observation is not self._latest[0]:
            self._latest = (observation, self._encode(observation))
        return self._latest[1]

    @torch.no_grad()
    def _scores(self, observation: Observation) -> np.ndarray:
        encoded = {
            key: torch.as_tensor(part, device=self.policy.device) for key, part in self._current(observation).items()
        }
        return self.policy.q_net(encoded).cpu().numpy()

    def stored(self, before: Any, after: Any, actions: np.ndarray, infos: Infos) -> tuple[Any, Any, np.ndarray, Infos]:
        infos = list(infos)
        for row, info in enumerate(infos):
            if info.get("TimeLimit.truncated"):
                last = row_of(self._encode(stacked([info["terminal_observation"]])), 0)
                infos[row] = {**info, "terminal_observation": last}
        return self._current(before), self._current(after), actions, infos


class ShortlistExperience(EncodedExperience):
    """An action is stored as a place on the shortlist."""

    def _encode(self, observation: Observation, including: np.ndarray | None = None) -> Observation:
        network = self.policy.q_net
        items = None if including is None else torch.as_tensor(including, device=self.policy.device).long()
        encoded = network.encode(self.policy.tensors(observation), items)
        network.knows_precise_states |= (encoded["worst"] < -1e-3).any()  # by more than rounding
        encoded["surprise"] = torch.zeros(len(encoded["state"]), 2 * network.factors)
        encoded["chances"] = encoded["action_mask"] / encoded["action_mask"].sum(dim=1, keepdim=True).clamp(min=1)
        return {key: encoded[key].cpu().numpy() for key in self.space()}

    @torch.no_grad()
    def choose(self, observation: Observation, epsilon: float, rng: np.random.Generator) -> np.ndarray:
        encoded, mask, device = self._current(observation), observation["action_mask"], self.policy.device
        tensors = {key: torch.as_tensor(encoded[key], device=device) for key in ("state", "rows", "items")}
        scores, coins = self.policy.q_net.advantages(tensors).cpu().numpy(), rng.random(len(mask))
        # A step that stays on the list was chosen with these chances.
        exploring = epsilon * (1 - _BEYOND_THE_LIST) / (1 - epsilon * _BEYOND_THE_LIST)
        allowed = encoded["action_mask"]
        encoded["chances"] = exploring * allowed / allowed.sum(axis=1, keepdims=True).clip(1)
        encoded["chances"][np.arange(len(mask)), best_allowed(scores, allowed)] += 1 - exploring
        scores = np.where(coins[:, None] < epsilon, rng.random(scores.shape), scores)
        actions = encoded["items"][np.arange(len(mask)), best_allowed(scores, allowed)]
        roams = coins < _BEYOND_THE_LIST * epsilon
        actions[roams] = best_allowed(rng.random(mask[roams].shape), mask[roams])
        return actions

    def stored(self, before: Any, after: Any, actions: np.ndarray, infos: Infos) -> tuple[Any, Any, np.ndarray, Infos]:
        encoded, keys = self._current(before), self.policy.q_net.keys
        unlisted = np.flatnonzero((encoded["items"] != actions[:, None]).all(axis=1))
        cut = [row for row, info in enumerate(infos) if info.get("TimeLimit.truncated")]
        # One batch serves the new states, those whose action must be listed, and those that a time limit ended.
        lasts = [infos[row]["terminal_observation"] for row in cut]
        batch = {
            key: np.concatenate([after[key], before[key][unlisted], *(x[key][None] for x in lasts)]) for key in keys
        }
        count, including = len(actions), np.full(len(batch["action_mask"]), -1)
        including[count : count + len(unlisted)] = actions[unlisted]
        described = self._encode(batch, including)
        for key, value in described.items():
            encoded[key][unlisted] = value[count : count + len(unlisted)]
        infos = list(infos)
        reached = with_terminal_observations(after, infos, ("posterior_mean", "posterior_cov"))
        for place, row in enumerate(cut, count + len(unlisted)):
            infos[row] = {**infos[row], "terminal_observation": {key: value[place] for key, value in described.items()}}
        self._latest = (after, {key: value[:count] for key, value in described.items()})
        places = (encoded["items"] == actions[:, None]).argmax(axis=1)
        is_same_person = np.array([not info.get("test_ended") for info in infos])  # in a cohort, the next is shown
        return (
            {**encoded, "surprise": surprise(before, reached) * is_same_person[:, None]},
            self._latest[1],
            places,
            infos,
        )
