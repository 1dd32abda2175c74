"""Whether a model's own predictions look as it says they should."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import present
from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.results import Estimate, Record
from .._field.model import Field
from .._numerics.algebra import diagonal, inverse_where, pivots, safe_sqrt
from .._numerics.angles import wrap
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Numbers
from .._runtime.compiled import Compiled
from .._tables.arrays import Observations
from .._verbs.entry import takes_data
from .._verbs.inference import filter


class Diagnostics(Record):
    """The result of `diagnose`. NaN marks what is missing, or not yet bounded after a diffuse start.

    Attributes:
        standardised: the innovations, made independent and of unit variance, entry after entry.
        nis: the normalised innovation squared; its mean should be the number of observed entries.
        ljung_box: the Ljung-Box statistic of each entry of `standardised`.
        p_value: its p-value; a small one says that the innovations are not white.
        nees: the normalised estimation error squared; its mean should be the number of states.
    """

    standardised: Float[Array, "*batch T ny"]
    nis: Float[Array, "*batch T"]
    ljung_box: Float[Array, "*batch ny"]
    p_value: Float[Array, "*batch ny"]
    nees: Float[Array, "*batch T"] | None = None


@takes_data
def diagnose(
    model: Model,
    y: Observations,
    *,
    states: Numbers | None = None,
    lags: int = 10,
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
) -> Diagnostics:
    """Residual diagnostics. The test uses `lags` autocorrelations; NEES needs the true `states`."""
    if isinstance(model, Field):
        raise ValueError("model: diagnose tests series; a field's filter gives its `innovation`")
    keep = ("innovation", "innovation_cov", *(() if states is None else ("mean", "cov")))
    out = filter(model, y, method=method, inputs=inputs, key=key, keep=keep)
    if checks.as_count("lags", lags) >= (steps := present(out.innovation).shape[-2]):
        raise ValueError(f"lags must be fewer than the {steps} steps, not {lags}")
    truth = None if states is None else checks.as_numbers("states", states)
    if truth is not None and truth.shape != (shape := present(out.mean).shape):
        raise ValueError(f"states must have shape {shape}, not {truth.shape}")
    return _diagnose(out, truth, lags, model._state_angles)


def standardise(error: Float[Array, " n"], cov: Float[Array, "n n"]) -> Float[Array, " n"]:
    usable = ~jnp.isnan(error) & jnp.isfinite(diagonal(cov))
    found = pivots(jnp.where(usable & usable[:, None], cov, 0), usable)
    return jnp.where(
        found.used,
        found.decorrelate @ jnp.where(usable, error, 0) * safe_sqrt(found.precision),
        jnp.nan,
    )


def squared_length(white: Array) -> Array:
    return jnp.where(jnp.isnan(white).all(axis=-1), jnp.nan, jnp.nansum(white**2, axis=-1))


@Compiled
def _diagnose(
    out: Estimate, states: AnyArray | None, lags: int, angles: tuple[int, ...]
) -> Diagnostics:
    each = jnp.vectorize(standardise, signature="(n),(n,n)->(n)")
    with jax.default_matmul_precision("highest"):
        white = each(out.innovation, out.innovation_cov)
        nees = None
        if states is not None:
            error = wrap(jnp.asarray(states) - present(out.mean), angles).astype(white.dtype)
            nees = squared_length(each(error, out.cov))
    seen = ~jnp.isnan(white)
    centred = jnp.where(seen, white - jnp.nanmean(white, -2, keepdims=True), 0)
    count = seen.sum(-2)
    statistic = 0
    for lag in range(1, lags + 1):
        pairs = (seen[..., lag:, :] & seen[..., :-lag, :]).sum(-2).astype(white.dtype)
        correlation = (centred[..., lag:, :] * centred[..., :-lag, :]).sum(-2) / (centred**2).sum(
            -2
        )
        statistic += count * (count + 2.0) * correlation**2 * inverse_where(pairs > 0, pairs)
    statistic = jnp.asarray(statistic, white.dtype)
    return Diagnostics(
        white, squared_length(white), statistic, gammaincc(lags / 2, statistic / 2), nees
    )
