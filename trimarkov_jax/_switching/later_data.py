"""What later data say of each way into a regime.

Kim's smoother gives every way the same smoothed Gaussian and its prior weight. For a target that
moves almost without noise, that is worse than no smoothing. Here the smoothed Gaussian is divided by
its prediction, and the quotient is taken as a measurement of each branch.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._numerics.algebra import pivots, safe_sqrt, symmetric
from .._numerics.control import each
from .._numerics.gaussian import Affine, Gaussian, collapse, innovate, log_density, update
from .._numerics.weights import normalise

_LEAST_SHRINKAGE = 0.03
"""Merging can leave a smoothed variance above its prediction, where the quotient is no likelihood."""

_SIGN_ROUNDS = 20


def by_branch(
    smoothed: Gaussian, predicted: Gaussian, log_prior: Float[Array, " K"]
) -> tuple[Gaussian, Float[Array, " K"]]:
    """The smoothed law given each of the `predicted` branches, and the probabilities of these.

    Branches that are all alike get `smoothed` itself, and keep their odds.
    """
    prior = collapse(normalise(log_prior)[0], predicted)
    found = pivots(prior.cov)
    whiten = safe_sqrt(found.precision)[:, None] * found.decorrelate
    identity = jnp.eye(len(whiten), dtype=whiten.dtype)
    cov = symmetric(whiten @ smoothed.cov @ whiten.T)
    excess = _positive_part(cov - (1 - _LEAST_SHRINKAGE) * identity)
    gain = pivots(identity - cov + excess).solve(identity)
    measure = Affine(whiten, -whiten @ prior.mean, symmetric(gain @ (cov - excess)))
    # The excess returns as the variance of the measured value.
    value, value_cov = gain @ whiten @ (smoothed.mean - prior.mean), gain @ excess @ gain

    def one(branch: Gaussian) -> tuple[Gaussian, Array]:
        ahead, cross = innovate(branch, measure, value, found.used)
        mean, cov = update(branch, measure, value, found.used)[0]
        own = ahead.weigh(cross)[1] @ ahead.pivots.decorrelate
        evidence = log_density(ahead) - 0.5 * jnp.trace(ahead.pivots.solve(value_cov))
        return Gaussian(mean, symmetric(cov + own @ value_cov @ own.T)), evidence

    laws, evidence = each(one)(predicted)
    return laws, normalise(log_prior + evidence)[0]


def _positive_part(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of a symmetric matrix, by Newton and Schulz's iteration for its sign, which needs only products."""
    size = lax.stop_gradient(jnp.sqrt((matrix**2).sum() + 1))
    sign = lax.fori_loop(0, _SIGN_ROUNDS, lambda _, x: 1.5 * x - 0.5 * x @ x @ x, matrix / size)
    keep = 0.5 * (jnp.eye(len(matrix), dtype=matrix.dtype) + sign)
    return symmetric(keep @ matrix @ keep)
