"""The M-step of a transition equation that also gives the first state its stationary law.

That has no closed form. The gradient of the first state's term acts as extra statistics, so that the
step stands still only at a maximum, and the best of a few step lengths never lowers the objective.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contracts.estimates import present
from .._contracts.statistics import Masks
from .._numerics.algebra import pivots, symmetric
from .._numerics.gaussian import Gaussian
from .._numerics.regression import Pseudo, Regression
from .._pytrees.parameters import changed
from . import equations
from .classical import LinearGaussian

_LENGTHS = (1, 0.5, 0.1, 0.01, 0)


def of_first(model: LinearGaussian, now: Gaussian, weight: Array) -> Regression:
    """The moments of the stationary states."""
    own = np.flatnonzero(present(model.stationary))
    return Regression.of(Gaussian(now.mean[own], now.cov[np.ix_(own, own)]), now.mean[:0], weight)


def maximise(
    model: LinearGaussian, sums: Regression, first: Regression, masks: Masks, prior: Pseudo | None
) -> tuple[dict[str, Array], Regression]:
    """The new fields of the transition equation, and the sums for its new residuals."""
    noise, own = model.transition_cov, np.flatnonzero(present(model.stationary))
    size = len(noise)
    free = equations.free_coefficients(model, masks, "transition", len(sums.mean) - size)

    def fields(change: Array, noise: Array) -> dict[str, Array]:
        return equations.moved(model, masks, "transition", change) | {"transition_cov": noise}

    def of_start(change: Array, noise: Array) -> Array:
        mean, cov = changed(model, **fields(change, noise))._prior()
        return _log_density(first._replace(mean=first.mean - mean[own]), cov[np.ix_(own, own)])

    def objective(change: Array, noise: Array) -> Array:
        value = of_start(change, noise) + _log_density(sums.shifted(change), noise)
        return value if prior is None else value + _log_density(_as_sums(prior), noise)

    of_change, of_noise = jax.grad(of_start, (0, 1))(jnp.zeros(free.shape, noise.dtype), noise)
    cross, squares = noise @ (of_change * free), 2 * noise @ symmetric(of_noise) @ noise
    extra = jnp.block([[squares, cross], [cross.T, jnp.zeros_like(sums.scatter[size:, size:])]])
    guided = sums._replace(scatter=sums.scatter + extra)
    change, target, _ = guided.solve(noise, free, masks.get("transition_cov"), prior)
    lengths = jnp.array(_LENGTHS, noise.dtype)[:, None, None]
    changes, noises = lengths * change, noise + lengths * (target - noise)
    best = jnp.argmax(jnp.nan_to_num(jax.vmap(objective)(changes, noises), nan=-jnp.inf))
    return fields(changes[best], noises[best]), sums.shifted(changes[best])


def _log_density(sums: Regression, cov: Array) -> Array:
    """Of the residuals, less a constant. NaN for a matrix that is no covariance."""
    size, found = len(cov), pivots(cov, unroll=False)
    error = sums.mean[:size]
    squares = (sums.scatter + sums.of_covs)[:size, :size] + sums.weight * jnp.outer(error, error)
    counts = found.used | (found.variance < -found.floor)
    volume = jnp.log(jnp.where(counts, found.variance, 1)).sum()
    return -0.5 * (sums.weight * volume + jnp.trace(found.solve(squares)))


def _as_sums(prior: Pseudo) -> Regression:
    return Regression(
        prior.weight, 0 * prior.centre[0], prior.weight * prior.centre, 0 * prior.centre
    )
