"""Policy keywords that may arrive as JSON values: activations, optimisers and layer sizes."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from cat_gym.checks import one_of, whole_number

_ACTIVATIONS = ("ELU", "GELU", "LeakyReLU", "Mish", "ReLU", "SELU", "SiLU", "Sigmoid", "Softplus", "Tanh")
_OPTIMIZERS = ("Adadelta", "Adagrad", "Adam", "AdamW", "Adamax", "NAdam", "RAdam", "RMSprop", "SGD")
_MOST_LAYERS, _MOST_UNITS = 16, 4_096


def activation_class(value: Any) -> type[nn.Module]:
    """`activation_fn`, given as a class or as its name in `torch.nn`."""
    return value if callable(value) else getattr(nn, one_of(value, "activation_fn", _ACTIVATIONS))


def optimizer_type(value: Any) -> type[torch.optim.Optimizer]:
    """`optimizer_class`, given as a class or as its name in `torch.optim`."""
    return value if callable(value) else getattr(torch.optim, one_of(value, "optimizer_class", _OPTIMIZERS))


def layer_sizes(value: Any) -> list[int]:
    """One list of `net_arch`."""
    if not isinstance(value, list | tuple) or len(value) > _MOST_LAYERS:
        raise ValueError(
            f"net_arch must list the sizes of at most {_MOST_LAYERS} layers, as in [64, 64], not {value!r}"
        )
    return [whole_number(size, "a layer's size in net_arch", 1, _MOST_UNITS) for size in value]


def hidden_layers(sizes: Sequence[int], activation: type[nn.Module]) -> nn.Sequential:
    """Linear layers from `sizes[0]` inputs, each followed by the activation."""
    return nn.Sequential(*(part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), activation())))
