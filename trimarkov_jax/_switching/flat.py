"""Conditioning a Gaussian that also has flat directions, as a diffuse start leaves them.

The state is the Gaussian plus `columns @ δ`, with no prior on δ. All the branches of a switching filter
share the columns, so the regimes must leave the same directions flat.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._numerics.algebra import (
    diagonal,
    inverse_where,
    orthogonalise,
    pivots,
    safe_sqrt,
    symmetric,
    tolerance,
    without_rounding,
)
from .._numerics.gaussian import LOG_2PI, Affine, Gaussian, predict


class Conditional(NamedTuple):
    """`kernel` is the law of x given y. `columns` is an orthonormal basis of what stays flat."""

    kernel: Affine
    columns: Float[Array, "n k"]
    centre: Float[Array, " m"]
    whiten: Float[Array, "m m"]
    constant: Float[Array, ""]

    def log_density(self, y: Float[Array, " m"]) -> Float[Array, ""]:
        return self.constant - 0.5 * ((self.whiten @ (y - self.centre)) ** 2).sum()

    def given(self, y: Float[Array, " m"]) -> tuple[Gaussian, Float[Array, ""]]:
        matrix, offset, cov = self.kernel
        return Gaussian(matrix @ y + offset, cov), self.log_density(y)


def through(matrix: Float[Array, "m n"], columns: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """What is left of a cancellation must not pass for a flat direction."""
    return without_rounding(matrix @ columns, abs(matrix) @ abs(columns), tolerance(columns))


def condition(
    prior: Gaussian, columns: Float[Array, "n k"], law: Affine, observed: Bool[Array, " m"]
) -> Conditional:
    """δ is estimated by generalised least squares (de Jong, 1991)."""
    prior, matrix = Gaussian(prior.mean, prior.cov), law.matrix * observed[:, None]
    slopes, (centre, spread) = through(matrix, columns), predict(prior, law)
    # Any variance along the columns changes nothing, and one of the right size keeps the pivots apart.
    variances = diagonal(spread)
    weight = (slopes**2 / jnp.where(variances > 0, variances, 1)[:, None]).sum(axis=0)
    widened = (
        prior.cov + (columns * lax.stop_gradient(inverse_where(weight > 0, weight))) @ columns.T
    )
    found = pivots(matrix @ widened @ matrix.T + law.cov, observed, unroll=False)
    gain, weighted = found.solve(matrix @ widened).T, found.solve(slopes)
    information = pivots(slopes.T @ weighted, unroll=False)
    estimate = information.solve(weighted.T)
    gain += (columns - gain @ slopes) @ estimate
    kept = jnp.eye(len(columns), dtype=gain.dtype) - gain @ matrix
    cov = symmetric(kept @ prior.cov @ kept.T + gain @ law.cov @ gain.T)
    rest = through(columns, information.decorrelate.T * ~information.used).T
    basis, volume = orthogonalise(
        rest, rest.any(axis=1), tolerance(rest) ** 2 * (rest**2).sum(axis=1)
    )
    # An entry that the others determine may differ from them by its rounding alone.
    floor = 100 * found.floor + tolerance(centre) * centre**2 + jnp.finfo(centre.dtype).tiny ** 0.5
    precision = jnp.where(found.used, found.precision, lax.stop_gradient(observed / floor))
    whiten = safe_sqrt(precision)[:, None] * (
        found.decorrelate - found.decorrelate @ slopes @ estimate
    )
    logs = sum(
        jnp.log(jnp.where(x.used, x.variance, 1)).sum() for x in (found, information, volume)
    )
    return Conditional(
        Affine(gain, kept @ prior.mean - gain @ law.offset, cov),
        without_rounding(basis, jnp.ones_like(basis), tolerance(basis)).T,
        centre,
        whiten,
        -0.5 * ((found.used * LOG_2PI).sum().astype(cov.dtype) + logs),
    )


def unbounded(cov: Float[Array, "n n"], columns: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """With ±inf for the entries that the flat directions reach."""
    overlap = through(columns, columns.T)
    return jnp.where(overlap == 0, cov, jnp.where(overlap > 0, jnp.inf, -jnp.inf))
