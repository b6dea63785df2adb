"""A limit on the tensors that building a network may make."""

import math
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full, torch.eye)


class Allowance(TorchFunctionMode):
    """Inside this block, a tensor is refused before it is made if the count or the total size would pass its limit."""

    def __init__(self, tensors: int, numbers: int) -> None:
        super().__init__()
        self.tensors, self.numbers = tensors, numbers

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            shape = kwargs.get("size", args[0] if args and isinstance(args[0], tuple | list) else args)
            size = math.prod(abs(int(length)) for length in shape)
            self.tensors -= 1
            self.numbers -= size**2 if func is torch.eye and len(shape) == 1 else size
            if min(self.tensors, self.numbers) < 0:
                raise ValueError("its settings describe a far larger network than its weights")
        return func(*args, **kwargs)
