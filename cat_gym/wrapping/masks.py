"""The items that a user's wrappers rule out. That binds every agent, also a rule that never sees the wrappers."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from cat_gym.fingerprints import name_of
from cat_gym.wrapping.copies import masks_of, wrappers_in
from cat_gym.wrapping.kinds import ACTION, ANYTHING, kind_of, may_mask, may_rewrite_mask

_LOWEST_LOGIT = -1e3


class WrapperMasks:
    """Only the wrappers beneath any that changes the actions speak of items. One with its own `step` may do either.

    :param chains: each copy's env, and its wrappers.
    :param vector: the copies as one env, and its wrappers.
    """

    def __init__(self, chains: list[list[Any]], vector: list[Any], items: int) -> None:
        every = [*chains[0], *wrappers_in(vector)]
        count = next((at for at, layer in enumerate(every) if _changes_actions(layer, items)), len(every))
        self._chains, self._vector = [chain[:count] for chain in chains], vector[: 1 + max(count - len(chains[0]), 0)]
        self._masking = [name_of(layer) for layer in every[:count] if may_mask(layer)]
        self._may_translate = any(kind_of(layer) == ANYTHING for layer in every[:count])
        self._translates, self._reaches_top = False, count == len(every)
        self._shown = np.ones((2, len(chains), items), bool)  # in the single envs' observations, and the vector env's
        for row, chain in enumerate(self._chains):
            if rewriting := [layer for layer in chain if may_rewrite_mask(layer) and _shows_mask(layer)]:
                self._watch(rewriting[-1], "step", self._shown[0, row])
        if places := [at for at, layer in enumerate(wrappers_in(self._vector), 1) if may_rewrite_mask(layer)]:
            self._watch(self._vector[places[-1]], "step_wait", self._shown[1])

    def _watch(self, layer: Any, step: str, latest: np.ndarray) -> None:
        """Keep the mask of each observation that leaves our copy of a wrapper. One further out may hide it."""

        def watched(method: Any) -> Any:
            def call(*args: Any, **kwargs: Any) -> Any:
                result = method(*args, **kwargs)
                shown = result[0] if isinstance(result, tuple) else result
                if isinstance(shown, Mapping) and np.shape(shown.get("action_mask", ())) == latest.shape:
                    latest[:] = _allowed_by(np.asarray(shown["action_mask"]))
                return result

            return call

        layer.reset, vars(layer)[step] = watched(layer.reset), watched(getattr(layer, step))

    def narrowed(self, row: int, own: np.ndarray) -> np.ndarray:
        """One copy's mask of items, given its env's `own`."""
        if not self._masking:
            return own
        given = masks_of(self._vector)[row] if len(self._vector) > 1 else self._asked(row)
        theirs = np.array([*self._shown[:, row], given > 0 if given.shape == own.shape else own])
        if self._translates and theirs.sum(axis=1).min() < own.sum():
            raise ValueError(
                f"{', '.join(self._masking)} masks actions that are not items, so the mask cannot bind every agent; "
                "write it as a cat_gym.Constraint"
            )
        return own if self._translates else own & theirs.all(axis=0)

    def binding(self, own: np.ndarray, narrowed: np.ndarray, sent: Any, arrived: Any) -> np.ndarray:
        """The mask for an action that was `sent` in at the top, once it is seen what has `arrived` at the env."""
        self._translates |= self._may_translate and not np.array_equal(arrived, sent)
        return own if self._translates else narrowed

    @property
    def are_actions(self) -> bool:
        """Whether the items are what an agent chooses among, so far as is known."""
        return bool(self._masking) and self._reaches_top and not self._translates

    def _asked(self, row: int) -> np.ndarray:
        return np.asarray(self._chains[row][-1].get_wrapper_attr("action_masks")())


def _allowed_by(mask: np.ndarray) -> np.ndarray:
    """A mask may be of ones, or made to be added to logits. Anything else, as a normalised one, rules nothing out."""
    if np.isin(mask, (0, 1)).all() and (mask.dtype.kind != "f" or mask.any()):
        return mask > 0
    return mask > _LOWEST_LOGIT


def _changes_actions(layer: Any, items: int) -> bool:
    space = layer.single_action_space if isinstance(layer, gym.vector.VectorEnv) else layer.action_space
    return kind_of(layer) == ACTION or space != gym.spaces.Discrete(items)


def _shows_mask(layer: Any) -> bool:
    return "action_mask" in getattr(layer.observation_space, "spaces", ())
