"""Axes for the factors: where the chains start, and how their draws are put on one orientation."""

import numpy as np

from cat_gym.calibration.structure import Structure


def starting_traits(answers: np.ndarray, structure: Structure, rng: np.random.Generator) -> np.ndarray:
    """(factors, people): principal components, turned toward the pattern's zeros, plus noise that sets chains apart."""
    factors = structure.free.shape[1]
    observed = answers != 0
    centred = ((answers - answers.sum(axis=0) / observed.sum(axis=0)) * observed).astype(np.float32)
    basis = centred @ rng.standard_normal((answers.shape[1], factors + 5), np.float32)
    for _ in range(6):
        basis = np.linalg.qr(centred @ (centred.T @ basis))[0]
    scores = basis @ np.linalg.svd(basis.T @ centred, full_matrices=False)[0][:, :factors]
    loadings, axes, remaining = centred.T @ scores, np.empty((factors, factors)), np.eye(factors)
    for factor in np.argsort(structure.free.sum(axis=0)):
        meant_zero = loadings[~structure.free[:, factor]] @ remaining
        directions = remaining @ np.linalg.eigh(meant_zero.T @ meant_zero)[1]
        axes[:, factor], remaining = directions[:, 0], directions[:, 1:]
    return 0.8 * np.sqrt(len(answers)) * (scores @ axes).T + 0.6 * rng.standard_normal((factors, len(answers)))


def align(loadings: np.ndarray, structure: Structure) -> np.ndarray:
    """Draws (count, items, factors) with the freedom that the model leaves taken out.

    Exploratory draws are turned to match each other, then to principal axes, so the general factor comes first.
    Other structures leave only signs free. Every factor's loadings end with a positive sum.
    """
    rotates = structure.kind == "exploratory"
    reference = loadings[-1]
    for _ in range(3):
        if rotates:
            left, _, right = np.linalg.svd(loadings.transpose(0, 2, 1) @ reference)
            loadings = loadings @ (left @ right)
        else:
            loadings = loadings * np.where((loadings * reference).sum(axis=1, keepdims=True) < 0, -1, 1)
        reference = loadings.mean(axis=0)
    if rotates:
        loadings = loadings @ np.linalg.svd(reference, full_matrices=False)[2].T
    return loadings * np.where(loadings.sum(axis=(0, 1)) < 0, -1, 1) + 0.0
