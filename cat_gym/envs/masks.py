"""Action spaces whose `sample(mask=)` takes what `action_masks()` gives."""

from functools import partial
from typing import Any, TypeVar

import numpy as np
from gymnasium import spaces

Space = TypeVar("Space", bound=spaces.Space)


def taking_bool_masks(space: Space) -> Space:
    """Gymnasium insists on int8. A subclass would not do, since some libraries go by a space's exact type."""
    vars(space)["sample"] = partial(_sample, space)
    return space


def _sample(space: spaces.Space, mask: Any = None, probability: Any = None) -> Any:
    if isinstance(space, spaces.MultiDiscrete) and isinstance(mask, np.ndarray | tuple):
        mask = tuple(map(_as_int8, mask))
    return type(space).sample(space, _as_int8(mask), probability)


def _as_int8(mask: Any) -> Any:
    return mask.view(np.int8) if isinstance(mask, np.ndarray) and mask.dtype == bool else mask
