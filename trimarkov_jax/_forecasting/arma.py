"""The polynomials of a stationary ARMA process, and the covariances that start its filter.

Coefficients run along the first axis. Any further axes are those of separate processes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


class Polynomials(NamedTuple):
    """a(B) y = b(B) e. Both start with 1."""

    a: Float[Array, "r ..."]
    b: Float[Array, "r ..."]

    @staticmethod
    def of(coefficients: Sequence[Array], period: int, size: int) -> "Polynomials":
        """From the AR, MA, seasonal AR and seasonal MA ones. Their products must be zero past `size`."""
        ar, ma, seasonal_ar, seasonal_ma = coefficients
        return Polynomials(
            times_seasonal(-ar, -seasonal_ar, period, size),
            times_seasonal(ma, seasonal_ma, period, size),
        )


def times_seasonal(own: Array, seasonal: Array, period: int, size: int) -> Array:
    """(1 + own[0] B + ...) (1 + seasonal[0] B^period + ...), cut or padded to `size` coefficients."""
    own = jnp.concatenate([jnp.ones_like(own[:1]), own])

    def placed(at: int) -> Array:
        return jnp.pad(own, [(at, size), *[(0, 0)] * (own.ndim - 1)])[:size]

    return sum((x * placed((k + 1) * period) for k, x in enumerate(seasonal)), placed(0))


def first_column(arma: Polynomials) -> Float[Array, "r ..."]:
    """Cov(x, y) in Harvey's form, for shocks of unit variance.

    It solves c(z) a(1/z) + c(1/z) a(z) = b(z) b(1/z), so that c / a is the causal half of the
    autocovariances. Each of Levinson's steps down lowers the degree of that equation by one. Unlike
    `first_covariances`, it sums over no axis, so a row of processes fits in one kernel.
    """
    (a, b), size = arma, len(arma.a)
    places = lax.broadcasted_iota(jnp.int32, (size,) + (1,) * (a.ndim - 1), 0)

    def mirrored(x: Array, degree: Array) -> Array:
        index = jnp.maximum(degree - places.ravel(), 0)
        return jnp.where(places <= degree, x.at[index].get(mode="promise_in_bounds"), 0)

    def correlate(total: Array, k: Array) -> tuple[Array, None]:
        return total + b[k] * mirrored(b, k), None

    def down(carry: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
        (a, rest), reflection = carry, carry[0][degree]
        a = (a - reflection * mirrored(a, degree)) / (1 - reflection**2)
        own = rest[degree] * mirrored(a, degree) * (places < degree)
        return (a, rest - own), reflection

    def up(c: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
        degree, reflection = now
        c = jnp.where(places == degree, tops[degree], c)
        return (c - reflection * mirrored(c, degree)) / (1 - reflection**2), None

    degrees = jnp.arange(size, dtype=jnp.int32)
    moving = lax.scan(correlate, jnp.zeros_like(b), degrees)[0]
    (_, tops), reflections = lax.scan(down, (a, moving), degrees[1:], reverse=True)
    c = lax.scan(up, jnp.where(places == 0, tops[0] / 2, 0), (degrees[1:], reflections))[0]
    return c + c[0] * a
