"""Ψ and the gain of any kind of item, by quadrature along each item's linear predictor η.

With one factor the nodes are points of the posterior's own grid. With several, η is taken as a z + b (z² − 1) for a
standard normal z, which matches its first three moments, and each factor's mean given z as α z + β (z² − 1).
Items for which η is too skewed or too wide for that are summed over the points instead.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cat_gym.features.cumulants import predictor_moments
from cat_gym.features.direct import DECILES, fill_any_item
from cat_gym.items.chances import SPARE_ROWS, to_chances
from cat_gym.items.parameters import PARTIAL_CREDIT, ItemModels
from cat_gym.numerics.jit import compiled, spliced
from cat_gym.numerics.normal import ONE, TWO, ZERO, clip, f32
from cat_gym.posterior.adaptive import integrate_any
from cat_gym.posterior.cloud import PointItems
from cat_gym.posterior.integration import Prior
from cat_gym.posterior.ladder import Ladder

_BLOCK = 32  # items that go through the vector unit together
_MOST_SKEW, _MOST_DEVIATION = f32(1.2), f32(5)
_NORMAL_DECILES = np.array([NormalDist().inv_cdf(level) for level in DECILES], np.float32)
_NORMAL_NODES = np.linspace(-3.6, 3.6, 12, dtype=np.float32)
_NORMAL_WEIGHTS = np.exp(-(_NORMAL_NODES**2) / 2) / np.exp(-(_NORMAL_NODES**2) / 2).sum()
_LEAST_WEIGHT = 1e-7
_CENTRE, _LINEAR, _QUADRATIC = range(3)  # the rows of `shape`: η = centre + a z + b (z² − 1)

Nodes = tuple[np.ndarray, np.ndarray, np.ndarray]  # values of z, their weights, and the deciles of z


class Blocks(NamedTuple):
    """The bank's items in blocks of one kind and one top score, padded to `_BLOCK`."""

    items: np.ndarray  # (blocks × _BLOCK,) −1 for padding
    columns: np.ndarray  # (factors + 1, blocks × _BLOCK): the loadings, then zeros
    intercepts: np.ndarray  # (blocks, largest top score, _BLOCK)
    asymptotes: np.ndarray  # (blocks, 2, _BLOCK): the lower one, and the distance to the upper
    steepest: float


def make_blocks(models: ItemModels) -> Blocks:
    alike = models.kinds * (models.tops.max() + 1) + models.tops
    groups = [np.flatnonzero(alike == key) for key in np.unique(alike)]
    items = np.concatenate([np.pad(group, (0, -len(group) % _BLOCK), constant_values=-1) for group in groups])

    def blocked(rows: np.ndarray) -> np.ndarray:
        return np.array(rows[items].reshape(-1, _BLOCK, rows.shape[1]).transpose(0, 2, 1), np.float32, order="C")

    columns = np.array(np.pad(models.loadings[0][items].T, ((0, 1), (0, 0))), np.float32, order="C")
    asymptotes = np.column_stack([models.lower[0], models.upper - models.lower[0]])
    intercepts = blocked(np.nan_to_num(models.intercepts[0]))
    # A partial-credit item whose steps are out of order jumps over several scores at once.
    slopes = np.abs(models.loadings[0]).max(axis=1) * np.where(models.kinds == PARTIAL_CREDIT, models.tops**0.5, 1)
    return Blocks(items, columns, intercepts, blocked(asymptotes), float(slopes.max()))


@compiled
def _grid_nodes(points: np.ndarray, weights: np.ndarray, deviation: float, steepest: float) -> Nodes:
    """As few of an even grid's points as still resolve the posterior's peak and the steepest item."""
    peak_width = 0.4 / weights.max()  # in points; the standard deviation, if it is a Gaussian
    stride = max(int(min(0.9 * peak_width, 1.5 / (steepest * (points[1] - points[0]) + 1e-12))), 1)
    nodes, shares = np.empty((2, len(points) // stride + 1), np.float32)
    count, total = 0, 0.0
    for i in range(0, len(points), stride):
        if weights[i] * stride > _LEAST_WEIGHT:
            nodes[count], shares[count] = points[i] / deviation, weights[i]
            total += weights[i]
            count += 1
    for node in range(count):
        shares[node] /= total
    deciles, below, cell = np.empty(len(DECILES), np.float32), 0.0, 0
    for place in range(len(DECILES)):
        while cell < len(points) - 1 and below + weights[cell] < DECILES[place]:
            below += weights[cell]
            cell += 1
        within = (DECILES[place] - below) / weights[cell] - 0.5
        deciles[place] = (points[cell] + within * (points[1] - points[0])) / deviation
    return nodes[:count], shares[:count], deciles


@compiled
def _add_forms(sums: np.ndarray, forms: np.ndarray, first: np.uint64) -> None:
    """Add one score's terms, from its E p, Cov(z, p) and Cov(z², p), to a block's columns of `forms`."""
    for form, (u, v) in enumerate(((1, 1), (1, 2), (2, 2))):
        for j in range(np.uint64(sums.shape[1])):
            forms[form, first + j] += sums[u, j] * sums[v, j] / (abs(sums[0, j]) + f32(1e-6))


@compiled
def _sum_over_nodes(blocks: Blocks, models: ItemModels, shape: np.ndarray, nodes: Nodes, psi: np.ndarray) -> np.ndarray:
    """Fill Ψ. Returns Σ over scores of Cov(u, p) Cov(v, p) / E p, for (u, v) = (z, z), (z, z²) and (z², z²)."""
    values, weights, deciles = nodes
    count, width, most = len(values), blocks.intercepts.shape[2], blocks.intercepts.shape[1]
    lanes = np.uint64(width)  # unsigned, like the other indices, so that the loops vectorise
    z = np.empty(count + len(deciles), np.float32)
    mean_z = mean_square = ZERO
    for node in range(len(z)):
        z[node] = values[node] if node < count else deciles[node - count]
    for node in range(count):
        mean_z += weights[node] * z[node]
        mean_square += weights[node] * z[node] * z[node]
    table, share = np.empty((most + SPARE_ROWS, len(z) * width), np.float32), np.empty(len(z) * width, np.float32)
    sums, lowest = np.empty((3, width), np.float32), np.empty((3, width), np.float32)
    forms, moments = np.zeros((3, len(blocks.items)), np.float32), np.empty((2, width), np.float32)
    for block in range(len(blocks.intercepts)):
        first = np.uint64(block * width)
        kind, top = models.kinds[blocks.items[first]], models.tops[blocks.items[first]]
        # Each score's chance at each node.
        for node in range(len(z)):
            at, linear, bend = np.uint64(node * width), z[node], z[node] * z[node] - ONE
            for j in range(lanes):
                curved = shape[_CENTRE, first + j] + shape[_QUADRATIC, first + j] * bend
                share[at + j] = curved + shape[_LINEAR, first + j] * linear
            for k in range(top):
                for j in range(lanes):
                    table[k + 1, at + j] = share[at + j] + blocks.intercepts[block, k, j]
        to_chances(table, kind, top, models.logistic)
        # Their covariances with z and z². A score of 0 has what the others leave.
        share.fill(0)
        for j in range(lanes):
            lowest[0, j], lowest[1, j], lowest[2, j] = ONE, ZERO, ZERO
        for k in range(1, top + 1):
            for i in range(len(share)):
                share[i] += f32(k / top) * table[k, i]
            for j in range(lanes):
                sums[0, j], sums[1, j], sums[2, j] = blocks.asymptotes[block, 0, j], ZERO, ZERO
            for node in range(count):
                at, weight = np.uint64(node * width), weights[node]
                linear, bend = weight * (z[node] - mean_z), weight * (z[node] * z[node] - mean_square)
                for j in range(lanes):
                    chance = blocks.asymptotes[block, 1, j] * table[k, at + j]
                    sums[0, j] += weight * chance
                    sums[1, j] += linear * chance
                    sums[2, j] += bend * chance
            for row in range(3):
                for j in range(lanes):
                    lowest[row, j] -= sums[row, j]
            _add_forms(sums, forms, first)
        _add_forms(lowest, forms, first)
        # Ψ describes the expected share of the top score, which rises with η.
        moments.fill(0)
        for node in range(count):
            at, weight = np.uint64(node * width), weights[node]
            for j in range(lanes):
                moments[0, j] += weight * share[at + j]
                moments[1, j] += weight * share[at + j] * share[at + j]
        for j in range(lanes):
            if blocks.items[first + j] < 0:
                break
            item, falls = np.uint64(blocks.items[first + j]), shape[_LINEAR, first + j] < ZERO
            lower, span = blocks.asymptotes[block, 0, j], blocks.asymptotes[block, 1, j]
            psi[item, 0] = clip(lower + span * moments[0, j], ZERO, ONE)
            psi[item, 1] = span * span * clip(moments[1, j] - moments[0, j] * moments[0, j], ZERO, ONE)
            for place in range(len(DECILES)):
                at = np.uint64(width * (len(z) - 1 - place if falls else count + place))
                psi[item, 2 + place] = clip(lower + span * share[at + j], ZERO, ONE)
    return forms


@spliced
def _one_factor(
    blocks: Blocks,
    models: ItemModels,
    mean: float,
    variance: float,
    points: np.ndarray,
    weights: np.ndarray,
    psi: np.ndarray,
    gain: np.ndarray,
) -> None:
    shape, deviation = np.zeros((3, len(blocks.items)), np.float32), math.sqrt(variance) + 1e-12
    for j in range(len(blocks.items)):
        shape[_CENTRE, j], shape[_LINEAR, j] = f32(mean) * blocks.columns[0, j], f32(deviation) * blocks.columns[0, j]
    forms = _sum_over_nodes(blocks, models, shape, _grid_nodes(points, weights, deviation, blocks.steepest), psi)
    for j, item in enumerate(blocks.items):
        if item >= 0:
            gain[item, 0] = min(forms[0, j], ONE)


@compiled
def _several_factors(
    blocks: Blocks,
    models: ItemModels,
    mean: np.ndarray,
    cov: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    psi: np.ndarray,
    gain: np.ndarray,
) -> np.ndarray:
    """Returns, in the blocks' order, which items the three moments describe too roughly."""
    shape, cross, coskew = predictor_moments(blocks.columns, mean, cov, points, weights)
    size = len(blocks.items)
    rough, deviation = np.empty(size, np.bool_), np.empty(size, np.float32)
    for j in range(size):
        deviation[j] = np.sqrt(abs(shape[1, j]) + f32(1e-12))
        skew = shape[2, j] / (deviation[j] * deviation[j] * deviation[j])
        rough[j] = (abs(skew) > _MOST_SKEW) | (deviation[j] > _MOST_DEVIATION)
        bend = clip(skew, -_MOST_SKEW, _MOST_SKEW) / f32(6)
        bend += f32(2 / 3) * bend * bend * bend  # the skewness is 6 b − 4 b³
        shape[_LINEAR, j], shape[_QUADRATIC, j] = deviation[j] * np.sqrt(ONE - TWO * bend * bend), deviation[j] * bend
    forms = _sum_over_nodes(
        blocks, models, shape, (_NORMAL_NODES.copy(), _NORMAL_WEIGHTS.copy(), _NORMAL_DECILES.copy()), psi
    )
    for factor in range(len(mean)):
        precision = f32(1 / cov[factor, factor])
        for j in range(size):
            # α and β solve Cov(θ, η) = α a + 2 β b and κ(θ, η, η) = 4 α a b + β (2 a² + 8 b²).
            a, b = shape[_LINEAR, j], shape[_QUADRATIC, j]
            beta = (coskew[factor, j] - f32(4) * b * cross[factor, j]) / (TWO * a * a)
            alpha = (cross[factor, j] - TWO * beta * b) / a
            removed = alpha * (alpha * forms[0, j] + TWO * beta * forms[1, j]) + beta * beta * forms[2, j]
            cross[factor, j] = clip(removed * precision, ZERO, ONE)
        for j, item in enumerate(blocks.items):
            if item >= 0:
                gain[item, factor] = cross[factor, j]
    return rough


@compiled
def summarise_any(
    answers: np.ndarray,
    rows: np.ndarray,
    bank: tuple[ItemModels, Blocks, PointItems],
    prior: Prior,
    ladder: Ladder,
    thresholds: np.ndarray,
    belief: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Fill the given rows of `belief` from the same rows of coded `answers`."""
    models, blocks, point_items = bank
    means, covs, psi, gain = belief
    for row in rows:
        mean, cov, points, weights = integrate_any(answers[row], models, np.int64(0), prior, ladder, thresholds)  # type: ignore[arg-type]
        for a in range(len(mean)):
            means[row, a] = mean[a]
            for b in range(len(mean)):
                covs[row, a, b] = cov[a, b]
        if psi.shape[1] == 0:
            continue
        if len(mean) == 1:
            _one_factor(blocks, models, mean[0], cov[0, 0], points[0], weights, psi[row], gain[row])
            continue
        rough = _several_factors(blocks, models, mean, cov, points, weights, psi[row], gain[row])
        if rough.any():
            for a in range(len(mean)):
                for i in range(len(weights)):
                    points[a, i] += f32(mean[a])
            table = np.empty((models.intercepts.shape[2] + SPARE_ROWS, len(weights)), np.float32)
            for j, item in enumerate(blocks.items):
                if item >= 0 and rough[j]:
                    fill_any_item(point_items, item, points, weights, cov, table, psi[row, item], gain[row, item])
