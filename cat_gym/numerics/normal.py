"""The standard normal distribution for kernels: float64 scalars, and float32 polynomials that vectorise.

The polynomials are Chebyshev interpolants made at import. Those in float32 are good to about 1e-4.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from cat_gym.numerics.jit import compiled, inlined

f32 = np.float32
ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_PEAK = f32(math.exp(-_LOG_ROOT_TWO_PI))
_ROOT_HALF = math.sqrt(0.5)
_ROOT_HALF_BITS, _LOG_TWO = f32(_ROOT_HALF).view(np.int32), f32(math.log(2))
_PER_LOG_TWO = ONE / _LOG_TWO


@inlined
def _far_tail_ratio(distance: float) -> float:
    """φ(x) / Φ(−x) for large x, by its continued fraction."""
    ratio = distance
    for depth in range(12, 0, -1):
        ratio = distance + depth / ratio
    return ratio


@compiled
def log_cdf64(x: float) -> float:
    if x < -20.0:
        return -0.5 * x * x - _LOG_ROOT_TWO_PI - math.log(_far_tail_ratio(-x))
    return math.log(0.5 * math.erfc(-x * _ROOT_HALF))


@compiled
def inverse_mills64(x: float) -> float:
    """φ(x) / Φ(x)."""
    if x < -20.0:
        return _far_tail_ratio(-x)
    return math.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI) / (0.5 * math.erfc(-x * _ROOT_HALF))


@compiled
def normal_above(lower: float, rng: np.random.Generator) -> float:
    """One exact draw of a standard normal truncated to values above `lower`."""
    if lower < 0.3:
        while True:
            value = rng.standard_normal()
            if value > lower:
                return value
    rate = 0.5 * (lower + math.sqrt(lower * lower + 4.0))
    while True:
        value = lower + rng.standard_exponential() / rate
        # Written so that a NaN bound ends the loop.
        if not 2.0 * rng.standard_exponential() < (value - rate) ** 2:
            return value


def _interpolant(function: Callable[[float], float], degree: int) -> tuple[np.float32, ...]:
    """Coefficients, highest power first, of a polynomial that follows `function` on [−1, 1]."""
    series = chebyshev.chebinterpolate(np.vectorize(function), degree)
    return tuple(f32(coefficient) for coefficient in chebyshev.cheb2poly(series)[::-1])


def _cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * _ROOT_HALF)


def _mills(t: float) -> float:
    distance = 3 / t - 3
    if distance > 20:
        return (1 - distance**-2 + 3 * distance**-4) / distance
    return _cdf(-distance) * math.exp(0.5 * distance**2 + _LOG_ROOT_TWO_PI)


_BULK_LOW, _BULK_HIGH = f32(-5.5), f32(4.2)
_BULK_MIDDLE, _BULK_SCALE = (_BULK_LOW + _BULK_HIGH) / TWO, TWO / (_BULK_HIGH - _BULK_LOW)
_LOG_CDF, _ROUGH_LOG_CDF = (
    _interpolant(lambda u: math.log(_cdf(u / float(_BULK_SCALE) + float(_BULK_MIDDLE))), degree) for degree in (15, 10)
)
_EXP = _interpolant(lambda u: math.exp(0.3125 * (u - 1)), 5)
_MILLS = _interpolant(lambda u: _mills((u + 1) / 2) / ((u + 1) / 2), 7)


@inlined
def _horner(coefficients: tuple[np.float32, ...], u: np.float32) -> np.float32:
    total = coefficients[0]
    for index in range(1, len(coefficients)):
        total = total * u + coefficients[index]
    return total


@inlined
def _horner_in_halves(coefficients: tuple[np.float32, ...], u: np.float32) -> np.float32:
    """`_horner` for a high degree: the even and the odd powers do not wait for each other."""
    square, upper, lower = u * u, coefficients[0], coefficients[1]
    for index in range(2, len(coefficients), 2):
        upper = upper * square + coefficients[index]
    for index in range(3, len(coefficients), 2):
        lower = lower * square + coefficients[index]
    return upper + u * lower if len(coefficients) % 2 else upper * u + lower


@inlined
def clip(x: np.float32, low: np.float32, high: np.float32) -> np.float32:
    x = x if x > low else low
    return x if x < high else high


@inlined
def exp_negative(x: np.float32) -> np.float32:
    """exp(x) for x ≤ 0, floored at exp(−40) so that products never become slow denormal numbers."""
    value = _horner(_EXP, clip(x, f32(-40), ZERO) * f32(0.05) + ONE)
    for _ in range(6):
        value *= value
    return value


@inlined
def quick_exp(x: np.float32) -> np.float32:
    """`exp_negative` in fewer steps: a cubic for the fraction of a power of two, and the rest as exponent bits."""
    power = (x if x > f32(-40) else f32(-40)) * _PER_LOG_TWO
    whole = np.floor(power)
    part = power - whole
    bits = f32(ONE + part * (f32(0.695424) + part * (f32(0.226308) + part * f32(0.078268)))).view(np.int32)
    return np.int32(bits + np.int32(np.int32(whole) << 23)).view(np.float32)


@inlined
def log_positive(x: np.float32) -> np.float32:
    """log x for a normal float32 above zero, from its exponent bits and a series; `math.log` does not vectorise."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - np.int32(exponent << 23)).view(np.float32)  # between √½ and √2
    ratio = (mantissa - ONE) / (mantissa + ONE)
    square = ratio * ratio
    return f32(exponent) * _LOG_TWO + ratio * (TWO + square * (f32(2 / 3) + square * f32(0.408)))


@inlined
def density(x: np.float32) -> np.float32:
    return _PEAK * exp_negative(-HALF * x * x)


@inlined
def mills(distance: np.float32) -> np.float32:
    """Φ(−x) / φ(x) for x ≥ 0."""
    t = f32(3) / (f32(3) + distance)
    return t * _horner(_MILLS, TWO * t - ONE)


@inlined
def cdf(x: np.float32) -> np.float32:
    tail = density(x) * mills(abs(x))
    return tail if x < ZERO else ONE - tail


@inlined
def _log_cdf_by(coefficients: tuple[np.float32, ...], x: np.float32) -> np.float32:
    below = x if x < _BULK_LOW else _BULK_LOW
    inside = _horner_in_halves(coefficients, (clip(x, _BULK_LOW, _BULK_HIGH) - _BULK_MIDDLE) * _BULK_SCALE)
    return inside - HALF * (below * below - _BULK_LOW * _BULK_LOW)


@inlined
def log_cdf_bulk(x: np.float32) -> np.float32:
    """log Φ(x) to about 0.001 above `_BULK_LOW`; below it only the leading, quadratic term goes on."""
    return _log_cdf_by(_ROUGH_LOG_CDF, x)


@inlined
def log_cdf(x: np.float32) -> np.float32:
    """log Φ(x); in the far tail the relative error stays below 0.1%."""
    below = x if x < _BULK_LOW else _BULK_LOW
    return _log_cdf_by(_LOG_CDF, x) - TWO * (below - _BULK_LOW) / (below + _BULK_LOW)
