"""The chance of each score in float32, for many items or many points at once."""

import numpy as np

from cat_gym.items.parameters import LOGISTIC_SCALE, PARTIAL_CREDIT
from cat_gym.numerics.jit import compiled
from cat_gym.numerics.normal import ONE, ZERO, density, f32, mills, quick_exp

SPARE_ROWS = 2  # a table needs this many rows more than the top score
_SCALE, _NEVER = f32(LOGISTIC_SCALE), f32(1e-20)


@compiled
def to_chances(table: np.ndarray, kind: int, top: int, logistic: bool) -> None:
    """Turn η + intercept k, in rows k = 1 … top of `table`, into P(score = k) in rows 0 … top.

    Asymptotes are left to the caller. A small chance keeps its relative precision.
    """
    size, spare = table.shape[1], table[top + 1]
    if kind == PARTIAL_CREDIT:
        levels = np.zeros(size, np.float32)
        for i in range(size):
            table[0, i] = spare[i] = ZERO
        for k in range(1, top + 1):
            for i in range(size):
                levels[i] = table[k, i] = levels[i] + _SCALE * table[k, i]
                spare[i] = levels[i] if levels[i] > spare[i] else spare[i]
        levels.fill(0)
        for k in range(top + 1):
            for i in range(size):
                table[k, i] = quick_exp(table[k, i] - spare[i])
                levels[i] += table[k, i]
        for k in range(top + 1):
            for i in range(size):
                table[k, i] /= levels[i]
        return
    # Each curve's nearer tail, negative where the curve is above a half. In place, the loops would not vectorise.
    tails = np.empty((top + 2, size), np.float32)
    for i in range(size):
        tails[0, i], tails[top + 1, i] = -_NEVER, _NEVER
    for k in range(1, top + 1):
        if logistic:
            for i in range(size):
                odds = quick_exp(-_SCALE * abs(table[k, i]))
                tails[k, i] = (odds if table[k, i] < ZERO else -odds) / (ONE + odds)
        else:
            for i in range(size):
                tail = density(table[k, i]) * mills(abs(table[k, i]))
                tails[k, i] = tail if table[k, i] < ZERO else -tail
    for k in range(top + 1):
        for i in range(size):
            passed, failed = tails[k, i], tails[k + 1, i]
            table[k, i] = ONE + passed - failed if (passed < ZERO) & (failed > ZERO) else abs(passed - failed)
