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
from cat_gym.numerics.jit import compiled, inlined, lean, spliced
from cat_gym.numerics.normal import HALF, ONE, TWO, ZERO, clip, density, exp_negative, f32, mills
from cat_gym.posterior.cloud import fill_predictor
from cat_gym.posterior.integration import Points, Prior, Workspace, integrate, make_workspace, store_moments
from cat_gym.posterior.lattice import steep_items

_MOST_SKEW = f32(0.8)
_NORMAL_DECILES = np.array([NormalDist().inv_cdf(level) for level in DECILES], np.float32)
_NODE, _INNER_WEIGHT, _OUTER_WEIGHT = f32(math.sqrt(0.6)), f32(8 / 9), f32(5 / 9)  # three-point Gauss–Legendre
_THREE, _SIX, _PI = f32(3), f32(6), f32(math.pi)
_VECTOR_WIDTH, _NARROW_WIDTH = 64, 16
# The rows of `_expand`'s table, after those of Ψ.
_DEVIATION, _SKEWNESS, _STANDARD, _TILT, _SHRINK, _FIRST, _SECOND, _ROWS = range(PSI_COLUMNS, PSI_COLUMNS + 8)

# Loadings (banks, items, factors), intercepts (banks, items), and which items are steep. There is one bank for all, or
# one for each person. A named tuple would cost a single env microseconds a call.
ProbitItems = tuple[np.ndarray, np.ndarray, np.ndarray]
# Each predictor's three cumulants (3, items), Cov(θ, η) and the co-skewness κ(θ, η, η), both (factors, items); and the
# traits' third moments.
Moments = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
Beliefs = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def probit_items(bank: ItemBank) -> ProbitItems:
    loadings, intercepts = bank.models.loadings[:1], bank.models.intercepts[:1, :, 0]
    return (np.array(loadings, order="C"), np.array(intercepts, order="C"), steep_items(bank))


@spliced
def _empty_moments(factors: int, items: int) -> Moments:
    cross, coskew = np.empty((factors, items), np.float32), np.empty((factors, items), np.float32)
    return np.empty((3, items), np.float32), cross, coskew, np.empty((factors, factors, factors), np.float32)


@spliced
def predictor_moments(
    columns: np.ndarray, mean: np.ndarray, cov: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three of `Moments`. `columns` has a row for each factor's loadings, and then the intercepts."""
    moments = _empty_moments(len(mean), columns.shape[1])
    _fill_moments(columns, mean, cov, points, weights, np.empty(len(weights), np.float32), moments)
    return moments[:3]


@lean
def _fill_moments(
    columns: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    product: np.ndarray,
    moments: Moments,
) -> None:
    factors, size = points.shape
    items = columns.shape[1]
    cumulants, cross, coskew, third = moments
    for a in range(factors):
        for b in range(a + 1):
            for i in range(size):
                product[i] = weights[i] * points[a, i] * points[b, i]
            for c in range(b + 1):
                total = ZERO
                for i in range(size):
                    total += product[i] * points[c, i]
                third[a, b, c] = third[a, c, b] = third[b, c, a] = total
    for a in range(factors):
        for j in range(items):
            cross[a, j] = coskew[a, j] = ZERO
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
    for j in range(items):
        cumulants[1, j] = cumulants[2, j] = ZERO
    for a in range(factors):
        entry = f32(mean[a])
        for j in range(items):
            cumulants[0, j] += entry * columns[a, j]
        for j in range(items):
            cumulants[1, j] += cross[a, j] * columns[a, j]
        for j in range(items):
            cumulants[2, j] += coskew[a, j] * columns[a, j]


@inlined
def _owen_integrand(x: np.float32, u: np.float32, skew: np.float32) -> np.float32:
    """The integrand of Var Φ(η) in Owen's T form, with its third derivative in `u` for the skew."""
    c = ONE + x * x
    return exp_negative(-HALF * c * u * u) * (ONE / c + skew * c * u * (_THREE - c * u * u))


@lean
def _expand(moments: Moments, cov: np.ndarray, table: np.ndarray, psi: np.ndarray, gain: np.ndarray) -> None:
    """Fill Ψ and gain, and leave each predictor's skewness in `table`."""
    cumulants, cross, coskew, _ = moments
    factors, items = cross.shape
    deviation, skewness, standard, tilt = table[_DEVIATION], table[_SKEWNESS], table[_STANDARD], table[_TILT]
    shrink, first, second = table[_SHRINK], table[_FIRST], table[_SECOND]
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
            table[column + 2, j] = cumulants[0, j] + deviation[j] * (z + bend * skewness[j])
    # One long loop keeps the processor busy even if the items are few.
    deciles = table[2:PSI_COLUMNS].reshape(len(_NORMAL_DECILES) * items)
    for j in range(len(deciles)):
        deciles[j] = success_probability(deciles[j])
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


@compiled
def summarise(
    answers: np.ndarray,
    rows: np.ndarray,
    banks: ProbitItems,
    prior: Prior,
    lattices: tuple[Points, Points],
    thresholds: np.ndarray,
    belief: Beliefs,
) -> None:
    """Fill the given rows of `belief` from the same rows of signed `answers`. `thresholds` has a row for each bank."""
    items, factors = belief[3].shape[1:]
    step = _VECTOR_WIDTH if items > _VECTOR_WIDTH // 2 else _NARROW_WIDTH
    width = items + -items % step
    work = make_workspace(answers.shape[1], factors, len(lattices[0][1]), len(lattices[1][1]))
    columns, table = np.zeros((factors + 1, width), np.float32), np.empty((_ROWS, width), np.float32)
    moments, rough = _empty_moments(factors, width), np.empty(items, np.int64)
    by_item = (columns, table, rough)
    place: int = np.int64(0)  # type: ignore[assignment]  # for a plain 0, Numba would compile the next call twice
    while place < len(rows):
        place, is_fine, count = _summarise_from(
            place, answers, rows, banks, prior, lattices, thresholds, belief, work, by_item, moments
        )
        row = rows[place - 1]
        for item in rough[:count]:
            points, weights = work.fine if is_fine else work.coarse
            parameters, predictor = np.empty((factors + 1, 1), np.float32), np.empty(len(weights), np.float32)
            for a in range(factors):
                parameters[a, 0] = columns[a, item]
            parameters[factors, 0] = moments[0][0, item]  # the points are centred
            fill_predictor(parameters, points, predictor)
            fill_item(predictor, points, weights, np.diag(work.cov), belief[2][row, item], belief[3][row, item])


@lean
def _summarise_from(
    start: int,
    answers: np.ndarray,
    rows: np.ndarray,
    banks: ProbitItems,
    prior: Prior,
    lattices: tuple[Points, Points],
    thresholds: np.ndarray,
    belief: Beliefs,
    work: Workspace,
    by_item: tuple[np.ndarray, np.ndarray, np.ndarray],
    moments: Moments,
) -> tuple[int, bool, int]:
    """Go through `rows` until one has items that must be summed over the points, and list those in `rough`.

    Returns the next place in `rows`, whether the points are the fine ones, and the number of such items.
    """
    (loadings, intercepts, steep), (means, covs, psi, gain), (columns, table, rough) = banks, belief, by_item
    factors, count = len(work.mean), 0
    for place in range(start, len(rows)):
        row = rows[place]
        own = row if len(loadings) > 1 else 0
        is_fine = integrate(answers[row], loadings[own], intercepts[own], prior, lattices, thresholds[own], work)
        store_moments(work.mean, work.cov, means[row], covs[row])
        if len(rough) == 0:
            continue
        if place == 0 or len(loadings) > 1:
            for item in range(len(rough)):
                for a in range(factors):
                    columns[a, item] = loadings[own, item, a]
                columns[factors, item] = intercepts[own, item]
        points, weights = work.fine if is_fine else work.coarse
        _fill_moments(columns, work.mean, work.cov, points, weights, work.scratch[2], moments)
        _expand(moments, work.cov, table, psi[row], gain[row])
        for item in range(len(rough)):
            if steep[item] or abs(table[_SKEWNESS, item]) > _MOST_SKEW:
                rough[count] = item
                count += 1
        if count:
            return place + 1, is_fine, count
    return len(rows), False, 0
