"""The law of each observation given the whole series, which says something new where it is missing."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._contracts.estimates import Estimates, present
from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.series import Observation, Series, each_step
from .._discrete.combined import MixtureEmission
from .._discrete.families import StudentEmission
from .._discrete.hidden import HiddenMarkov
from .._generalized.laplace import Laplace
from .._generalized.model import Generalized
from .._linear.method import PairMoments
from .._linear.system import LinearModel
from .._numerics.algebra import diagonal, nonnegative, pivots
from .._numerics.gaussian import Gaussian, collapse
from .._pytrees.parameters import parts
from .._runtime.user_code import invoke

IMPUTED = ("imputed_mean", "imputed_cov")


def imputed(method: Method, model: Model, series: Series, steps: Estimates) -> Estimates[None]:
    """`steps` are the smoother's."""
    extras = {}
    if isinstance(model, Generalized) and isinstance(method, Laplace):
        law, extras["_imputed_law"], _ = method._at_steps(model, series, jnp.arange(series.steps))
    elif isinstance(model, LinearModel) and isinstance(steps.detail, PairMoments):
        signal = steps.signal_mean, steps.signal_cov
        law = each_step(_of_linear, model, series, (steps.detail, signal))
    elif isinstance(model, HiddenMarkov) and _has_linear_regressions(model, series):
        law = each_step(_of_chain, model, series, present(steps.regime_probs))
    else:
        raise ValueError(
            "keep: imputed_mean and imputed_cov need a linear model, a Generalized one under Laplace, or "
            "a hidden chain whose emission has no memory and is scalar, Gaussian or of independent entries"
        )
    missing = jnp.isnan(series.y)
    mean = jnp.where(missing, law.mean, series.y)
    cov = jnp.where(missing[:, None] & missing[..., None], jax.vmap(nonnegative)(law.cov), 0)
    return Estimates(imputed_mean=mean, imputed_cov=cov, extras=extras)


def _has_linear_regressions(model: HiddenMarkov, series: Series) -> bool:
    """Whether a regime's moments give those of some entries, given the others."""
    is_mixed = any(isinstance(x, MixtureEmission | StudentEmission) for _, x in parts(model))
    return not model.emission._has_memory and not (is_mixed and series.y.shape[-1] > 1)


def _regression(cov: Float[Array, "n n"], known: Bool[Array, " n"]) -> tuple[Array, Array]:
    """The slopes of all entries on the known ones, and the covariance that they leave."""
    if len(cov) == 1:  # its variance may be infinite
        return known[None].astype(cov.dtype), jnp.where(known, 0, cov)
    found = pivots(jnp.where(known & known[:, None], cov, 0), known)
    slopes = found.solve(jnp.where(known[:, None], cov, 0)).T
    return slopes, cov - slopes @ cov


def _of_linear(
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
    slopes, left = (x[:size] for x in _regression(noise, known))
    matrix, is_open = reads + slopes @ errors, ~jnp.isfinite(diagonal(hidden.cov))
    cov = matrix @ jnp.where(jnp.isfinite(hidden.cov), hidden.cov, 0) @ matrix.T + left[:, :size]
    cov = jnp.where(jnp.diag(((matrix != 0) & is_open).any(axis=1)), jnp.inf, cov)
    return Gaussian(matrix @ hidden.mean + offset + slopes @ rest, cov)


def _of_chain(model: HiddenMarkov, y: Observation, probs: Array) -> Gaussian:
    if (moments := invoke(model._emitter.moments, y.input)) is None:
        raise ValueError("keep: imputed_mean and imputed_cov need an emission that has moments")

    def given(mean: Array, cov: Array) -> Gaussian:
        slopes, left = _regression(cov, y.observed)
        return Gaussian(mean + slopes @ (y.value - mean), left)

    return collapse(probs, jax.vmap(given)(*moments))
