"""Distribution and quantile functions that keep their digits in both tails, and have every derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from .densities import student_log_density

_FRACTION_TERMS, _NEWTON_STEPS, _HALVINGS = 40, 5, 64
_FAR = -60.0
"""The logarithm of a tail that float32 still holds, and where asymptotic forms are already good."""

_TURNS = np.arange(-16, 24) * 0.2
_TAIL_NODES, _TAIL_WEIGHTS = np.exp(_TURNS - np.exp(-_TURNS)), 0.2 * (1 + np.exp(-_TURNS))


class Tails(NamedTuple):
    """The logarithms of the probabilities under a point and over it."""

    lower: Array
    upper: Array

    @staticmethod
    def beyond(tail: Array, is_upper: Array) -> "Tails":
        """From the smaller one."""
        return Tails(tail, jnp.log1p(-jnp.exp(tail))).flipped(is_upper)

    def flipped(self, flag: Array) -> "Tails":
        return Tails(
            jnp.where(flag, self.upper, self.lower), jnp.where(flag, self.lower, self.upper)
        )

    def smaller(self) -> tuple[Array, Array]:
        """With whether it is the upper one."""
        is_upper = self.upper < self.lower
        return jnp.where(is_upper, self.upper, self.lower), is_upper


def normal_tails(z: Array) -> Tails:
    return Tails.beyond(special.log_ndtr(jnp.where(z > 0, -z, z)), z > 0)


def normal_quantile(point: Tails) -> Array:
    tail, is_upper = point.smaller()
    is_far = tail < _FAR
    far = jnp.where(is_far, tail, _FAR)
    z = -jnp.sqrt(-2 * far - jnp.log(-4 * np.pi * far))
    for _ in range(2):  # of Newton's steps, in which the slope is nearly -z
        z += (special.log_ndtr(z) - far) / (z + 1 / z)
    z = jnp.where(is_far, z, special.ndtri(jnp.exp(jnp.where(is_far, _FAR, tail))))
    return jnp.where(is_upper, -z, z)


def student_tails(t: Array, dof: Array) -> Tails:
    return Tails.beyond(_log_student_tail(jnp.where(t > 0, t, -t), dof), t > 0)


def student_quantile(point: Tails, dof: Array) -> Array:
    """By Newton's method in asinh(t / √dof), in which the logarithm of the tail is concave."""
    target, is_upper = point.smaller()

    def step(w: Array, target: Array, dof: Array) -> Array:
        t = jnp.sqrt(dof) * jnp.sinh(w)
        logs = _log_student_tail(t, dof)
        slope = jnp.exp(student_log_density(t**2, dof) - logs) * jnp.sqrt(dof) * jnp.cosh(w)
        return w + (logs - target) / slope

    fixed = lax.stop_gradient((target, dof))
    z = normal_quantile(lax.stop_gradient(point))
    most = 0.4 * float(np.log(jnp.finfo(z.dtype).max))  # t² must not overflow

    def first_steps(w: Array, _: None) -> tuple[Array, None]:
        return step(w, *fixed).clip(0, most), None

    w = jnp.arccosh(jnp.exp(jnp.minimum(z**2 / (2 * fixed[1]), most)))
    w = lax.scan(first_steps, w, length=_NEWTON_STEPS)[0]
    # From the root, two more steps carry the first and second derivatives.
    w = lax.scan(lambda w, _: (jnp.minimum(step(w, target, dof), most), None), w, length=2)[0]
    return jnp.where(is_upper, 1, -1) * jnp.sqrt(dof) * jnp.sinh(w)


def _log_student_tail(t: Array, dof: Array) -> Array:
    """For t ≥ 0, by the continued fraction of the incomplete beta function, or of its complement."""
    t, dof = jnp.broadcast_arrays(t, dof)
    is_far = t**2 > jnp.minimum(dof, 9)
    a, b = jnp.where(is_far, dof / 2, 0.5), jnp.where(is_far, 0.5, dof / 2)
    x = jnp.where(is_far, dof, t**2) / (dof + t**2)

    def pair(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 + odd * rest / (rest + even), None

    turns = jnp.arange(_FRACTION_TERMS // 2, dtype=t.dtype)
    fraction = lax.scan(pair, jnp.ones_like(x), turns, reverse=True)[0]
    density = student_log_density(t**2, dof)
    far = density + jnp.log(jnp.where(is_far, t, 1) / (dof * fraction))
    return jnp.where(
        is_far, far, jnp.log(0.5 - jnp.where(is_far, 0, t * jnp.exp(density) / fraction))
    )


def gamma_tails(x: Array, shape: Array) -> Tails:
    """Of the gamma law of unit scale, by a double-exponential rule over the tail away from the mode.

    JAX's `gammainc` loops until it converges, is ten times as slow, and has no second derivative.
    """
    x, shape = (value[..., None] for value in jnp.broadcast_arrays(x, shape))
    is_upper = x > shape + 1
    reach = lax.stop_gradient(1 / (abs(shape + 1 - x) + jnp.sqrt(jnp.minimum(x, shape) + 1)))
    u = reach * _TAIL_NODES.astype(x.dtype)
    # The upper tail runs over x (1 + u). The lower, after one integration by parts, over x exp(-u).
    logs = jnp.where(
        is_upper, (shape - 1) * jnp.log1p(u) - x * u, -(shape + 1) * u - x * jnp.expm1(-u)
    )
    area = (u * _TAIL_WEIGHTS.astype(x.dtype) * jnp.exp(logs)).sum(axis=-1, keepdims=True)
    rest = jnp.log(jnp.where(is_upper, area, (1 + x * area) / shape))
    tail = shape * jnp.log(x) - x - special.gammaln(shape) + rest
    return Tails.beyond(tail[..., 0], is_upper[..., 0])


def gamma_quantile(point: Tails, shape: Array) -> Array:
    """It has no derivative."""
    (tail, is_upper), shape = lax.stop_gradient((point.smaller(), shape))

    def is_past(logs: Array) -> Array:
        lower, upper = gamma_tails(jnp.exp(logs), shape)
        return jnp.where(is_upper, upper < tail, lower > tail)

    high = jnp.log(4 * shape + 1000) + 0 * tail
    return jnp.exp(bisected(is_past, jnp.full_like(high, np.log(jnp.finfo(high.dtype).tiny)), high))


def bisected(is_past: Callable[[Array], Array], low: Array, high: Array) -> Array:
    def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        past = is_past(middle := (ends[0] + ends[1]) / 2)
        return (jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])), None

    return lax.scan(halve, (low, high), length=_HALVINGS)[0][1]
