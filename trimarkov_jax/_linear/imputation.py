"""The distribution of a linear model's observations given the whole series."""

import jax.numpy as jnp
from jax import Array

from .._contracts.estimates import Estimates, present
from .._contracts.series import Observation, Series, each_step
from .._numerics.algebra import diagonal
from .._numerics.gaussian import Gaussian, regression_on
from .method import PairMoments
from .system import LinearModel


def imputed(model: LinearModel, series: Series, smoothed: Estimates) -> Gaussian | None:
    """None after a smoother that gives no moments of consecutive states."""
    if not isinstance(smoothed.detail, PairMoments):
        return None
    signal = smoothed.signal_mean, smoothed.signal_cov
    return each_step(_of_step, model, series, (smoothed.detail, signal))


def _of_step(
    model: LinearModel, y: Observation, given: tuple[PairMoments, tuple[Array | None, Array | None]]
) -> Gaussian:
    """y is its signal and a noise. The observed entries tell of that noise, and so may the next state."""
    (now, later, lag_cov), (signal_mean, signal_cov) = given
    system, size, dtype = model._system(y.input), len(y.value), y.value.dtype
    move, measure = system.move, system.measure
    if system.cross is None and signal_mean is not None:
        # A diffuse state may be open although the signal is not.
        hidden, reads = Gaussian(signal_mean, present(signal_cov)), jnp.eye(size, dtype=dtype)
        noise, known, errors, rest, offset = measure.cov, y.observed, -reads, y.value, 0
    else:
        cov = jnp.block([[now.cov, lag_cov.T], [lag_cov, later.cov]])
        hidden = Gaussian(jnp.concatenate([now.mean, later.mean]), cov)
        identity, offset = jnp.eye(len(lag_cov), dtype=dtype), measure.offset
        reads, noise = jnp.hstack([measure.matrix, 0 * measure.matrix]), system.noise_cov()
        known = jnp.pad(y.observed, (0, len(identity)), constant_values=True)
        errors = jnp.vstack([-reads, jnp.hstack([-move.matrix, identity])])
        rest = jnp.concatenate([y.value - offset, -move.offset])
    slopes, left = (x[:size] for x in regression_on(noise, known))
    matrix, is_open = reads + slopes @ errors, ~jnp.isfinite(diagonal(hidden.cov))
    cov = matrix @ jnp.where(jnp.isfinite(hidden.cov), hidden.cov, 0) @ matrix.T + left[:, :size]
    cov = jnp.where(jnp.diag(((matrix != 0) & is_open).any(axis=1)), jnp.inf, cov)
    return Gaussian(matrix @ hidden.mean + offset + slopes @ rest, cov)
