"""The likelihood of ARIMA errors with no gaps, at a cost linear in the longest lag, and their forecast.

The differenced series is stationary, so from step to step its covariance changes by a matrix of rank
one. Chandrasekhar's recursions carry that change alone (Morf, Sidhu and Kailath, 1974).
"""

from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._contracts.estimates import Outcome, Pass, present
from .._contracts.method import Predictor, Scorer
from .._contracts.series import Series
from .._linear.ahead import after_the_end, are_finite, before_the_horizon, predictions
from .._linear.kalman import Kalman
from .._linear.system import LinearModel
from .._numerics import polynomials
from .._numerics.gaussian import LOG_2PI, Gaussian
from .arima import ARIMA
from .component import Additive


class _Carry(NamedTuple):
    """`cross` is Cov(next state, y), and the covariance changes by `-change change'`."""

    mean: Float[Array, " r"]
    cross: Float[Array, " r"]
    change: Float[Array, " r"]
    variance: Float[Array, ""]
    explained: Float[Array, "r r"]


class Differenced(Kalman, Scorer, Predictor):
    """A first attempt. It takes the model itself, not its matrices."""

    _takes_matrices: ClassVar[bool] = False

    def _likelihood(self, model: LinearModel, series: Series) -> Outcome:
        return _Errors.of(model, series).filtered().outcome

    def _residuals(self, model: LinearModel, series: Series) -> tuple[Array, Outcome]:
        errors = _Errors.of(model, series)
        found = errors.filtered()
        residuals = jnp.where(errors.seen, found.residuals, jnp.nan)
        lost = series.steps - len(residuals)
        return jnp.pad(residuals, (lost, 0), constant_values=jnp.nan), Outcome(found.outcome.ok)

    def _forecast(self, model: LinearModel, series: Series) -> Pass[None]:
        """The series must be observed at its last step, so that the lags in the state are known."""
        errors = _Errors.of(*before_the_horizon(model, series))
        found, count = errors.filtered(keeps_state=True), sum(errors.arima._lags)
        cov = polynomials.state_covariance(*errors.arima._polynomials()) - found.explained
        lags = lax.dynamic_slice_in_dim(errors.x, series.end - count, count)[::-1]
        start = Gaussian(
            jnp.concatenate([found.mean, lags]),
            jnp.pad(present(errors.arima.variance) * cov, (0, count)),
        )
        model, series = after_the_end(model, series)
        steps = predictions(cast(Additive, model)._expanded(series.inputs, True), series, start)
        return Pass(steps, found.outcome._replace(ok=found.outcome.ok & are_finite(steps)))


class _Filtered(NamedTuple):
    """`mean` predicts the ARMA state after the last value, whose covariance has lost `explained`."""

    outcome: Outcome
    residuals: Float[Array, " T"]
    mean: Float[Array, " r"]
    explained: Float[Array, "r r"]


class _Errors(NamedTuple):
    """`x` is y less its regression, with `size` values, and `w` its differences less their mean."""

    arima: ARIMA
    x: Float[Array, " steps"]
    size: Array
    w: Float[Array, " T"]
    seen: Bool[Array, " T"]

    @staticmethod
    def of(model: LinearModel, series: Series) -> "_Errors":
        own, y = cast(Additive, model)._components().values(), series.y[:, 0]
        (arima,) = (x for x in own if isinstance(x, ARIMA))
        for part in (x for x in own if x is not arima):
            y -= jax.vmap(lambda u, part=part: cast(Array, part.block(u).observation_offset))(
                series.inputs
            )
        seen = ~jnp.isnan(y)
        count, w = seen.sum(), (x := jnp.where(seen, y, 0))
        for lag in arima._lags:
            w, seen = w[lag:] - w[:-lag], seen[lag:] & seen[:-lag]
        return _Errors(arima, x, count, w if arima.mean is None else w - arima.mean, seen)

    def filtered(self, keeps_state: bool = False) -> _Filtered:
        """For shocks of unit variance. Only with `keeps_state` do `mean` and `explained` hold."""
        ar, ma = self.arima._polynomials()
        first = polynomials.first_covariances(ar, ma)
        weights = jnp.pad(ar, (0, len(first) - len(ar)))

        def moved(x: Array) -> Array:
            shifted = jnp.pad(x[1:], (0, 1))
            return shifted + weights * x[0] if len(ar) else shifted

        def step(carry: _Carry, now: tuple[Array, Array]) -> tuple[_Carry, tuple[Array, ...]]:
            (mean, cross, change, variance, explained), (value, seen) = carry, now
            error, lead = seen * (value - mean[0]) / variance, seen * change[0]
            onward, left, later = moved(change), variance - lead**2, moved(mean) + cross * error
            if keeps_state:
                later = jnp.where(seen, later, mean)
                explained += seen * change[:, None] * change
            change = jnp.where(
                seen, (onward - cross * (lead / variance)) * jnp.sqrt(variance / left), change
            )
            following = _Carry(later, cross - onward * lead, change, left, explained)
            return following, (error**2 * variance, seen * jnp.log(variance), error)

        zeros, cross = jnp.zeros_like(first), moved(first)
        nothing = jnp.zeros((len(first) * keeps_state,) * 2, first.dtype)
        start = _Carry(zeros, cross, cross * lax.rsqrt(first[0]), first[0], nothing)
        body = jax.checkpoint(step, prevent_cse=False)
        last, (squares, logs, errors) = lax.scan(body, start, (self.w, self.seen))
        # An error in the first variance is never forgotten, and the last one should be at least 1.
        keeps_digits = (first[0] < jnp.finfo(first.dtype).eps ** -0.4) & (last.variance > 0.5)
        variance = present(self.arima.variance)
        outcome = self._outcome(squares.sum(), jnp.where(keeps_digits, logs.sum(), jnp.nan))
        residuals = errors * jnp.exp(logs / 2) * lax.rsqrt(variance)
        return _Filtered(outcome, residuals, last.mean, last.explained)

    def _outcome(self, squares: Array, logs: Array) -> Outcome:
        """From the sums of the squared standardised errors and of their log-variances."""
        variance, dtype = present(self.arima.variance), self.w.dtype
        constant = self.size.astype(dtype) * LOG_2PI + self.seen.sum(dtype=dtype) * jnp.log(
            variance
        )
        is_resolved = self.size >= sum(self.arima._lags)
        loglik = jnp.where(is_resolved, -0.5 * (constant + logs + squares / variance), jnp.nan)
        return Outcome(jnp.isfinite(loglik), loglik)
