"""A replay buffer that stores each observation once and returns n-step transitions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecNormalize

from cat_gym.agents.networks import Tensors
from cat_gym.episode.batch import Observation

MAX_BYTES = 900 << 20
_STORED_AS = {
    **dict.fromkeys(("psi", "psi_rows", "gain"), torch.float16),
    **dict.fromkeys(("action_mask", "responses"), torch.int8),
}


class Transitions(NamedTuple):
    observations: Tensors
    actions: torch.Tensor
    returns: torch.Tensor  # the discounted rewards of up to n steps
    discounts: torch.Tensor  # on the value of `next_observations`; zero after termination
    next_observations: Tensors


def normalized_keys(env: VecNormalize | None) -> set[str]:
    return set(env.norm_obs_keys or ()) if env is not None and env.norm_obs else set()


def _normalized(observation: Tensors, env: Any) -> Tensors:
    for key in normalized_keys(env) & set(observation):
        value, moments = observation[key], env.obs_rms[key]
        standard = (value - value.new_tensor(moments.mean)) / value.new_tensor(np.sqrt(moments.var + env.epsilon))
        observation[key] = standard.clamp(-env.clip_obs, env.clip_obs)
    return observation


class NStepReplay:
    """A ring of vector steps. It holds `capacity` transitions, or fewer where those would pass `MAX_BYTES`."""

    def __init__(
        self, capacity: int, space: spaces.Dict, keys: Sequence[str], n_envs: int, n_steps: int, gamma: float
    ) -> None:
        shapes: dict[str, Any] = {key: space[key].shape for key in keys}
        types = {key: _STORED_AS.get(key, torch.float32) for key in keys}
        row_bytes = sum(int(np.prod(shapes[key])) * types[key].itemsize for key in keys)
        self.slots = max(min(capacity, MAX_BYTES // row_bytes) // n_envs, n_steps) + 1
        self.n_envs, self.n_steps, self.gamma = n_envs, n_steps, gamma
        self.observations = {key: torch.empty((self.slots * n_envs, *shapes[key]), dtype=types[key]) for key in keys}
        self.actions = np.zeros((self.slots, n_envs), np.int64)
        self.rewards = np.zeros((self.slots, n_envs), np.float32)
        self.terminated, self.truncated = np.zeros((2, self.slots, n_envs), bool)
        # The next slot holds a reset after a truncation, so the state to bootstrap from is kept apart.
        self._last_states: dict[tuple[int, int], Tensors] = {}
        self.position = self.filled = 0
        self._continues = False

    def size(self) -> int:
        return self.filled * self.n_envs

    def add(
        self,
        observation: Observation,
        next_observation: Observation,
        actions: np.ndarray,
        rewards: np.ndarray,
        dones: np.ndarray,
        infos: Sequence[dict[str, Any]],
    ) -> None:
        """Store one step of an SB3 vector env, whose `next_observation` is already reset where it is done."""
        slot = self.position
        self._write(slot, observation)  # again, since a shortlist may have changed to include the action
        for env in np.flatnonzero(self.truncated[slot]).tolist():
            del self._last_states[slot, env]
        self.actions[slot], self.rewards[slot] = actions, rewards
        self.truncated[slot] = dones & np.array([info.get("TimeLimit.truncated", False) for info in infos])
        self.terminated[slot] = dones & ~self.truncated[slot]
        for env in np.flatnonzero(self.truncated[slot]).tolist():
            last = infos[env]["terminal_observation"]
            self._last_states[slot, env] = {key: torch.tensor(last[key]) for key in self.observations}
        self.position, self.filled = (slot + 1) % self.slots, min(self.filled + 1, self.slots - 1)
        self._write(self.position, next_observation)
        self._continues = True

    def interrupt(self) -> None:
        """The envs were reset from outside: treat the running episodes as truncated."""
        if self._continues:
            slot = (self.position - 1) % self.slots
            for env in np.flatnonzero(~self.terminated[slot] & ~self.truncated[slot]).tolist():
                row = self.position * self.n_envs + env
                self._last_states[slot, env] = {key: store[row].clone() for key, store in self.observations.items()}
                self.truncated[slot, env] = True
        self._continues = False

    def sample(
        self, count: int, rng: np.random.Generator, device: torch.device | str = "cpu", env: VecNormalize | None = None
    ) -> Transitions:
        """Random transitions. `env` normalises their rewards and observations, by its present statistics."""
        scaled = (lambda rewards: rewards) if env is None else env.normalize_reward
        age, envs = rng.integers(self.filled, size=count), rng.integers(self.n_envs, size=count)
        first = last = (self.position - 1 - age) % self.slots
        returns, discounts = scaled(self.rewards[first, envs]), np.full(count, self.gamma, np.float32)
        for step in range(1, self.n_steps):
            goes_on = (age >= step) & ~self.terminated[last, envs] & ~self.truncated[last, envs]
            last = (last + goes_on) % self.slots
            returns = returns + goes_on * discounts * scaled(self.rewards[last, envs])
            discounts = np.where(goes_on, discounts * self.gamma, discounts)
        following = self._read((last + 1) % self.slots, envs, device)
        for row in np.flatnonzero(self.truncated[last, envs]):
            for key, value in self._last_states[last[row], envs[row]].items():
                following[key][row] = value
        numbers = (self.actions[first, envs], returns, discounts * ~self.terminated[last, envs])
        actions, total, discount = (torch.as_tensor(array, device=device) for array in numbers)
        present = self._read(first, envs, device)
        return Transitions(_normalized(present, env), actions, total, discount, _normalized(following, env))

    def layout(self) -> dict[str, Any]:
        """What two buffers must share for one to stand in for the other."""
        return {"envs": self.n_envs, **{key: tuple(store.shape[1:]) for key, store in self.observations.items()}}

    def __getstate__(self) -> dict[str, Any]:
        # Rows that were never written hold whatever was in memory before.
        used = (self.filled + 1) * self.n_envs if self.filled else 0
        return {**vars(self), "observations": {key: store[:used].clone() for key, store in self.observations.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for key, used in self.observations.items():
            self.observations[key] = used.new_empty((self.slots * self.n_envs, *used.shape[1:]))
            self.observations[key][: len(used)] = used

    def _write(self, slot: int, observation: Observation) -> None:
        for key, store in self.observations.items():
            store[slot * self.n_envs : (slot + 1) * self.n_envs] = torch.as_tensor(observation[key])

    def _read(self, slots: np.ndarray, envs: np.ndarray, device: torch.device | str) -> Tensors:
        rows = torch.as_tensor(slots * self.n_envs + envs)
        return {key: store.index_select(0, rows).to(device, torch.float32) for key, store in self.observations.items()}
