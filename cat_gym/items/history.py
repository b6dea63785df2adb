"""The row that an answer adds to the observation's `history`."""

import numpy as np

from cat_gym.items.parameters import ItemModels


def history_width(factors: int, two_parameter: bool) -> int:
    return factors + (2 if two_parameter else 6)


def history_rows(models: ItemModels, prior_cov: np.ndarray, two_parameter: bool) -> np.ndarray:
    """(scores, items, columns): the paper's tuple (C1, C2, C3) for each score.

    C1 and C2 are the loadings and the intercept of the last step passed, or minus those of the first step for a
    score of 0. Unless the bank is two-parameter, four columns stand before C3: the score's share of the top score,
    the fall from that intercept to the next, and the two asymptotes.
    """
    loadings, intercepts = models.loadings[0], models.intercepts[0]
    scale = np.sqrt(1 + np.einsum("jk,kl,jl->j", loadings, prior_cov, loadings))
    falls = np.pad(-np.diff(intercepts), ((0, 0), (1, 1)))
    rows = []
    for score in range(intercepts.shape[1] + 1):
        sign = 1 if score else -1
        extra = [] if two_parameter else [score / models.tops, falls[:, score], models.lower[0], models.upper]
        rows.append(np.column_stack([sign * loadings, sign * intercepts[:, max(score - 1, 0)], *extra, scale]))
    return np.nan_to_num(np.stack(rows))
