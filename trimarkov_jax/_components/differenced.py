"""The likelihood of ARIMA errors with no gaps, at a cost linear in the longest lag.

The differenced series is stationary, so from step to step its covariance changes by a matrix of rank
one. Chandrasekhar's recursions carry that change alone (Morf, Sidhu and Kailath, 1974).
"""

from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._contracts.estimates import Outcome, present
from .._contracts.method import Scorer
from .._contracts.series import Series
from .._linear.kalman import Kalman
from .._linear.system import LinearModel
from .._numerics import polynomials
from .._numerics.gaussian import LOG_2PI
from .arima import ARIMA
from .component import Additive


class _Carry(NamedTuple):
    """`cross` is Cov(next state, y), and the covariance changes by `-change change'`."""

    mean: Float[Array, " r"]
    cross: Float[Array, " r"]
    change: Float[Array, " r"]
    variance: Float[Array, ""]


class Differenced(Kalman, Scorer):
    """A first attempt, for the likelihood alone. It takes the model itself, not its matrices."""

    _takes_matrices: ClassVar[bool] = False

    def _likelihood(self, model: LinearModel, series: Series) -> Outcome:
        own, y = cast(Additive, model)._components().values(), series.y[:, 0]
        (arima,) = (x for x in own if isinstance(x, ARIMA))
        for part in (x for x in own if x is not arima):
            y -= jax.vmap(lambda u, part=part: cast(Array, part.block(u).observation_offset))(
                series.inputs
            )
        seen, used = ~jnp.isnan(y), sum(arima._lags)
        count, y = seen.sum(), jnp.where(seen, y, 0)
        for lag in arima._lags:
            y, seen = y[lag:] - y[:-lag], seen[lag:] & seen[:-lag]
        squares, logs = _sums(
            *arima._polynomials(), y if arima.mean is None else y - arima.mean, seen
        )
        variance = present(arima.variance)
        constant = count.astype(y.dtype) * LOG_2PI + seen.sum(dtype=y.dtype) * jnp.log(variance)
        loglik = jnp.where(count >= used, -0.5 * (constant + logs + squares / variance), jnp.nan)
        return Outcome(jnp.isfinite(loglik), loglik)


def _sums(
    ar: Array, ma: Array, w: Float[Array, " T"], seen: Bool[Array, " T"]
) -> tuple[Array, Array]:
    """Of the squared standardised errors and of their log-variances, for shocks of unit variance."""
    first = polynomials.first_covariances(ar, ma)
    weights = jnp.pad(ar, (0, len(first) - len(ar)))

    def moved(x: Array) -> Array:
        shifted = jnp.pad(x[1:], (0, 1))
        return shifted + weights * x[0] if len(ar) else shifted

    def step(carry: _Carry, now: tuple[Array, Array]) -> tuple[_Carry, tuple[Array, Array]]:
        (mean, cross, change, variance), (value, seen) = carry, now
        error, lead, onward = seen * (value - mean[0]) / variance, seen * change[0], moved(change)
        left = variance - lead**2
        change = jnp.where(
            seen, (onward - cross * (lead / variance)) * jnp.sqrt(variance / left), change
        )
        following = _Carry(moved(mean) + cross * error, cross - onward * lead, change, left)
        return following, (error**2 * variance, seen * jnp.log(variance))

    start = _Carry(
        jnp.zeros_like(first), moved(first), moved(first) * lax.rsqrt(first[0]), first[0]
    )
    last, (squares, logs) = lax.scan(jax.checkpoint(step, prevent_cse=False), start, (w, seen))
    # An error in the first variance is never forgotten, and the last one should be at least 1.
    keeps_digits = (first[0] < jnp.finfo(w.dtype).eps ** -0.4) & (last.variance > 0.5)
    return squares.sum(), jnp.where(keeps_digits, logs.sum(), jnp.nan)
