"""One-to-one maps from unconstrained coordinates to the values of each constraint, with their Jacobians.

A fit's own coordinates fold back at a boundary, so that an optimum there is an ordinary one. A density
cannot have that. Here the coordinates are zero at the constraint's value.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._estimation import constraints as c
from .._estimation import ranges
from .._numerics import polynomials
from .._numerics.algebra import pivots, root, safe_log, safe_sqrt
from .._numerics.weights import normalise
from .._pytrees.parameters import changed


@functools.singledispatch
def chart(own: c.Constraint, z: Float[Array, " size"]) -> tuple[Array, Float[Array, ""]]:
    """The value, and the log-determinant of the derivative of its free entries, up to a constant."""
    return own._decode(z, jnp.ones((), z.dtype)), jnp.zeros((), z.dtype)


@chart.register
def _(own: c.Positive | ranges.Rate | ranges.Period, z: Array) -> tuple[Array, Array]:
    least = 2 * isinstance(own, ranges.Period)
    return least + (own.value - least) * jnp.exp(own._placed(z)), z.sum()


@chart.register
def _(own: c.Bounded | ranges.Fraction, z: Array) -> tuple[Array, Array]:
    low, high = (own.low, own.high) if isinstance(own, c.Bounded) else (0, 1)
    free = own._is_free()
    odds = jnp.log(jnp.where(free, (own.value - low) / (high - own.value), 1)) + own._placed(z)
    slopes = jax.nn.log_sigmoid(odds) + jax.nn.log_sigmoid(-odds)
    value = jnp.where(free, low + (high - low) * jax.nn.sigmoid(odds), own.value)
    return value, (free * slopes).sum()


@chart.register
def _(own: c.Covariance, z: Array) -> tuple[Array, Array]:
    """Through the Cholesky factor, whose diagonal moves in logarithms."""
    lower, step, identity = own._is_free(), own._placed(z), np.eye(own.value.shape[-1], dtype=bool)
    if not np.tril(lower, -1).any():
        return own.value * jnp.exp(step), z.sum()
    start = jnp.vectorize(root, signature="(n,n)->(n,n)")(own.value)
    spread = safe_sqrt(jnp.diagonal(own.value, axis1=-2, axis2=-1))[..., None]
    factor = jnp.where(identity, start * jnp.exp(step), start + spread * step)
    powers = identity * (lower.sum(axis=-2, keepdims=True) + 1)
    value = jnp.where(lower | lower.swapaxes(-1, -2), factor @ factor.mT, own.value)
    return value, (powers * step).sum()


@chart.register
def _(own: c.Stochastic, z: Array) -> tuple[Array, Array]:
    moving = own._is_free() | changed(own, free=own.reference)._is_free()
    start = jnp.where(moving, own.value, 0)
    logs = safe_log(start) + own._placed(z)
    shares, total = normalise(logs, axis=-1)
    slopes = jnp.where(moving, logs - jnp.where(moving.any(axis=-1), total, 0)[..., None], 0)
    return jnp.where(moving, shares * start.sum(axis=-1, keepdims=True), own.value), slopes.sum()


@chart.register
def _(own: ranges.Autoregressive | ranges.MovingAverage, z: Array) -> tuple[Array, Array]:
    """The Jacobian of the coefficients in the partial autocorrelations is Jones's (1987)."""
    sign = 1 if isinstance(own, ranges.Autoregressive) else -1
    lags = np.arange(1, own.value.shape[-1] + 1)
    angles = jnp.arctanh(polynomials.partial_autocorrelations(sign * own.value, 1)) + own._placed(z)
    of_upper = (lags // 2 + 1) * jax.nn.log_sigmoid(-2 * angles)
    slopes = of_upper + ((lags - 1) // 2 + 1) * jax.nn.log_sigmoid(2 * angles)
    return sign * polynomials.from_partial_autocorrelations(jnp.tanh(angles)), slopes.sum()


@chart.register
def _(own: c.Stable, z: Array) -> tuple[Array, Array]:
    def value(z: Array) -> Array:
        return own._decode(z, jnp.ones((), z.dtype))

    slopes = jax.jacfwd(value)(z).reshape(-1, len(z))
    return value(z), 0.5 * jnp.log(pivots(slopes.T @ slopes, unroll=False).variance).sum()


def inside(own: c.Constraint, mode: Array, growth: Array) -> Array:
    """A fitted value, moved off any boundary. `growth` is the common scale of the variances."""
    if isinstance(own, c.Real):
        return mode
    if isinstance(own, ranges.Rate | ranges.Period):
        least = 2 * isinstance(own, ranges.Period)
        return least + (mode - least).clip((own.value - least) / 100, (own.value - least) * 100)
    if isinstance(own, ranges.Autoregressive | ranges.MovingAverage):
        sign = 1 if isinstance(own, ranges.Autoregressive) else -1
        return sign * polynomials.from_partial_autocorrelations(
            polynomials.partial_autocorrelations(sign * mode, 0.99)
        )
    if isinstance(own, c.Stable):
        return 0.99 * mode
    if own.scales:
        free = own._is_free()
        free = free | free.swapaxes(-1, -2) if isinstance(own, c.Covariance) else free
        return jnp.where(free, mode + 1e-3 * growth * own.value, mode)
    middle = 0.5 if isinstance(own, ranges.Fraction) else own.value
    return jnp.where(
        own._is_free() | isinstance(own, c.Stochastic), 0.99 * mode + 0.01 * middle, mode
    )
