"""An attitude as a unit quaternion (w, x, y, z), from a gyroscope and known directions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._nonlinear.manifold import ManifoldGaussian
from .._pytrees import checks
from .._pytrees.parameters import Numbers, parameter
from .._pytrees.precision import as_stored

_SMALL = 1e-8
"""Under this squared angle a series takes over, since a norm has no derivative at zero."""


def _product(a: Float[Array, " 4"], b: Float[Array, " 4"]) -> Float[Array, " 4"]:
    vector = a[0] * b[1:] + b[0] * a[1:] + jnp.cross(a[1:], b[1:])
    return jnp.append(a[0] * b[0] - a[1:] @ b[1:], vector)


def _inverse(q: Float[Array, " 4"]) -> Float[Array, " 4"]:
    return jnp.append(q[0], -q[1:])


def _plus(q: Float[Array, " 4"], turn: Float[Array, " 3"]) -> Float[Array, " 4"]:
    """`q` turned by a rotation vector in the body's own axes."""
    square = turn @ turn
    angle = jnp.sqrt(jnp.where(square < _SMALL, 1, square))
    cosine = jnp.where(square < _SMALL, 1 - square / 8, jnp.cos(angle / 2))
    ratio = jnp.where(square < _SMALL, 0.5 - square / 48, jnp.sin(angle / 2) / angle)
    turned = _product(q, jnp.append(cosine, ratio * turn))
    return turned / jnp.sqrt(turned @ turned)


def _minus(other: Float[Array, " 4"], q: Float[Array, " 4"]) -> Float[Array, " 3"]:
    """The shorter way round: q and -q are the same attitude."""
    gap = _product(_inverse(q), other)
    gap = jnp.where(gap[0] < 0, -gap, gap)
    square = gap[1:] @ gap[1:]
    sine = jnp.sqrt(jnp.where(square < _SMALL, 1, square))
    return (
        2 * gap[1:] * jnp.where(square < _SMALL, 1 + square / 6, jnp.arctan2(sine, gap[0]) / sine)
    )


def _follow_gyroscope(q: Array, u: Array | None) -> Array:
    return q if u is None else _plus(q, u)


class _Directions(eqx.Module):
    directions: Float[Array, "*batch k 3"] = parameter("k", "xyz", kind="fixed")

    def __call__(self, q: Array, u: Array | None) -> Array:
        def in_body(direction: Array) -> Array:
            return _product(_product(_inverse(q), jnp.append(0, direction)), q)[1:]

        return jax.vmap(in_body)(self.directions).reshape(-1)


def attitude(
    directions: Numbers = ((0.0, 0.0, 1.0), (0.6, 0.0, -0.8)),
    gyroscope_noise: float = 0.01,
    noise: float = 0.05,
    spread: float = 0.3,
) -> ManifoldGaussian:
    """A body that measures known `directions`, such as gravity and north, in its own axes.

    The inputs are the rotation vector of each step, as its gyroscope reads it. The body starts within
    about `spread` radians of level. The noises are standard deviations.
    """
    known = np.asarray(checks.as_numbers("directions", directions), float)
    if known.ndim != 2 or known.shape[1] != 3:
        raise ValueError(f"directions must have shape (k, 3), not {known.shape}")
    return ManifoldGaussian(
        _follow_gyroscope,
        gyroscope_noise**2 * np.eye(3),
        _Directions(as_stored(known)),
        noise**2 * np.eye(known.size),
        [1.0, 0, 0, 0],
        spread**2 * np.eye(3),
        plus=_plus,
        minus=_minus,
    )
