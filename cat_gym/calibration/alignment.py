"""How draws are put on one orientation."""

import numpy as np


def nearest_rotation(rows: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that brings `rows` (…, factors, any) nearest to `reference`, by multiplying on the left."""
    left, _, right = np.linalg.svd(reference @ rows.mT)
    return left @ right


def orientations(loadings: np.ndarray, rotates: bool) -> np.ndarray:
    """For draws (count, factors, items), the orthogonal matrices that take out the freedom that the model leaves.

    Exploratory draws are turned to match each other, then to principal axes, so the general factor comes first.
    Other structures leave only signs free. Every factor's loadings end with a positive sum.
    """
    reference, identity = loadings[-1], np.eye(loadings.shape[1])
    for _ in range(3):
        if rotates:
            turns = nearest_rotation(loadings, reference)
        else:
            turns = identity * np.where(np.einsum("daj,aj->da", loadings, reference) < 0, -1, 1)[..., None]
        reference = np.tensordot(turns, loadings, ((0, 2), (0, 1))) / len(loadings)
    axes = np.linalg.svd(reference, full_matrices=False)[0].T if rotates else identity
    return np.where((axes @ reference).sum(axis=1, keepdims=True) < 0, -axes, axes) @ turns
