"""The likelihood of ARIMA errors with no gaps, at a cost linear in the longest lag, and their forecast.

The differenced series is stationary, so Chandrasekhar's recursions serve it.
"""

from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from .._contracts.estimates import Outcome, Pass, present
from .._contracts.method import Predictor, Scorer
from .._contracts.series import Series
from .._linear.ahead import after_the_end, are_finite, before_the_horizon, predictions
from .._linear.kalman import Kalman
from .._linear.system import LinearModel
from .._numerics import polynomials
from .._numerics.control import choose
from .._numerics.gaussian import LOG_2PI, Gaussian
from .._numerics.polynomials import Chandrasekhar
from .arima import ARIMA
from .component import Additive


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
            effect = jax.vmap(lambda u, part=part: cast(Array, part.block(u).observation_offset))
            y -= effect(series.inputs)
        seen = ~jnp.isnan(y)
        count, w = seen.sum(), (x := jnp.where(seen, y, 0))
        for lag in arima._lags:
            w, seen = w[lag:] - w[:-lag], seen[lag:] & seen[:-lag]
        return _Errors(arima, x, count, w if arima.mean is None else w - arima.mean, seen)

    def filtered(self, keeps_state: bool = False) -> _Filtered:
        """For shocks of unit variance. Only with `keeps_state` does `explained` hold."""
        (ar, ma) = self.arima._polynomials()
        scale = present(self.arima.variance)
        dtype = self.w.dtype
        first = polynomials.first_covariances(ar, ma)
        weights = jnp.pad(ar, (0, len(first) - len(ar))) if len(ar) else None

        def step(
            carry: tuple[Chandrasekhar, Array], now: tuple[Array, Array]
        ) -> tuple[PyTree, PyTree]:
            (state, explained), (value, seen) = carry, now
            error = seen * (value - state.mean[0])
            if keeps_state:
                explained += seen / state.variance * state.change[:, None] * state.change
            following = choose(seen, state.advance(weights, error), state)
            return (following, explained), (error, state.variance)

        nothing = jnp.zeros((len(first) * keeps_state,) * 2, first.dtype)
        body, start = jax.checkpoint(step, prevent_cse=False), Chandrasekhar.start(first, weights)
        (last, explained), (errors, variances) = lax.scan(
            body, (start, nothing), (self.w, self.seen)
        )
        terms = self.seen * jnp.log(variances) + errors**2 / (scale * variances)
        constant = self.size.astype(dtype) * LOG_2PI + self.seen.sum(dtype=dtype) * jnp.log(scale)
        # An error in the first variance is never forgotten, and the last one should be at least 1.
        keeps_digits = (first[0] < jnp.finfo(first.dtype).eps ** -0.4) & (last.variance > 0.5)
        is_resolved = self.size >= sum(self.arima._lags)
        loglik = jnp.where(keeps_digits & is_resolved, -0.5 * (constant + terms.sum()), jnp.nan)
        residuals = errors * lax.rsqrt(scale * variances)
        return _Filtered(Outcome(jnp.isfinite(loglik), loglik), residuals, last.mean, explained)
