"""The paper's items, P(answer | θ) = Φ(± (loadings · θ + intercept)), in the forms that kernels need.

Answers are coded +1 right, −1 wrong and 0 not given. "Signed" parameters have been multiplied by the answer.
"""

import numpy as np

from cat_gym.numerics.jit import inlined, lean
from cat_gym.numerics.normal import ZERO, cdf, f32, log_cdf, log_cdf64, log_cdf_bulk

# An answer that stays this surprising at the posterior mean is integrated in float64.
_SURPRISING = -2.8


def simulate_answers(loadings: np.ndarray, intercepts: np.ndarray, traits: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Signed answers (people, items) from traits (people, factors) and standard normal noise (people, items)."""
    return np.where(traits @ loadings.T + intercepts > noise, 1, -1).astype(np.int8)


@inlined
def success_probability(predictor: np.float32) -> np.float32:
    return cdf(predictor)


@inlined
def log_success_probability(predictor: np.float32) -> np.float32:
    return log_cdf(predictor)


@lean
def gather_signed(
    answers: np.ndarray,
    loadings: np.ndarray,
    intercepts: np.ndarray,
    answered: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
) -> int:
    """Count the answered items, and put their numbers and signed parameters first in the last three arrays."""
    count = 0
    for item in range(len(answers)):  # with no branch, which could not be foreseen
        answered[np.uint64(count)] = item
        count += answers[item] != 0
    for row in range(count):
        item = answered[row]
        for factor in range(loadings.shape[1]):
            slopes[row, factor] = answers[item] * loadings[item, factor]
        offsets[row] = answers[item] * intercepts[item]
    return count


@lean
def add_log_likelihood(
    slopes: np.ndarray,
    offsets: np.ndarray,
    centre: np.ndarray,
    points: np.ndarray,
    total: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add, up to a constant, the log-likelihood of signed items at `centre + points[:, i]` to `total[i]`.

    `scratch` has room for the numbers and the loadings of three more factors than there are, and for each point.
    """
    factors, count = points.shape
    used, values, partial = scratch
    for row in range(len(offsets)):
        at_centre = offsets[row]
        found = 0
        for factor in range(factors):
            if slopes[row, factor] != 0.0:
                at_centre += slopes[row, factor] * centre[factor]
                used[found], values[found] = factor, slopes[row, factor]
                found += 1
        for spare in range(found, 3):
            used[spare], values[spare] = 0, ZERO
        base = f32(at_centre)
        if found <= 3 and at_centre > _SURPRISING:
            # Most items load on few factors, and then one pass over the points is enough.
            a, b, c = used[0], used[1], used[2]
            on_a, on_b, on_c = values[0], values[1], values[2]
            for i in range(count):
                total[i] += log_cdf_bulk(base + on_a * points[a, i] + on_b * points[b, i] + on_c * points[c, i])
            continue
        for i in range(count):
            partial[i] = ZERO
        for slot in range(found):
            a, on_a = used[slot], values[slot]
            for i in range(count):
                partial[i] += on_a * points[a, i]
        if at_centre > _SURPRISING:
            for i in range(count):
                total[i] += log_cdf_bulk(base + partial[i])
        else:
            level = log_cdf64(at_centre)
            for i in range(count):
                total[i] += f32(log_cdf64(at_centre + partial[i]) - level)
