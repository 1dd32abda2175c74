"""Seasonal ARIMA whose orders and differences differ from series to series."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._contracts.estimates import present
from .._contracts.series import Observation
from .._numerics.polynomials import shifted, state_covariance
from .._pytrees import checks
from .._pytrees.parameters import parameter
from .arma import Polynomials, times_seasonal
from .model import Forecaster, Prediction

_RESOLVED = 1e-7
"""A diffuse variance under this is rounding. Such variances depend on the gaps alone, not on units."""


class State(NamedTuple):
    """The ARMA process in Harvey's form, and then the last values of y less its regression."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    """In units of the shock's variance."""
    diffuse: Float[Array, "k k"]
    """The part of the last values' covariance that is infinite."""


class System(NamedTuple):
    arma: Polynomials
    lags: Float[Array, " k"]
    """The weight of each last value in the next."""


class SeasonalARIMA(Forecaster[tuple[System, State]]):
    """A regression with seasonal ARIMA errors, as `presets.auto_arima` fits it.

    Attributes:
        orders: p, d, q, P, D, Q, and 1 if there is a constant. Coefficients past an order are zero.
        constant: the mean of the differenced errors.
        coefficients: those of the inputs.
    """

    orders: Float[Array, "*batch 7"] = parameter("orders", kind="fixed")
    ar: Float[Array, "*batch p"] = parameter("p")
    ma: Float[Array, "*batch p"] = parameter("p")
    seasonal_ar: Float[Array, "*batch P"] = parameter("P")
    seasonal_ma: Float[Array, "*batch P"] = parameter("P")
    constant: Float[Array, "*batch"] = parameter()
    variance: Float[Array, "*batch"] = parameter(kind="positive")
    coefficients: Float[Array, "*batch nu"] | None = parameter("nu", default=None)
    season_length: int = eqx.field(static=True, default=1)

    def __post_init__(self) -> None:
        self.season_length = checks.as_count("season_length", self.season_length)
        super().__post_init__()

    @property
    def period(self) -> int:
        return self.season_length

    @property
    def _input_dim(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.shape[-1]

    def _start(self) -> tuple[System, State]:
        """As `_advance`, it serves one series, or a row of them along the last axis."""
        period, d, seasonal_d = self.period, self.orders[1], self.orders[4]
        size = len(self.ar) + len(self.seasonal_ar) * period * (period > 1) + 1
        arma = Polynomials.of((self.ar, self.ma, self.seasonal_ar, self.seasonal_ma), period, size)
        changes = jnp.stack([-d, d * (d - 1) / 2])
        lags = -times_seasonal(changes, -seasonal_d[None], period, period + 3)[1:]
        places = lax.broadcasted_iota(d.dtype, (len(lags), *lags.shape), 0)
        diffuse = (places == places.swapaxes(0, 1)) & (places < d + period * seasonal_d)
        widths = [(0, len(lags))] * 2 + [(0, 0)] * d.ndim
        cov = jnp.pad(_stationary(arma), widths)
        return System(arma, lags), State(jnp.zeros_like(cov[0]), cov, diffuse.astype(d.dtype))

    def _observe(
        self, state: tuple[System, State], y: Observation
    ) -> tuple[tuple[System, State], Prediction]:
        effect = 0 if self.coefficients is None else (self.coefficients * present(y.input)).sum()
        following, mean, spread = self._advance(*state, y.value[0] - effect, y.observed[0])
        return (state[0], following), Prediction.gaussian(mean + effect, self.variance * spread, y)

    def _advance(
        self, system: System, old: State, y: Array, seen: Array
    ) -> tuple[State, Array, Array]:
        """One exact diffuse Kalman step: the next state, and the mean and relative variance of y."""
        (a, b), lags = system
        size, others = len(a), [(0, 0)] * (a.ndim - 1)

        def along(weights: Array, x: Array) -> Array:
            return weights[:, None] if x.ndim > weights.ndim else weights

        def recalled(x: Array) -> Array:
            return (along(lags, x) * x[-len(lags) :]).sum(axis=0)

        def moved(x: Array, newest: Array) -> Array:
            arma = shifted(x[:size]) - along(shifted(a), x) * x[0]
            return jnp.concatenate([arma, newest[None], x[size:-1]])

        mean = old.mean[0] + recalled(old.mean) + self.constant
        cross, open_cross = old.cov[0] + recalled(old.cov), recalled(old.diffuse)
        spread, open_spread = cross[0] + recalled(cross), recalled(open_cross)
        is_open = open_spread > _RESOLVED
        open_gain = seen * is_open * open_cross / jnp.where(is_open, open_spread, 1)
        gain = jnp.where(is_open, jnp.pad(open_gain, [(size, 0), *others]), seen * cross / spread)
        error, half = jnp.where(seen, y - mean, 0), cross - gain * spread / 2
        state = moved(old.mean + gain * error, mean + error)
        cov = old.cov - gain[:, None] * half - half[:, None] * gain
        diffuse = old.diffuse - open_gain[:, None] * open_cross
        for _ in range(2):  # once on each side
            cov = moved(cov, cov[0] + recalled(cov)).swapaxes(0, 1)
            diffuse = jnp.concatenate([recalled(diffuse)[None], diffuse[:-1]]).swapaxes(0, 1)
        shock = jnp.pad(b, [(0, len(lags)), *others])
        is_over = abs(diffuse).sum(axis=(0, 1)) < _RESOLVED
        following = State(state, cov + shock[:, None] * shock, jnp.where(is_over, 0, diffuse))
        return following, mean, jnp.where(is_open, jnp.inf, spread)

    def _forms(self) -> np.ndarray:
        orders = np.asarray(self.orders, int)
        forms, index = np.unique(orders.reshape(-1, 7), axis=0, return_inverse=True)
        names = [
            f"ARIMA({p},{d},{q})"
            + f"({sp},{sd},{sq})" * bool(sp + sd + sq)
            + (" with drift" if d + sd else " with mean") * bool(constant)
            for p, d, q, sp, sd, sq, constant in forms
        ]
        return np.array(names, object)[index.reshape(orders.shape[:-1])]

    def _parameter_count(self) -> Int[np.ndarray, "*batch"]:
        return np.asarray(self.orders, int)[..., [0, 2, 3, 5, 6]].sum(axis=-1) + 1 + self._input_dim

    def _estimates(self) -> dict[str, Array]:
        seasonal = ("seasonal_ar", "seasonal_ma") * (self.period > 1)
        names = ("ar", "ma", *seasonal, "constant", "coefficients", "variance")
        return {name: x for name in names if (x := getattr(self, name)) is not None}


def _stationary(arma: Polynomials) -> Float[Array, "r r ..."]:
    a, b = arma
    return (state_covariance if a.ndim == 1 else jax.vmap(state_covariance, -1, -1))(-a[1:], b)
