"""Whether a model's own predictions look as it says they should."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import present
from .._contracts.geometry import Geometry
from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.results import Estimate, Labelled, Record
from .._field.model import Field
from .._numerics.algebra import diagonal, inverse_where, pivots, safe_sqrt
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Numbers
from .._runtime.compiled import Compiled
from .._tables.arrays import Observations
from .._tables.labels import Labels
from .._verbs.entry import takes_data
from .._verbs.inference import filter
from .summary import aligned

_MAX_ROWS = 20


class Diagnostics(Record, Labelled[Labels]):
    """The result of `diagnose`. NaN marks what is missing, or not yet bounded after a diffuse start.

    Attributes:
        standardised: the innovations, made independent and of unit variance, entry after entry.
        nis: the normalised innovation squared; its mean should be the number of observed entries.
        ljung_box: the Ljung-Box statistic of each entry of `standardised`.
        p_value: its p-value; a small one says that the innovations are not white.
        lags: the number of autocorrelations in it.
        dof: its degrees of freedom: the lags, less the fitted parameters that shape them.
        nees: the normalised estimation error squared; its mean should be the number of states.
    """

    standardised: Float[Array, "*batch T ny"]
    nis: Float[Array, "*batch T"]
    ljung_box: Float[Array, "*batch ny"]
    p_value: Float[Array, "*batch ny"]
    nees: Float[Array, "*batch T"] | None = None
    lags: int = eqx.field(static=True, default=10)
    dof: int = eqx.field(static=True, default=10)

    def __repr__(self) -> str:
        if not checks.is_concrete(self):
            return "Diagnostics(traced)"
        white, p_values = np.asarray(self.standardised, float), np.asarray(self.p_value)
        width, is_batch = white.shape[-1], white.ndim > 2
        names = self._labels and self._labels.columns
        names = names or (["y"] if width == 1 else [f"observation {i}" for i in range(width)])
        with warnings.catch_warnings(action="ignore"):  # of a mean of nothing
            mean, sd = np.nanmean(white, axis=-2), np.nanstd(white, axis=-2)
            scores = (white - mean[..., None, :]) / sd[..., None, :]
            figures = {
                "mean": mean,
                "sd": sd,
                "skewness": np.nanmean(scores**3, axis=-2),
                "kurtosis": np.nanmean(scores**4, axis=-2),
                "Ljung-Box": np.asarray(self.ljung_box),
                "p-value": p_values,
            }
            medians = [np.nanmedian(x.reshape(-1, width), axis=0) for x in figures.values()]
            means = {"NIS": self.nis, "NEES": self.nees}
            last = [f"mean {k} {np.nanmean(x):.3g}" for k, x in means.items() if x is not None]
        columns = [[k, *map("{:.3f}".format, x)] for k, x in zip(figures, medians, strict=True)]
        head = "Standardised innovations:"
        if is_batch:
            rejected = (p_values < 0.05).reshape(-1, width).mean(axis=0)
            columns.append(["p < 0.05", *map("{:.1%}".format, rejected)])
            head = f"Standardised innovations of {p_values.size // width:,} series; medians:"
        rows = aligned(list(zip(["", *names], *columns, strict=True))[: 1 + _MAX_ROWS])
        rows += [f"and {width - _MAX_ROWS} more entries"] * (width > _MAX_ROWS)
        test = f"Ljung-Box takes {self.lags} lags, with {self.dof} degrees of freedom"
        return "\n".join([head, *rows, "; ".join([test, *last]) + "."])


@takes_data
def diagnose(
    model: Model,
    y: Observations,
    *,
    states: Numbers | None = None,
    lags: int = 10,
    fitted: int | None = None,
    method: Method | None = None,
    inputs: Observations | None = None,
    key: PRNGKeyArray | None = None,
) -> Diagnostics:
    """Residual diagnostics. The other arguments are those of `filter`.

    Args:
        model: any model whose filter predicts the mean and the covariance of y.
        y: the observations.
        states: the true ones, for the NEES.
        lags: the number of autocorrelations in the test. If `fitted` takes them all, it gets five more.
        fitted: the degrees of freedom that a fit to these data took from the test. The model of a fit
            knows its own; give 0 for data that it was not fitted to.
    """
    if isinstance(model, Field):
        raise ValueError("model: diagnose tests series; a field's filter gives its `innovation`")
    keep = ("innovation", "innovation_cov", *(() if states is None else ("mean", "cov")))
    out = filter(model, y, method=method, inputs=inputs, key=key, keep=keep)
    moved = model._labels.fitted_lags if model._labels else ()
    moved = moved if fitted is None else (1,) * checks.as_count("fitted", fitted, 0)
    lags = checks.as_count("lags", lags)
    lags = lags if lags > sum(lag <= lags for lag in moved) else len(moved) + 5
    dof = lags - sum(lag <= lags for lag in moved)
    if lags >= (steps := present(out.innovation).shape[-2]):
        raise ValueError(f"lags must be fewer than the {steps} steps, not {lags}")
    truth = None if states is None else checks.as_numbers("states", states)
    if truth is not None and truth.shape != (shape := present(out.mean).shape):
        raise ValueError(f"states must have shape {shape}, not {truth.shape}")
    return _diagnose(out, truth, lags, dof, model._geometry)._labelled(out._labels)


def standardise(error: Float[Array, " n"], cov: Float[Array, "n n"]) -> Float[Array, " n"]:
    usable = ~jnp.isnan(error) & jnp.isfinite(diagonal(cov))
    found = pivots(jnp.where(usable & usable[:, None], cov, 0), usable)
    white = found.decorrelate @ jnp.where(usable, error, 0) * safe_sqrt(found.precision)
    return jnp.where(found.used, white, jnp.nan)


def squared_length(white: Array) -> Array:
    return jnp.where(jnp.isnan(white).all(axis=-1), jnp.nan, jnp.nansum(white**2, axis=-1))


@Compiled
def _diagnose(
    out: Estimate, states: AnyArray | None, lags: int, dof: int, geometry: Geometry
) -> Diagnostics:
    each = jnp.vectorize(standardise, signature="(n),(n,n)->(n)")
    with jax.default_matmul_precision("highest"):
        white = each(out.innovation, out.innovation_cov)
        nees = None
        if states is not None:
            own = slice(geometry.shared)
            error = geometry.error(jnp.asarray(states), present(out.mean)).astype(white.dtype)
            nees = squared_length(each(error[..., own], present(out.cov)[..., own, own]))
    seen = ~jnp.isnan(white)
    centred = jnp.where(seen, white - jnp.nanmean(white, -2, keepdims=True), 0)
    count = seen.sum(-2)
    statistic = 0
    for lag in range(1, lags + 1):
        pairs = (seen[..., lag:, :] & seen[..., :-lag, :]).sum(-2).astype(white.dtype)
        products = (centred[..., lag:, :] * centred[..., :-lag, :]).sum(-2)
        correlation = products / (centred**2).sum(-2)
        statistic += count * (count + 2.0) * correlation**2 * inverse_where(pairs > 0, pairs)
    statistic = jnp.asarray(statistic, white.dtype)
    return Diagnostics(
        white, squared_length(white), statistic, gammaincc(dof / 2, statistic / 2), nees, lags, dof
    )
