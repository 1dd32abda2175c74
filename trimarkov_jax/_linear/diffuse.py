"""The exact diffuse start, for any linear method.

The unknown part δ of the first state enters every later mean linearly. So a method carries a mean
with one extra column for each diffuse state, `mean @ (1, δ)`, and covariances given δ (de Jong's
augmentation). Its residuals are then independent measurements of δ, which `Unknown` takes in.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._numerics.algebra import diagonal, inverse_where, safe_sqrt, tolerance, without_rounding
from .._numerics.control import guard
from .._numerics.gaussian import LOG_2PI, Gaussian, Residuals, contradicts
from .unknown import Row, Unknown


def start(prior: Gaussian, states: tuple[int, ...], noise: Array) -> tuple[Gaussian, Unknown]:
    """The prior given δ, and the flat law of δ.

    A flat prior absorbs any finite variance. Giving each diffuse state that of its process noise
    keeps the filter given δ stable where it would otherwise stay at a degenerate solution.
    """
    columns = jnp.eye(len(prior.mean), dtype=prior.mean.dtype)[:, list(states)]
    extra = jnp.diag(lax.stop_gradient(diagonal(noise)) * columns.sum(axis=1))
    given = Gaussian(jnp.column_stack([prior.mean, columns]), prior.cov + extra)
    return given, Unknown.flat_prior(len(states), columns)


def widen(vector: Float[Array, " n"], count: int) -> Float[Array, "n 1+k"]:
    """A vector that does not depend on δ, as a mean with columns."""
    return vector[:, None] * (jnp.arange(1 + count) == 0)


def cleaned(mean: Float[Array, "n 1+k"], terms: Float[Array, "n 1+k"]) -> Float[Array, "n 1+k"]:
    """What is left of a cancellation in a column must not pass for a slope at a later step."""
    return without_rounding(mean, terms * (jnp.arange(mean.shape[1]) > 0), tolerance(mean) / 16)


def learn(unknown: Unknown, innovation: Residuals) -> tuple[Unknown, Float[Array, ""]]:
    """Take in one step's residuals, and give that step's diffuse log-likelihood."""
    found = innovation.pivots
    entries, terms = (
        jnp.hstack([x[:, 1:], x[:, :1]]) * innovation.observed[:, None]
        for x in (innovation.residual, innovation.magnitude())
    )
    rows = Row(entries, terms, jnp.where(found.used, found.variance, 0))
    learnt, each = lax.scan(_learn_one, unknown, (rows, found.floor))
    total = each.sum() - 0.5 * (learnt.log_volume - unknown.log_volume)
    checked = lambda: jnp.where(innovation.is_accurate(), total, jnp.nan)  # noqa: E731
    return learnt, guard(innovation.skipped.any(), checked, total)


def _learn_one(unknown: Unknown, now: tuple[Row, Array]) -> tuple[Unknown, Array]:
    row, floor = now
    unknown, ((entries, terms, variance), resolves, slope) = unknown.given(row)
    informs = ~resolves & (variance > 0)
    used, error = resolves | informs, entries[-1]
    spread = jnp.where(informs, variance, slope**2)
    term = -0.5 * (used * LOG_2PI + jnp.log(spread) + error**2 * inverse_where(informs, variance))
    return unknown, jnp.where(~used & contradicts(error, floor, terms[-1]), -jnp.inf, term)


class Solved(NamedTuple):
    """`Unknown`, with the inverse of its triangle."""

    unknown: Unknown
    inverse: Float[Array, "k k+1"]


def solved(unknown: Unknown | None) -> Solved | None:
    if unknown is None:
        return None
    return Solved(unknown, unknown.inverse())


def marginal(given: Gaussian, law: Solved | None, size: Array | None = None) -> Gaussian:
    """Integrate δ out. `size` is that of the terms of the mean, if it is a difference."""
    if law is None:
        return given
    estimate = law.inverse[:, -1]
    # Along the flat directions, δ stays at the mean of its prior.
    drift = _unresolved(given.mean, law, size) @ (estimate @ law.unknown.flat)
    mean = given.mean[:, 0] + given.mean[:, 1:] @ estimate - drift
    return Gaussian(mean, covariance(given.cov, given.mean, given.mean, law, size))


def covariance(
    given: Array, left: Array, right: Array, law: Solved | None, size: Array | None = None
) -> Array:
    """The covariance of two vectors from that given δ; ±inf where the data leave it unbounded."""
    if law is None:
        return given

    def direction(mean: Array) -> Array:
        part = lax.stop_gradient(_unresolved(mean, law, size))
        length = (part**2).sum(axis=1)
        return part * safe_sqrt(inverse_where(length > 0, length))[:, None]

    matrix = law.inverse[:, :-1]
    finite = given + (left[:, 1:] @ matrix * law.unknown.variance) @ (right[:, 1:] @ matrix).T
    overlap = direction(left) @ direction(right).T
    unbounded = overlap**2 > tolerance(overlap) ** 1.6
    return jnp.where(unbounded, jnp.where(overlap > 0, jnp.inf, -jnp.inf), finite)


def _unresolved(mean: Array, law: Solved, size: Array | None) -> Array:
    """The loadings of a vector on the flat directions."""
    matrix = law.inverse[:, :-1]
    terms = (abs(mean) if size is None else abs(mean) + abs(size))[:, 1:] @ abs(matrix)
    loadings = mean[:, 1:] @ matrix
    return (loadings * law.unknown.unresolved(loadings, terms, law.inverse)) @ law.unknown.flat
