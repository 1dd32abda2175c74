"""A line search for the Wolfe conditions that makes one trial at a time.

The caller evaluates the objective, so every fit of a batch makes one trial at each pass over the
data, and none waits for another's search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

_SUFFICIENT_DECREASE = 1e-4
_TRIALS_FOR_CURVATURE = 8
"""After so many trials, a sufficient decrease is accepted whatever the slope."""

_MAX_TRIALS = 30
_MAX_FIRST_STEP = 3


class Point(NamedTuple):
    """Coordinates, with the objective to minimise and its gradient there."""

    position: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class LineSearch(NamedTuple):
    """The next trial is `length` along `direction`. An acceptable length lies in (`low`, `high`)."""

    origin: Point
    direction: Float[Array, " n"]
    length: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    trials: Int[Array, ""]

    @staticmethod
    def begin(origin: Point, direction: Array, trusted: Array | bool = False) -> "LineSearch":
        """The first trial goes the whole way only if that is short, or `trusted`."""
        length = jnp.where(trusted, 1, jnp.minimum(1, _MAX_FIRST_STEP / abs(direction).max()))
        zero = jnp.zeros_like(length)
        return LineSearch(origin, direction, length, zero, zero + jnp.inf, jnp.int32(0))

    @property
    def next_position(self) -> Float[Array, " n"]:
        return self.origin.position + self.length * self.direction

    @property
    def slope(self) -> Float[Array, ""]:
        return self.origin.gradient @ self.direction

    @property
    def is_exhausted(self) -> Bool[Array, ""]:
        return self.trials >= _MAX_TRIALS

    def decreases(self, trial: Point, rounding: Array) -> Bool[Array, ""]:
        """Armijo's condition, to within the rounding of the objective."""
        due = self.origin.value + _SUFFICIENT_DECREASE * self.length * self.slope
        return trial.is_finite & (trial.value <= due + rounding)

    def flattens(self, trial: Point, share: Array) -> Bool[Array, ""]:
        """The curvature condition: at most this share of the slope remains."""
        flat = trial.gradient @ self.direction >= share * self.slope
        return flat | (self.trials >= _TRIALS_FOR_CURVATURE)

    def after(self, trial: Point, decreased: Array) -> "LineSearch":
        """Lengthen while the slope stays steep, or shorten toward the minimum of a parabola."""
        low = jnp.where(decreased, self.length, self.low)
        high = jnp.where(decreased, self.high, self.length)
        above_tangent = trial.value - self.origin.value - self.slope * self.length
        vertex = jnp.where(trial.is_finite, -0.5 * self.slope * self.length**2 / above_tangent, 0)
        middle = 0.5 * (low + high)
        shorter = jnp.clip(vertex, low + 0.1 * (high - low), middle)
        length = jnp.where(high == jnp.inf, 3 * self.length, jnp.where(decreased, middle, shorter))
        return self._replace(length=length, low=low, high=high, trials=self.trials + 1)
