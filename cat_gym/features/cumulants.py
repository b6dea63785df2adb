"""Ψ and the gain of probit items from the posterior's first three moments, without a pass over the points per item.

Quantiles of the linear predictor η come from a Cornish–Fisher expansion, and expectations of Φ(η) from an
Edgeworth one. Items for which η is too skewed, or which are too steep, are summed over the points instead.
"""

import math
from statistics import NormalDist

import numpy as np

from cat_gym.bank import ItemBank
from cat_gym.features.direct import DECILES, PSI_COLUMNS, fill_item
from cat_gym.items.probit import success_probability
from cat_gym.numerics.jit import compiled, inlined
from cat_gym.numerics.normal import HALF, ONE, TWO, ZERO, clip, density, exp_negative, f32, mills
from cat_gym.posterior.cloud import PointItems, fill_predictor
from cat_gym.posterior.integration import Points, Prior, integrate
from cat_gym.posterior.lattice import steep_items

_MOST_SKEW = f32(0.8)
_NORMAL_DECILES = np.array([NormalDist().inv_cdf(level) for level in DECILES], np.float32)
_NODE, _INNER_WEIGHT, _OUTER_WEIGHT = f32(math.sqrt(0.6)), f32(8 / 9), f32(5 / 9)  # three-point Gauss–Legendre
_THREE, _SIX, _PI = f32(3), f32(6), f32(math.pi)
_VECTOR_WIDTH, _NARROW_WIDTH = 64, 16

# Loadings, intercepts, `PointItems.parameters`, the same as padded columns, and which items are steep. A named tuple
# would cost a single env microseconds a call.
ProbitItems = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def probit_items(bank: ItemBank, items: PointItems) -> ProbitItems:
    width = _VECTOR_WIDTH if bank.n_items > _VECTOR_WIDTH // 2 else _NARROW_WIDTH
    columns = np.pad(items.parameters[..., 0].T, ((0, 0), (0, -bank.n_items % width)))
    loadings, intercepts = bank.models.loadings[0], bank.models.intercepts[0].ravel()
    return (loadings, intercepts, items.parameters, np.ascontiguousarray(columns), steep_items(bank))


@compiled
def predictor_moments(
    columns: np.ndarray, mean: np.ndarray, cov: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each predictor's three cumulants (3, items), Cov(θ, η) and the co-skewness κ(θ, η, η), both (factors, items)."""
    factors, size = points.shape
    items = columns.shape[1]
    third = np.empty((factors, factors, factors), np.float32)
    product = np.empty(size, np.float32)
    for a in range(factors):
        for b in range(a + 1):
            for i in range(size):
                product[i] = weights[i] * points[a, i] * points[b, i]
            for c in range(b + 1):
                total = ZERO
                for i in range(size):
                    total += product[i] * points[c, i]
                third[a, b, c] = third[a, c, b] = third[b, c, a] = total
    cumulants = np.zeros((3, items), np.float32)
    cross, coskew = np.zeros((factors, items), np.float32), np.zeros((factors, items), np.float32)
    for a in range(factors):
        for b in range(factors):
            entry = f32(cov[a, b])
            for j in range(items):
                cross[a, j] += entry * columns[b, j]
        for b in range(a + 1):
            times = ONE if a == b else TWO
            for c in range(factors):
                entry = times * third[a, b, c]
                for j in range(items):
                    coskew[c, j] += entry * columns[a, j] * columns[b, j]
    for j in range(items):
        cumulants[0, j] = columns[factors, j]
    for a in range(factors):
        entry = f32(mean[a])
        for j in range(items):
            cumulants[0, j] += entry * columns[a, j]
        for j in range(items):
            cumulants[1, j] += cross[a, j] * columns[a, j]
        for j in range(items):
            cumulants[2, j] += coskew[a, j] * columns[a, j]
    return cumulants, cross, coskew


@inlined
def _owen_integrand(x: np.float32, u: np.float32, skew: np.float32) -> np.float32:
    """The integrand of Var Φ(η) in Owen's T form, with its third derivative in `u` for the skew."""
    c = ONE + x * x
    return exp_negative(-HALF * c * u * u) * (ONE / c + skew * c * u * (_THREE - c * u * u))


@compiled
def _expand(
    cumulants: np.ndarray, cross: np.ndarray, coskew: np.ndarray, cov: np.ndarray, psi: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """Fill Ψ and gain, and return each predictor's skewness."""
    factors, items = cross.shape
    table = np.empty((PSI_COLUMNS, items), np.float32)
    deviation, skewness = np.empty(items, np.float32), np.empty(items, np.float32)
    standard, tilt, shrink = np.empty(items, np.float32), np.empty(items, np.float32), np.empty(items, np.float32)
    first, second = np.empty(items, np.float32), np.empty(items, np.float32)
    for j in range(items):
        variance = abs(cumulants[1, j]) + f32(1e-12)
        deviation[j] = np.sqrt(variance)
        skewness[j] = cumulants[2, j] / (variance * deviation[j])
    for j in range(items):
        scale = ONE / np.sqrt(ONE + abs(cumulants[1, j]))
        shrink[j] = scale
        standard[j] = clip(cumulants[0, j] * scale, f32(-12), f32(12))
        tilt[j] = cumulants[2, j] * scale * scale * scale / _SIX
    for j in range(items):
        u, g, scale = standard[j], tilt[j], shrink[j]
        # The cubic term keeps the skew correction monotone, so the mean stays inside (0, 1).
        shifted = u + g * (u * u - ONE) + g * g * u * u * u / _THREE
        stretch = ONE + g * u
        height, ratio = density(shifted), mills(abs(shifted))
        tail = height * ratio
        table[0, j] = tail if shifted < ZERO else ONE - tail
        # E Φ′(η) and E Φ″(η) / 2, both over the standard deviation of the answer.
        common = np.sqrt(height / (ratio * (ONE - tail))) * stretch * scale
        first[j] = common * stretch
        second[j] = common * scale * (g - HALF * shifted * stretch * stretch * stretch)
    for j in range(items):
        u, g = standard[j], tilt[j]
        half_width = HALF * (ONE - ONE / np.sqrt(ONE + TWO * deviation[j] * deviation[j]))
        middle, reach = ONE - half_width, _NODE * half_width
        outer = _owen_integrand(middle - reach, u, g) + _owen_integrand(middle + reach, u, g)
        area = half_width * (_INNER_WEIGHT * _owen_integrand(middle, u, g) + _OUTER_WEIGHT * outer) / _PI
        height = density(u)
        table[1, j] = clip(area - _SIX * g * u * height * height, ZERO, table[0, j] * (ONE - table[0, j]))
    for column in range(len(_NORMAL_DECILES)):
        z = _NORMAL_DECILES[column]
        bend = (z * z - ONE) / _SIX
        for j in range(items):
            table[column + 2, j] = success_probability(cumulants[0, j] + deviation[j] * (z + bend * skewness[j]))
    for a in range(factors):
        precision = f32(1.0 / cov[a, a])
        for j in range(items):
            value = cross[a, j] * first[j] + coskew[a, j] * second[j]
            cross[a, j] = clip(value * value * precision, ZERO, ONE)
        for j in range(len(gain)):
            gain[j, a] = cross[a, j]
    for j in range(len(psi)):
        for column in range(PSI_COLUMNS):
            psi[j, column] = table[column, j]
    return skewness


@compiled
def summarise(
    answers: np.ndarray,
    rows: np.ndarray,
    bank: ProbitItems,
    prior: Prior,
    lattices: tuple[Points, Points],
    thresholds: np.ndarray,
    belief: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Fill the given rows of `belief` from the same rows of signed `answers`."""
    loadings, intercepts, parameters, columns, steep = bank
    means, covs, psi, gain = belief
    lattice, fine_lattice = lattices
    for row in rows:
        mean, cov, points, weights = integrate(
            answers[row], loadings, intercepts, prior, lattice, fine_lattice, thresholds
        )
        for a in range(len(mean)):
            means[row, a] = mean[a]
            for b in range(len(mean)):
                covs[row, a, b] = cov[a, b]
        if psi.shape[1] == 0:
            continue
        cumulants, cross, coskew = predictor_moments(columns, mean, cov, points, weights)
        skewness = _expand(cumulants, cross, coskew, cov, psi[row], gain[row])
        for item in range(len(intercepts)):
            if steep[item] or abs(skewness[item]) > _MOST_SKEW:
                predictor = np.empty(len(weights), np.float32)
                fill_predictor(parameters[item], points, predictor)
                shift = cumulants[0, item] - f32(intercepts[item])  # the points are centred
                for i in range(len(weights)):
                    predictor[i] += shift
                fill_item(predictor, points, weights, np.diag(cov), psi[row, item], gain[row, item])
