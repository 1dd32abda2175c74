"""Float64 functions made of arithmetic alone, which vectorises.

XLA's logarithm and arctangent call the C library once for each entry, and its exponential divides.
These are right to a few units in the last place; `erf_inv` is to 1e-13, where XLA's errs by up to 1e-10.
"""

import functools
import math
import statistics

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from .kernel import fence

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_CENTRE, _RADIUS = (3**-0.5 + 40**-0.5) / 2, (3**-0.5 - 40**-0.5) / 2


def log(x: Array) -> Array:
    """`log(2^e m) = e log 2 + 2 atanh(s)`, with `s = (m - 1) / (m + 1)` under 0.172 in size."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    fraction = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64) - 1
    s = fraction / (fraction + 2)
    tail = s * s * _polynomial(s * s, [2 / power for power in range(3, 23, 2)])
    whole = exponent.astype(jnp.int32).astype(jnp.float64)
    value = whole * math.log(2) + (fraction - s * (fraction - tail))
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def exp(x: Array) -> Array:
    """`exp(k log 2 + r) = 2^k exp(r)`, with `r` under 0.35 in size. Subnormal results are zero."""
    whole = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = (x - whole * _LOG_2_HIGH) - whole * _LOG_2_LOW
    series = 2 + rest * _polynomial(rest, _exp_series())
    # The low bits of the sum are the exponent field of 2^(k - 1).
    scale = lax.bitcast_convert_type(whole + (2.0**52 + 1022), jnp.int64) << 52
    value = series * lax.bitcast_convert_type(scale, jnp.float64)
    return jnp.where(x < -708, 0, jnp.where(x > 710, jnp.inf, value))


def atan2(y: Array, x: Array) -> Array:
    """The angle from the nearer axis or diagonal has a tangent under 0.42, and a quick series."""
    low, high = jnp.minimum(abs(y), abs(x)), jnp.maximum(abs(y), abs(x))
    low, high = (jnp.where(high == jnp.inf, (v == jnp.inf).astype(v.dtype), v) for v in (low, high))
    far = low > (math.sqrt(2) - 1) * high
    t = jnp.where(far, 0.5 * low - 0.5 * high, low) / jnp.where(
        far, 0.5 * low + 0.5 * high, jnp.where(high == 0, 1, high)
    )
    tail = t * t * _polynomial(t * t, [(-1) ** (power // 2) / power for power in range(3, 43, 2)])
    angle = (t + t * tail) + jnp.where(far, math.pi / 4, 0)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.isnan(x) | jnp.isnan(y), jnp.nan, jnp.copysign(angle, y))


def erf_inv(x: Array) -> Array:
    """`x` times a polynomial in `(3 - log(1 - x²)) ** -0.5`. XLA's has three and keeps one."""
    # In one loop with the series, the logarithm stops LLVM from vectorising either for AVX2.
    root = fence(lambda x: lax.sqrt(3 - log((1 - x) * (1 + x))))(x)
    value = _polynomial((1 / root - _CENTRE) * (1 / _RADIUS), _erf_inv_series())
    return x * jnp.where(abs(x) == 1, jnp.inf, value)


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    """Horner's rule on the even and the odd terms apart: short chains, which the CPU overlaps."""
    square = x * x

    def half(terms: list[float]) -> Array | float:
        if len(terms) > 10:
            return _polynomial(square, terms)
        return functools.reduce(lambda total, term: total * square + term, reversed(terms))

    return half(coefficients[::2]) + x * half(coefficients[1::2])


@functools.cache
def _exp_series() -> list[float]:
    """Of `2 (exp(r) - 1) / r`. Taylor's last terms are folded into the others, as Chebyshev's are."""
    taylor = np.array([2 / math.factorial(power) for power in range(1, 16)])
    late = Polynomial(taylor * (np.arange(len(taylor)) > 10))
    folded = late.convert([-0.35, 0.35], Chebyshev).truncate(11).convert(kind=Polynomial)
    return (taylor[:11] + folded.coef).tolist()


@functools.cache
def _erf_inv_series(terms: int = 40) -> list[float]:
    """Chebyshev's, as powers. Its terms fall fast enough that no coefficient of those exceeds 2."""
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    w = (_CENTRE + _RADIUS * np.cos(angles)) ** -2 - 3
    x = np.sqrt(-np.expm1(-w))
    quantiles = [statistics.NormalDist().inv_cdf(p) for p in np.exp(-w) / (2 + 2 * x)]
    series = np.cos(np.outer(np.arange(terms), angles)) @ (quantiles / x) * -(2**0.5) / terms
    return chebyshev.cheb2poly([series[0] / 2, *series[1:]]).tolist()


FUNCTIONS = {"atan2": atan2, "erf_inv": erf_inv, "exp": exp, "log": log}
