"""A user's own class, named as `module:Class`."""

import importlib
from typing import Any


def import_object(name: str) -> Any:
    module, _, attribute = name.partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"cannot import {name}: {error}") from None
