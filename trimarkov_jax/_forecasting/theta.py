"""The dynamic optimised Theta method: smoothing, plus a share of the slope of a running regression."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._contracts.series import Observation
from .._numerics.control import choose
from .._pytrees.parameters import parameter
from .model import SEARCHED, Anchored, Prediction

SKIPS = 2
"""The regression has no slope before so many values, and the likelihood is conditional on them."""


class Lines(NamedTuple):
    """Of the seasonally adjusted values so far."""

    values: tuple[Array, Array, Array]
    """Their smoothed level, their mean, and their least-squares slope."""
    decay: Array
    """(1 - α) to the power of their number."""
    gap_cov: Float[Array, "3 3"] | None
    """The covariance that the steps since the last observation add; None for data with no gaps."""


State = tuple[Lines, Float[Array, " m"], Array]
"""The lines, the season from this step on, and the number of steps since the series began."""


class Theta(Anchored[State]):
    """The dynamic optimised Theta method, as `presets.theta` fits it.

    Attributes:
        season: 0 for none, 1 for additive, and 2 for multiplicative.
        weight: 1 - 1 / θ, the share of the slope that the forecasts follow.
    """

    season: Float[Array, "*batch"] = parameter(kind="fixed")
    alpha: Float[Array, "*batch"] = parameter(kind="fraction")
    weight: Float[Array, "*batch"] = parameter(kind="fraction")
    initial_level: Float[Array, "*batch"] = parameter()
    indices: Float[Array, "*batch m"] = parameter("m")
    variance: Float[Array, "*batch"] = parameter(kind="positive")

    @property
    def period(self) -> int:
        return self.indices.shape[-1]

    def _first_lines(self, has_gaps: bool) -> Lines:
        zero = jnp.zeros_like(self.initial_level)
        gap_cov = jnp.broadcast_to(zero, (3, 3, *zero.shape)) if has_gaps else None
        return Lines((self.initial_level, zero, zero), zero + 1, gap_cov)

    def _start(self) -> State:
        return self._first_lines(True), self.indices, jnp.zeros_like(self.alpha)

    def _observe(self, state: State, y: Observation) -> tuple[State, Prediction]:
        (lines, indices, count), seen, scales = state, y.observed[0], self.season == 2
        factor, shift = jnp.where(scales, indices[0], 1), jnp.where(scales, 0, indices[0])
        lines, mean, spread = self._advance(lines, (y.value[0] - shift) / factor, seen, count)
        spread = jnp.where((count < SKIPS) & (self.simple == SEARCHED), jnp.inf, spread)
        prediction = Prediction.gaussian(
            mean * factor + shift, self.variance * spread * factor**2, y
        )
        following = lines, jnp.append(indices[1:], indices[0]), count + 1
        return choose(seen | (count > 0), following, state), prediction

    def _advance(
        self, old: Lines, y: Array, seen: Array, count: Array
    ) -> tuple[Lines, Array, Array]:
        """The next lines, the mean of the adjusted y, and its variance over the error's.

        It serves one series, or a row of them along the last axis.
        """
        alpha, decay = self.alpha, old.decay * (1 - self.alpha)
        of_slope = self.weight * ((1 - decay) / alpha - old.decay * (count + 1) / 2)

        def predicted(level: Array, mean: Array, slope: Array) -> Array:
            return level + self.weight * old.decay * mean + of_slope * slope

        def moved(level: Array, mean: Array, slope: Array, y: Array) -> tuple[Array, Array, Array]:
            step = (y - mean) / (count + 1)
            slope = ((count - 1) * slope + 6 * step) * (count > 0) / (count + 2)
            return level + alpha * (y - level), mean + step, slope

        def unseen(x: Array) -> Array:
            return jnp.stack(moved(x[0], x[1], x[2], predicted(x[0], x[1], x[2])))

        mean, gap_cov, zero = predicted(*old.values), old.gap_cov, jnp.zeros_like(alpha)
        spread = zero + 1
        if gap_cov is not None:
            spread += predicted(*predicted(*gap_cov))
            gain = jnp.stack(moved(zero, zero, zero, zero + 1))
            gap_cov = jnp.where(
                seen, 0, unseen(unseen(gap_cov).swapaxes(0, 1)) + gain[:, None] * gain
            )
        return Lines(moved(*old.values, jnp.where(seen, y, mean)), decay, gap_cov), mean, spread

    def _forms(self) -> np.ndarray:
        names = ["Theta", "Theta, additive season", "Theta, multiplicative season"]
        return np.array(names, object)[np.asarray(self.season, int)]

    def _parameter_count(self) -> Int[np.ndarray, "*batch"]:
        return 4 + (self.period - 1) * (np.asarray(self.season) > 0)

    def _estimates(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in ("alpha", "weight", "variance")}
