"""The lean pass's update for sensors whose noises may be correlated: all of a step's values at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._contracts.series import Observation
from .._numerics.algebra import symmetric
from .._numerics.control import guards
from .._numerics.gaussian import Affine, Gaussian, log_density, update


class JointUpdate(NamedTuple):
    """What the backward pass needs of a step, in terms of its independent residuals.

    The inverse of their covariance is never formed: for sensors that nearly repeat each other, it
    would lose the digits that these factors keep.
    """

    decorrelate: Float[Array, "m m"]
    precision: Float[Array, " m"]
    residual: Float[Array, " m"]
    gain: Float[Array, "n m"]


def condition(
    state: Gaussian, matrix: Float[Array, "m n"], noise: Float[Array, "m m"], y: Observation
) -> tuple[Gaussian, JointUpdate, Float[Array, ""]]:
    """With the log-density of y. The results hold NaN where `Kalman` would need a guard."""
    with guards(False):
        law = Affine(matrix, jnp.zeros_like(y.value), noise)
        filtered, innovation = update(state, law, y.value, y.observed)
        density = log_density(innovation)
    found, gain = innovation.pivots, innovation.weigh(matrix @ state.cov)[1]
    stored = JointUpdate(found.decorrelate, found.precision, innovation.residual, gain)
    return (filtered, stored, density)


def slopes_before(
    evidence: Gaussian, matrix: Float[Array, "m n"], step: JointUpdate, filtered: Gaussian
) -> tuple[Gaussian, dict[str, Array]]:
    """The evidence (r, N) before a step's values, from that after them, and the slopes in y, R and H."""
    (gradient, curvature), (decorrelate, precision, residual, gain) = evidence, step
    weighed, loading = gain.T @ curvature, decorrelate @ matrix
    error = precision * residual - gradient @ gain
    variance = jnp.diag(precision) + weighed @ gain
    u, smoothed = error @ decorrelate, filtered.mean + filtered.cov @ gradient
    slopes = {
        "y": -u,
        "noises": 0.5 * (u[:, None] * u - decorrelate.T @ variance @ decorrelate),
        "observation": u[:, None] * smoothed + decorrelate.T @ (weighed @ filtered.cov - gain.T),
    }
    curvature = curvature + loading.T @ (variance @ loading - 2 * weighed)
    return Gaussian(gradient + error @ loading, symmetric(curvature)), slopes
