"""People's answers to a bank, from whatever holds them."""

import os
import warnings
from typing import Any

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.items.coding import coded_answers

_FROM_ONE = "A matrix is read as scores from 0: if yours start at 1, subtract 1"
_TELLING = 10  # so many ratings with no 0 among them are worth a note


def answer_matrix(source: Any, bank: ItemBank) -> tuple[np.ndarray, list[str]]:
    """Coded answers in the bank's item order, and the people's ids, from a matrix, a file or `Responses`."""
    if isinstance(source, str | os.PathLike) or hasattr(source, "item_names") or hasattr(source, "columns"):
        from cat_gym.bank.matching import as_responses  # imports pandas, which the env can start without

        responses = as_responses(source, bank)
        return coded_answers(responses.values, bank.top_scores), list(responses.ids)
    try:
        coded = coded_answers(source, bank.top_scores)
    except ValueError as error:
        if not _fits_from_one(source, bank):
            raise
        raise ValueError(f"{error}. {_FROM_ONE}") from None
    rated = coded[:, bank.top_scores > 1]
    if np.count_nonzero(rated) >= _TELLING and not (rated < 0).any():
        warnings.warn(f"no item with several categories has a score of 0 in responses. {_FROM_ONE}", stacklevel=3)
    return coded, [str(row + 1) for row in range(len(coded))]


def _fits_from_one(source: Any, bank: ItemBank) -> bool:
    try:
        coded_answers(np.asarray(source, float) - 1, bank.top_scores)
    except (TypeError, ValueError):
        return False
    return True
