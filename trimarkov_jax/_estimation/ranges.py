"""The constraints of the parameters that components and processes declare."""

import jax.numpy as jnp
from jax import Array

from .._numerics import polynomials
from .constraints import Constraint

_STRONGEST = 0.95


class Rate(Constraint):
    """Positive, and in units of its own, so the common scale of the variances leaves it alone."""

    def _decode(self, theta: Array, scale: Array) -> Array:
        return self.value * jnp.exp(self._placed(theta))


class Period(Constraint):
    """Over 2. The likelihood is sharp in it, so its steps are short."""

    def _decode(self, theta: Array, scale: Array) -> Array:
        return 2 + (self.value - 2) * jnp.exp(0.2 * self._placed(theta))


class Fraction(Constraint):
    """From 0 to just under 1."""

    def _decode(self, theta: Array, scale: Array) -> Array:
        top = _almost_one(self.value)
        angle = jnp.arcsin(jnp.sqrt(jnp.minimum(self.value / top, 1)))
        return jnp.where(
            self._is_free(), top * jnp.sin(angle + 0.25 * self._placed(theta)) ** 2, self.value
        )

    def _at_edge(self, value: Array) -> Array:
        return (abs(value - 0.5) > 0.5 - 1e-3) & self._is_free()


class Correlation(Constraint):
    """Within 0.95 of zero, where a copula's density is still bounded away from its corners."""

    def _decode(self, theta: Array, scale: Array) -> Array:
        angle = jnp.arcsin((self.value / _STRONGEST).clip(-1, 1))
        moved = _STRONGEST * jnp.sin(angle + 0.25 * self._placed(theta))
        return jnp.where(self._is_free(), moved, self.value)

    def _at_edge(self, value: Array) -> Array:
        return (abs(value) > _STRONGEST - 1e-3) & self._is_free()


class Autoregressive(Constraint):
    """Stationary: each partial autocorrelation is a tanh (Jones, 1980)."""

    def _decode(self, theta: Array, scale: Array) -> Array:
        top = 1 - 8 * float(jnp.finfo(self.value.dtype).eps)
        start = jnp.arctanh(polynomials.partial_autocorrelations(self.value, top))
        return polynomials.from_partial_autocorrelations(
            jnp.tanh(start + 0.5 * self._placed(theta))
        )


class MovingAverage(Constraint):
    """Invertible. The likelihood often peaks on the edge, which a sine reaches and a tanh does not."""

    def _decode(self, theta: Array, scale: Array) -> Array:
        top = _almost_one(self.value)
        start = jnp.arcsin(
            (polynomials.partial_autocorrelations(-self.value, top) / top).clip(-1, 1)
        )
        return -polynomials.from_partial_autocorrelations(
            top * jnp.sin(start + 0.5 * self._placed(theta))
        )

    def _at_edge(self, value: Array) -> Array:
        return abs(polynomials.partial_autocorrelations(-value, _almost_one(value))) > 0.995


def _almost_one(like: Array) -> float:
    return 1 - float(jnp.finfo(like.dtype).eps) ** 0.6


BY_KIND: dict[str, type[Constraint]] = {
    "rate": Rate,
    "period": Period,
    "fraction": Fraction,
    "correlation": Correlation,
    "autoregressive": Autoregressive,
    "moving-average": MovingAverage,
}
