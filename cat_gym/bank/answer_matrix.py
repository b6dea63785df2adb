"""People's answers to a bank, from whatever holds them."""

import os
from typing import Any

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.items.coding import coded_answers


def answer_matrix(source: Any, bank: ItemBank) -> tuple[np.ndarray, list[str]]:
    """Coded answers in the bank's item order, and the people's ids, from a matrix, a file or `Responses`."""
    if isinstance(source, str | os.PathLike) or hasattr(source, "item_names") or hasattr(source, "columns"):
        from cat_gym.bank.matching import as_responses  # imports pandas, which the env can start without

        responses = as_responses(source, bank)
        return coded_answers(responses.values, bank.top_scores), list(responses.ids)
    coded = coded_answers(source, bank.top_scores)
    return coded, [str(row + 1) for row in range(len(coded))]
