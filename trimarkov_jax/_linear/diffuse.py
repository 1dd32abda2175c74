"""The exact diffuse start, for any linear method.

The unknown part δ of the first state enters every later mean linearly. So a method carries a mean
with one extra column for each diffuse state, `mean @ (1, δ)`, and covariances given δ (de Jong's
augmentation). Its residuals are then independent measurements of δ, which this module takes in one
at a time under a flat prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._numerics.algebra import diagonal, inverse_where, safe_sqrt, tolerance
from .._numerics.control import rarely
from .._numerics.gaussian import LOG_2PI, Gaussian, Innovation, contradicts


class Unknown(NamedTuple):
    """δ has covariance `root root' + κ flat flat'`, with κ going to infinity."""

    mean: Float[Array, " k"]
    root: Float[Array, "k k"]
    flat: Float[Array, "k k"]


def start(prior: Gaussian, states: tuple[int, ...], noise: Array) -> tuple[Gaussian, Unknown]:
    """The prior given δ, and the flat law of δ.

    A flat prior absorbs any finite variance. Giving each diffuse state that of its process noise
    keeps the filter given δ stable where it would otherwise stay at a degenerate solution.
    """
    columns = jnp.eye(len(prior.mean), dtype=prior.mean.dtype)[:, list(states)]
    extra = jnp.diag(lax.stop_gradient(diagonal(noise)) * columns.sum(axis=1))
    flat = jnp.eye(len(states), dtype=columns.dtype)
    given = Gaussian(jnp.column_stack([prior.mean, columns]), prior.cov + extra)
    return given, Unknown(jnp.zeros_like(flat[0]), jnp.zeros_like(flat), flat)


def widen(vector: Float[Array, " n"], count: int) -> Float[Array, "n 1+k"]:
    """A vector that does not depend on δ, as a mean with columns."""
    return vector[:, None] * (jnp.arange(1 + count) == 0)


def learn(unknown: Unknown, innovation: Innovation) -> tuple[Unknown, Float[Array, ""]]:
    """Take in one step's residuals, and give that step's diffuse log-likelihood."""
    found = innovation.pivots
    variance = jnp.where(found.used, found.variance, 0)
    rows = (innovation.residual, innovation.magnitude(), variance, found.floor, innovation.observed)
    unknown, terms = lax.scan(_learn_one, unknown, rows)
    total = terms.sum()
    checked = lambda: jnp.where(innovation.sound(), total, jnp.nan)  # noqa: E731
    return unknown, rarely(innovation.skipped.any(), checked, total)


def _learn_one(unknown: Unknown, row: tuple[Array, ...]) -> tuple[Unknown, Array]:
    residual, magnitude, noise, floor, observed = row
    mean, root, flat = unknown
    slope, error = -residual[1:], residual[0] + residual[1:] @ mean
    along_flat, along_root = slope @ flat, slope @ root
    infinite = along_flat @ along_flat
    finite = along_root @ along_root + noise
    resolves = observed & _significant(infinite, magnitude[1:] @ magnitude[1:])
    rounding = ((magnitude[1:] @ abs(root)) ** 2).sum()
    informs = observed & ~resolves & ((noise > 0) | _significant(finite, rounding))
    by_flat = inverse_where(resolves, infinite)
    by_root = inverse_where(informs, finite)

    gain = flat @ along_flat * by_flat + root @ along_root * by_root
    # Potter's update of the root; a newly resolved direction adds a column's worth to it.
    shrink = along_root / (1 + safe_sqrt(noise * by_root)) - safe_sqrt(noise * by_flat) * along_flat
    new_root = root - jnp.outer(gain, shrink)
    new_root = jnp.where(abs(new_root) <= tolerance(root) * abs(root), 0 * new_root, new_root)
    new_flat = flat - jnp.outer(gain, along_flat) * resolves

    used = resolves | informs
    spread = jnp.where(resolves, infinite, jnp.where(informs, finite, 1))
    term = -0.5 * (used * LOG_2PI + jnp.log(spread) + error**2 * by_root)
    wrong = observed & ~used & contradicts(error, floor, magnitude[0] + magnitude[1:] @ abs(mean))
    return Unknown(mean + gain * error, new_root, new_flat), jnp.where(wrong, -jnp.inf, term)


def marginal(given: Gaussian, unknown: Unknown | None, size: Array | None = None) -> Gaussian:
    """Integrate δ out. `size` is that of the terms of the mean, if it is a difference."""
    if unknown is None:
        return given
    mean = given.mean[:, 0] + given.mean[:, 1:] @ unknown.mean
    return Gaussian(mean, covariance(given.cov, given.mean, given.mean, unknown, size))


def covariance(
    given: Array, left: Array, right: Array, unknown: Unknown | None, size: Array | None = None
) -> Array:
    """The covariance of two vectors from that given δ; ±inf where the data leave it unbounded."""
    if unknown is None:
        return given

    def unresolved(mean: Array) -> Array:
        part = lax.stop_gradient(mean[:, 1:] @ unknown.flat)
        terms = (mean if size is None else abs(mean) + abs(size))[:, 1:]
        length = (part**2).sum(axis=1)
        keep = _significant(length, (terms**2).sum(axis=1))
        return part * safe_sqrt(inverse_where(keep, length))[:, None]

    finite = given + (left[:, 1:] @ unknown.root) @ (right[:, 1:] @ unknown.root).T
    overlap = unresolved(left) @ unresolved(right).T
    return jnp.where(_significant(overlap**2, 1), jnp.where(overlap > 0, jnp.inf, -jnp.inf), finite)


def _significant(square: Array, rounding: Array | float) -> Bool[Array, "..."]:
    return square > tolerance(square) ** 1.6 * rounding
